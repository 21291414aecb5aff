"""From a declaration to native functions, and what follows from fixed parameters."""
