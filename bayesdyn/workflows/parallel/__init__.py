"""Run jobs on any executor, and resume them."""
