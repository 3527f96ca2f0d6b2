"""Smooth terms: curves, interactions and maps, each a basis with a normal prior."""
