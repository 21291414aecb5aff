"""What the user declares, as data."""
