"""Bayesian identification of vibrating structures."""
