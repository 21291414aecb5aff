"""Fast forms of a linear model's likelihood, and of its sensitivities."""
