"""Measured modes: their checked arrays, and their files."""
