"""Checks, each a function from a result to findings."""
