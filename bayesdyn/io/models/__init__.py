"""Models as plain tables, and as TOML files."""
