"""Figures of fits. Importing any of these loads matplotlib."""
