"""Limits of size, set above real use. Past one, the input is refused before memory runs out."""

FORMULA_LENGTH = 10_000
FORMULA_NESTING = 20
FORMULA_TERMS = 500
DESIGN_COLUMNS = 5_000
DENSE_ENTRIES = 500_000_000
"""Rows times numeric columns, or random levels times design columns: 4 GB."""
CROSSED_LEVELS = 8_000
"""Levels outside the largest hierarchy, for a calculation that needs them as one dense matrix."""
BASIS_COLUMNS = 200
BANDS = 1_000
TARIFF_BYTES = 500_000_000
