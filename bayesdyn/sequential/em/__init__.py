"""Expectation-maximisation of the noise covariances."""
