"""Posteriors from the whole record at once."""
