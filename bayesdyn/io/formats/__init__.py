"""One reader for each file format, and the steps that turn what they find into a record."""
