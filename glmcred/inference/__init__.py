"""Tests and checks of a fitted model."""
