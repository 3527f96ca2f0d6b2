"""Smooth terms, fitted together with the ordinary terms and the multi-level factors."""
