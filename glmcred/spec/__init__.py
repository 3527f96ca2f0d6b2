"""Spec files: a whole study as TOML. The command line's flags build the same records."""
