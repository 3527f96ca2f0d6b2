"""Mixed models by likelihood: the linear mixed model, and the Laplace approximation."""
