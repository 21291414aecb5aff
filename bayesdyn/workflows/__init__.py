"""Workflows that fit many times: several starts, many records, calibration."""
