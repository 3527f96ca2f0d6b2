"""`glmcred.fit` as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmcred import families
from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.expressions.syntax import column_name, column_node
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.fitting.api import fit
from glmcred.fitting.result import fitted_of
from glmcred.formula.parse import parse_formula
from glmcred.io.data import as_table
from glmcred.portfolio.portfolio import load_portfolio
from glmcred.table.table import Table

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("glmcred.sklearn needs scikit-learn: install glmcred[sklearn].") from error

__all__ = ["TariffRegressor"]

_TARGET, _WEIGHT = "_target", "_sample_weight"


class TariffRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A tariff that works in `Pipeline`, `cross_val_score` and `GridSearchCV`.

    The options are those of `glmcred.fit`, then `unseen` and `missing` of `Fit.predict`.
    `exposure`, `weights` and `offset` name columns of X, so that they are split with it. A plain
    array's columns are called x0, x1 and so on.

    Attributes:
        result_: The `glmcred.Fit`.
        tariff_: Its tariff.
    """

    def __init__(
        self,
        formula: str,
        *,
        family: Any = "gaussian",
        exposure: str | None = None,
        weights: str | None = None,
        offset: str | None = None,
        method: str | None = None,
        variance: str = "reml",
        power: float | None = None,
        zero: str | None = None,
        base: str = "volume",
        hierarchy: str = "joint",
        invalid: str = "error",
        accelerate: bool = True,
        tol: float = 1e-6,
        max_iter: int = 200,
        constraints: Sequence[str] = (),
        priors: Any = None,
        cap: float | str | None = None,
        balance: bool = False,
        loss_ratio: float | None = None,
        merge: Mapping[str, Mapping[Any, Any]] | None = None,
        pool: Mapping[str, float] | None = None,
        groups: Mapping[str, int] | None = None,
        unseen: str = "error",
        missing: str = "error",
    ) -> None:
        self.formula, self.family, self.power, self.zero = formula, family, power, zero
        self.exposure, self.weights, self.offset = exposure, weights, offset
        self.method, self.variance, self.base, self.hierarchy = method, variance, base, hierarchy
        self.accelerate, self.tol, self.max_iter = accelerate, tol, max_iter
        self.constraints, self.priors, self.cap = constraints, priors, cap
        self.balance, self.loss_ratio = balance, loss_ratio
        self.merge, self.pool, self.groups = merge, pool, groups
        self.invalid, self.unseen, self.missing = invalid, unseen, missing

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the formula. `y`, if given, is the response, and the formula may then start at "~".

        `sample_weight` is `glmcred.fit`'s `weights`.
        """
        options = self.get_params(deep=False)
        for name in ("formula", "unseen", "missing"):
            del options[name]
        for role in ("exposure", "weights", "offset"):
            if not isinstance(options[role], str | None):
                raise ModelError(f"{role} must name a column of X, so that it is split with X.")
        table = _as_table(X)
        self.n_features_in_ = len(table.columns)
        self.feature_names_in_ = np.array(table.columns, dtype=object)
        if sample_weight is not None:
            options["weights"] = _WEIGHT
        self.result_ = fit(self._formula(), self._extended(table, y, sample_weight), **options)
        self.tariff_ = self.result_.tariff
        return self

    def predict(self, X: Any) -> Floats:
        """The expected response, on the scale of `y`: a total, if there is an exposure.

        `tariff_.predict` gives the rate per unit of exposure.
        """
        return self._predict(_as_table(X), total=True)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of the deviance explained, against one rate for all these rows.

        A family that is no GLM's is scored by the Poisson deviance if it is for counts, by
        Tweedie's at power 1.5 if it has a zero part, and otherwise by the Gamma's.
        """
        check_is_fitted(self)
        table, family = (
            self._extended(_as_table(X), y, sample_weight),
            _scoring(self.result_.family),
        )
        roles = fitted_of(self.result_).portfolio.roles
        weights = roles.weights if self.weights else None
        if sample_weight is not None:
            weights = column_node(_WEIGHT)
        roles = replace(roles, weights=weights)
        portfolio = load_portfolio(table, roles, family, drop=self.invalid == "drop")
        rows = portfolio.observations
        rates = self._predict(portfolio.table, total=False)
        flat = np.full(len(rows), np.average(rows.rate, weights=rows.volume))
        link = family.link.predictor
        with np.errstate(all="ignore"):
            own, null = (family.deviance(rows, link(mean), None) for mean in (rates, flat))
        return 1 - own / null if null > 0 else np.nan

    def _predict(self, table: Table, *, total: bool) -> Floats:
        check_is_fitted(self)
        return self.tariff_.predict(table, total, unseen=self.unseen, missing=self.missing)

    def _formula(self) -> str:
        one_sided = isinstance(self.formula, str) and self.formula.lstrip().startswith("~")
        return f"{_TARGET} {self.formula}" if one_sided else self.formula

    def _extended(self, table: Table, y: Any, sample_weight: Any) -> Table:
        """X with the response and the weights as columns. They match its rows by position."""
        response = parse_formula(self._formula()).response
        assert response is not None
        name = column_name(response.expression)
        if y is None and name == _TARGET:
            raise ModelError("The formula has no response, so y is needed.")
        if y is not None:
            if name is None:
                raise ModelError(
                    f"The response is the expression {response.name}, so it is unclear what y is. "
                    "Leave y out, or start the formula at '~'."
                )
            table = table.with_column(
                table.resolve(name) if table.has(name) else name, _vector(y, "y")
            )
        if sample_weight is not None:
            if self.weights is not None:
                raise ModelError("Give weights or sample_weight, and not both.")
            table = table.with_column(_WEIGHT, _vector(sample_weight, "sample_weight"))
        return table

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags


def _as_table(X: Any) -> Table:
    if isinstance(X, np.ndarray) and X.ndim == 2:
        X = pd.DataFrame(X).add_prefix("x")
    return as_table(X)


def _vector(values: Any, name: str) -> Any:
    array = np.asarray(values)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ModelError(f"{name} must have one value for each row of X.")
    return array.ravel()


def _scoring(family: Family) -> Family:
    """The family whose deviance judges a predicted mean."""
    if isinstance(family, ExponentialDispersion):
        return family
    if family.measure == "count":
        return families.Poisson()
    return families.Tweedie(1.5) if family.has_zero_part else families.Gamma()
