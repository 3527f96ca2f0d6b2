"""The expressions that a formula may hold: their syntax, and their value in each row."""
