"""The recursive Laplace approximation, which updates a posterior one window at a time."""
