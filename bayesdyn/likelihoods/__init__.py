"""From data and priors to a log density and its gradient."""
