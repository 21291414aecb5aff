"""The parts of `AdaptiveVB`."""
