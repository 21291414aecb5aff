"""The likelihood of measured modes, and the problem of updating a model from them."""
