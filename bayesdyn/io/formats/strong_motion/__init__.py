"""The text formats of strong-motion archives."""
