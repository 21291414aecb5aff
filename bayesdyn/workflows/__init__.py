"""What fits many times: several starts, many records, calibration."""
