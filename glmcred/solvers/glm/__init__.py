"""Regressions without random effects: the GLM, other families, and fixed levels."""
