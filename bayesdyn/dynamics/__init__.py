"""Equations of motion, and what follows from fixed parameters."""
