"""The work behind each command of the command line. Each has a ``run(options)``."""
