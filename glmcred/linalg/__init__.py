"""The design matrix, the structure of the random effects, and their factorisations."""
