"""How well a model prices rows that it did not see."""

from typing import NamedTuple

import numpy as np

from glmcred.assessment.holding_out import held_out_rates
from glmcred.assessment.metrics import Loss, gini_index
from glmcred.errors import GlmcredError
from glmcred.fitting.result import Fit, fitted_of
from glmcred.tariff.core import model_of


class Score(NamedTuple):
    name: str
    formula: str
    explained: float
    """The share of one flat rate's deviance that the model removes."""
    gini: float
    problem: str = ""


def held_out_score(name: str, fit: Fit) -> Score:
    """By five-fold cross-validation, with the same folds for every model of the same rows."""
    rows, loss = fitted_of(fit).portfolio.observations, Loss.suiting([model_of(fit.tariff)])
    formula = fit.tariff.formula
    try:
        rates = held_out_rates(fit).rates
        flat = np.full(len(rates), np.average(rows.rate, weights=rows.weight))
        ours, none = (loss.by_row(rows.rate, rows.weight, each).sum() for each in (rates, flat))
    except GlmcredError as error:
        return Score(name, formula, np.nan, np.nan, str(error))
    gini = gini_index(rates, rows.weight, rows.rate * rows.weight)
    return Score(name, formula, float(1 - ours / none), gini)
