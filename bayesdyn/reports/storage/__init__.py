"""What a saved fit or stream holds."""
