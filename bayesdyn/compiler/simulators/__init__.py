"""The problem of an outside simulator, and how its function is run."""
