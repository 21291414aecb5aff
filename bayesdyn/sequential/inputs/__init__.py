"""Estimators that reconstruct an unknown input in a step of their own."""
