"""Estimates that are updated as samples arrive."""
