"""Files and frames as tables of numbers and levels, and the portfolio simulator."""
