"""Filters of linear models."""
