"""What to add to a model: the candidates, their score test, and `suggest` and `improve`."""
