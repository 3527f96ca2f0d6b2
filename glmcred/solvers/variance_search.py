"""Moved to `solvers.penalised`."""

from glmcred.solvers.penalised.variance_search import best_variance

__all__ = ["best_variance"]
