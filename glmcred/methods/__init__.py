"""The ways to treat multi-level factors, one class each."""
