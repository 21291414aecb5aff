"""Signal processing on records: preparing, merging and spectra."""
