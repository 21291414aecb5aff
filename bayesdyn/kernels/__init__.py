"""Native loops: arrays in, arrays out. They know no Model."""
