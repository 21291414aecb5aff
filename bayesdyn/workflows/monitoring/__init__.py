"""Follow a logger's folder with a stream."""
