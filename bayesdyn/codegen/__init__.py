"""From an element's law to expressions, derivatives and machine code."""
