"""Unbiased estimators of arbitrary loads on a known linear structure."""
