"""Tests of fitted models. Residuals and intervals are methods of the fit itself."""

from glmcred.inference.counts import count_table, excess_zeros, overdispersion
from glmcred.inference.dropping import drop_one
from glmcred.inference.ratio import likelihood_ratio
from glmcred.inference.result import HypothesisTest

Result = HypothesisTest

__all__ = [
    "Result",
    "count_table",
    "drop_one",
    "excess_zeros",
    "likelihood_ratio",
    "overdispersion",
]
