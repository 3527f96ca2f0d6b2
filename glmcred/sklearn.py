"""`glmcred.fit` as a scikit-learn estimator."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmcred import families
from glmcred._arrays import Floats
from glmcred._messages import suggestion
from glmcred.errors import DataError, ModelError
from glmcred.expressions.syntax import column_name, column_node
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.fitting.api import fit
from glmcred.fitting.result import fitted_of
from glmcred.formula.parse import parse_formula
from glmcred.io.data import Data, as_table
from glmcred.portfolio.options import ROLES
from glmcred.portfolio.portfolio import load_portfolio
from glmcred.table.table import Table

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError("glmcred.sklearn needs scikit-learn: install glmcred[sklearn].") from error

__all__ = ["TariffRegressor"]

_TARGET, _WEIGHT = "_target", "_sample_weight"
_OPTIONS = {
    name: option
    for name, option in inspect.signature(fit).parameters.items()
    if option.kind is option.KEYWORD_ONLY and name != "missing"
}
"""The options that go to `glmcred.fit` as they are."""


class TariffRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A tariff that works in `Pipeline`, `cross_val_score` and `GridSearchCV`.

    A frame's columns are found by name. A plain array's are called x0, x1 and so on, or take the
    names of the frame that was fitted.

    Args:
        formula: As for `glmcred.fit`. It may start at "~" if `fit` is given `y`.
        unseen: In pricing, whether a new level of an ordinary factor is an "error", takes the
            "base" level's relativity, or gives "nan".
        missing: The same for a missing value; or "level", to fit it as a level of its own.
        **options: The keywords of `glmcred.fit`, with its defaults. `exposure`, `weights` and
            `offset` name columns of X, so that they are split with it.

    Attributes:
        result_: The `glmcred.Fit`.
        tariff_: Its tariff.
        n_iter_: The iterations or steps that the fit took.

    Examples:
        >>> import pandas as pd
        >>> from glmcred.sklearn import TariffRegressor
        >>> X = pd.DataFrame({"years": [200, 300], "area": ["Town", "City"]})
        >>> model = TariffRegressor("~ area", family="poisson", exposure="years").fit(X, [10, 30])
        >>> model.predict(X).round(3).tolist()
        [10.0, 30.0]
    """

    def __init__(
        self,
        formula: str,
        *,
        unseen: Literal["error", "base", "nan"] = "error",
        missing: Literal["error", "base", "nan", "level"] = "error",
        **options: Any,
    ) -> None:
        if unknown := [name for name in options if name not in _OPTIONS]:
            hint = suggestion(unknown[0], _OPTIONS)
            raise TypeError(f"TariffRegressor has no option {unknown[0]!r}.{hint}")
        self.formula, self.unseen, self.missing = formula, unseen, missing
        for name, option in _OPTIONS.items():
            setattr(self, name, options.get(name, option.default))

    # scikit-learn finds an estimator's parameters in this signature, and so does help().
    __init__.__dict__["__signature__"] = inspect.Signature(
        [*list(inspect.signature(__init__).parameters.values())[:-1], *_OPTIONS.values()]
    )

    def fit(
        self, X: Data, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the formula.

        Args:
            X: The policies: a frame, or an array with one column per feature.
            y: The response. If it is left out, the formula names a column of X.
            sample_weight: `glmcred.fit`'s `weights`. A weight of 0 leaves the row out.

        Returns:
            The estimator itself.
        """
        options = {name: getattr(self, name) for name in _OPTIONS}
        for role in ROLES:
            if not isinstance(options[role], str | None):
                raise ModelError(f"{role} must name a column of X, so that it is split with X.")
        if self.missing == "level":
            options["missing"] = "level"
        if sample_weight is not None:
            options["weights"] = _WEIGHT
        array = _plain_array(X, self._formula())
        table = as_table(X if array is None else pd.DataFrame(array).add_prefix("x"))
        with _naming_non_finite(X):
            self.result_ = fit(self._formula(), self._extended(table, y, sample_weight), **options)
        self.tariff_ = self.result_.tariff
        self.n_iter_ = max(len(self.result_.history), 1)
        self.n_features_in_ = len(table.columns)
        self.feature_names_in_ = np.array(table.columns, dtype=object)
        return self

    def predict(self, X: Data) -> Floats:
        """The expected response, on the scale of `y`.

        Args:
            X: The policies to price.

        Returns:
            One value per row: a total, if there is an exposure. `tariff_.predict` gives the rate
            per unit of exposure.
        """
        with _naming_non_finite(X):
            return self._predict(self._table(X), total=True)

    def score(
        self, X: Data, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The share of the deviance explained, against one rate for all these rows.

        A family outside the GLM's is scored by the Poisson deviance if it is for counts, by the
        Tweedie deviance at power 1.5 if it has a zero part, and otherwise by the Gamma deviance.

        Args:
            X: The policies to score on.
            y: Their response. If it is left out, the formula names a column of X.
            sample_weight: Their weights.

        Returns:
            1 for a perfect fit, 0 for one no better than a flat rate, and less for a worse one.
        """
        table = self._extended(self._table(X), y, sample_weight)
        family = _scoring(self.result_.family)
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
            deviance, null = (family.deviance(rows, link(mean), None) for mean in (rates, flat))
        return 1 - deviance / null if null > 0 else np.nan

    def _table(self, X: Data) -> Table:
        """X for pricing. An array has no names to go by, so its columns must be those fitted."""
        check_is_fitted(self)
        if (array := _plain_array(X, self._formula())) is None:
            return as_table(X)
        if array.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {array.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return as_table(pd.DataFrame(array, columns=self.feature_names_in_))

    def _predict(self, table: Table, *, total: bool) -> Floats:
        missing = "error" if self.missing == "level" else self.missing
        return self.tariff_.predict(table, total, unseen=self.unseen, missing=missing)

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
            weights = _vector(sample_weight, "sample_weight")
            weights = weights.astype(float) if weights.dtype == bool else weights
            table = table.with_column(_WEIGHT, weights)
            if not weights.any():
                raise DataError("Every sample_weight is zero, which leaves no rows.")
            table = table.take(np.flatnonzero(weights != 0))
        return table

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.input_tags.string = True
        # The score is the formula's, which need not name the features that matter.
        tags.regressor_tags.poor_score = True
        return tags


def _plain_array(X: Any, formula: str) -> Any:
    """X as a checked array, or None if it names its columns."""
    if isinstance(X, list | tuple):
        plain = not (X and isinstance(X[0], Mapping))
    elif isinstance(X, pd.DataFrame):
        # Numbered columns are no names, unless the formula quotes them as `0`.
        plain = X.columns.dtype.kind == "i" and len(X.columns) > 0 and "`" not in str(formula)
    else:
        named = hasattr(X, "columns") or getattr(getattr(X, "dtype", None), "names", None)
        plain = (hasattr(X, "__array__") or hasattr(X, "tocsr")) and not named
        plain = plain and not isinstance(X, pd.Series)
    return check_array(X, dtype=None, ensure_all_finite=False) if plain else None


@contextmanager
def _naming_non_finite(X: Any) -> Iterator[None]:
    """scikit-learn's users, and its checks, know a missing value as NaN."""
    try:
        yield
    except DataError as error:
        if isinstance(X, np.ndarray) and X.dtype.kind == "f" and not np.isfinite(X).all():
            raise DataError(f"X contains NaN or infinity. {error}") from None
        raise


def _vector(values: Any, name: str) -> Any:
    array = np.asarray(values)
    if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
        raise ModelError(f"{name} must have one value for each row of X.")
    return column_or_1d(array, warn=name == "y" and not hasattr(values, "columns"))


def _scoring(family: Family) -> Family:
    """The family whose deviance judges a predicted mean."""
    if isinstance(family, ExponentialDispersion):
        return family
    if family.measure == "count":
        return families.Poisson()
    return families.Tweedie(1.5) if family.has_zero_part else families.Gamma()
