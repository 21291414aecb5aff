"""Square-root Gaussian filters and smoothers, by sigma points or Jacobians."""
