"""The identification of modes from records, with no model."""
