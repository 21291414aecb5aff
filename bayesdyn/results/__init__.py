"""What every method returns, and how it is checked and shown."""
