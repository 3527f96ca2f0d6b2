"""Estimation algorithms. Arrays in, arrays out: no frames, formulas or files."""
