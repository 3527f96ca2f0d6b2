"""From a table to the checked rows that a model is fitted to."""
