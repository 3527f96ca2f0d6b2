"""Credibility for multi-level factors: the textbook iteration, and the default rules."""
