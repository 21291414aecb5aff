"""The variational filter that tracks its noise."""
