"""Many fits at once: several starts, many records, calibration."""
