"""Risks that are not independent: a common effect, or any given covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.credibility._buhlmann_straub import BuhlmannStraub, buhlmann_straub
from glmcred.credibility._experience import finite_column, read_experience, read_groups
from glmcred.credibility._options import array, evaluate, finite, non_negative
from glmcred.credibility._regression import RegressionCredibility, next_period, regression
from glmcred.credibility.result import Result, flag_negative, structure
from glmcred.errors import LimitError, ModelError
from glmcred.io.data import Data
from glmcred.table.table import Table, label

_MOST_ROWS = 5000
_BATCH = 500


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CommonEffect(Result):
    """`z` is the credibility of the whole portfolio's experience against `collective`.

    `portfolio` is the fit of the groups about the resulting level, which is its own `collective`.
    In the regression form `collective` is a Series, and `common` and `z` are matrices.
    """

    collective: Any
    common: Any
    z: Any
    portfolio: BuhlmannStraub | RegressionCredibility

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.portfolio.within, self.portfolio.between) | {
            "Common variance": self.common,
            "Portfolio's Z": self.z if np.ndim(self.z) == 0 else None,
            "Portfolio's level": self.portfolio.collective,
        }

    def predict(self, data: Data | None = None, **options: Any) -> Any:
        """The premium of each group or row. A group never seen shares the common effect.

        Args:
            data: Rows to price, with the group's columns.
            **options: In the regression form, `at`.

        Returns:
            A Series by group, or an array with one premium per row of `data`.
        """
        return self.portfolio.predict(data, **options)


def common_effect(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    collective: Any,
    common: Any,
    weight: str | None = None,
    time: str | None = None,
    **options: Any,
) -> CommonEffect:
    """Credibility when one random effect, of variance `common`, moves every risk together.

    The model is `buhlmann_straub`, or with `time` is `regression`; `options` go to it. The level
    about which its groups vary is itself random about the known `collective`. With `m` the
    portfolio's own z-weighted mean, and `v` its error variance (`between / Σz`),

        level = Z m + (1 - Z) collective,    Z = common / (common + v),
        premium = z * mean + (1 - z) * level.

    One portfolio shows one draw of the effect, so `collective` and `common` must come from outside
    it; with no known collective the best premiums are those of independent risks. In the regression
    form they are coefficients and their covariance matrix (or its diagonal).

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        collective: The known mean of the portfolio's level.
        common: The variance of the common effect.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        time: The column of the period, for the regression form.
        **options: Further options of `buhlmann_straub`, or of `regression`.

    Returns:
        Each group's premium, and the credibility `z` of the whole portfolio.
    """
    fit: BuhlmannStraub | RegressionCredibility
    if time is None:
        fit = buhlmann_straub(data, ratio=ratio, group=group, weight=weight, **options)
        collective, common = finite("collective", collective), non_negative("common", common)
        z: Any = common / (common + fit.collective_mse) if common > 0 else 0.0
        fit = fit._recentred(collective + z * (fit.collective - collective), (1 - z) * common)
    else:
        fit = regression(data, ratio=ratio, group=group, weight=weight, time=time, **options)
        names = fit.collective.index
        mean, covariance = _coefficient_prior(collective, common, list(names))
        collective, common = pd.Series(mean, names), pd.DataFrame(covariance, names, names)
        fit, gain = _shift_trends(fit, mean, covariance)
        z = pd.DataFrame(gain, names, names)
    return CommonEffect(
        title=f"{fit.title}, with a common effect",
        table=fit.table,
        notes=fit.notes,
        _groups=fit._groups,
        collective=collective,
        common=common,
        z=z,
        portfolio=fit,
    )


def _coefficient_prior(collective: Any, common: Any, names: list[str]) -> tuple[Floats, Floats]:
    mean, covariance = array("collective", collective), array("common", common, 2)
    if len(covariance) == 1:
        covariance = np.diag(covariance[0])
    if mean.shape != (len(names),) or covariance.shape != (len(names), len(names)):
        raise ModelError(
            f"With time=, collective and common must each cover {listing(names)}, in that order."
        )
    lowest = np.linalg.eigvalsh(covariance)[0]
    if not np.allclose(covariance, covariance.T, atol=0) or lowest < -1e-12 * covariance.max():
        raise ModelError("common must be a covariance matrix: symmetric, and never negative.")
    return mean, covariance


def _shift_trends(
    fit: RegressionCredibility, mean: Floats, covariance: Floats
) -> tuple[RegressionCredibility, Floats]:
    trends = fit._trends
    inward = np.linalg.inv(trends.stated)
    mean, covariance = inward @ mean, inward @ covariance @ inward.T
    z = np.linalg.solve(covariance + trends.collective_mse, covariance).T
    level, error = mean + z @ (trends.collective - mean), covariance - z @ covariance
    shifted = fit._priced(replace(trends, collective=level, collective_mse=error))
    return shifted, trends.stated @ z @ inward


@dataclass(frozen=True, eq=False)
class _Predictor:
    """The experience, factorised once for any target."""

    covariance: Callable[..., Any]
    points: list[Any]  # each observation's group and, if any, time
    factor: Any
    residual: Floats
    collective: float
    unit: Floats  # the inverse covariance times ones; zeros if the collective is known

    def price(self, targets: list[Any]) -> pd.DataFrame:
        starts = range(0, max(len(targets[0]), 1), _BATCH)
        batches = [self._batch([part[at : at + _BATCH] for part in targets]) for at in starts]
        return pd.DataFrame(np.vstack(batches), columns=["z", "premium", "mse"])

    def _batch(self, targets: list[Any]) -> Floats:
        from scipy.linalg import cho_solve

        cross = _covariances(self.covariance, [part[:, None] for part in self.points], targets)
        shares = cho_solve(self.factor, cross)
        prior = _covariances(self.covariance, targets, targets)
        mse = prior - (shares * cross).sum(axis=0)
        if (mse < -1e-8 * np.abs(prior)).any():
            raise ModelError("covariance is not positive semidefinite at the periods to price.")
        if self.unit.any():
            mse += (1 - self.unit @ cross) ** 2 / self.unit.sum()
        z = (shares * (self.points[0][:, None] == targets[0])).sum(axis=0)
        return np.column_stack([z, self.collective + self.residual @ shares, np.maximum(mse, 0)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearPredictor(Result):
    """`table` holds `weight`, `mean`, `z`, `premium` and `mse`, for time `at`.

    `z` is the total weight on the group's own experience. `predict` prices any group and time
    that the covariance covers, with experience or not.
    """

    collective: float
    within: float
    at: float | None
    _time: str | None
    _predictor: _Predictor

    def _parameters(self) -> dict[str, Any]:
        at = None if self.at is None else f"{self.at:.10g}"
        return structure(self.collective, self.within, None) | {f"Premium at {self._time}": at}

    def _predict(self, table: Table) -> Floats:
        if len(table) == 0:
            return np.empty(0)
        owner, groups = read_groups(None, table, self._groups.columns)
        found, known = self._groups.locate(table), self.table.index.to_numpy()
        names = known[found]
        if (found < 0).any():
            asked = groups.index.to_numpy()[owner]
            names = np.array(pd.Index([*np.where(found < 0, asked, names.astype(object))]))
        targets = [names] if self._time is None else [names, finite_column(table, self._time)]
        return np.asarray(self._predictor.price(targets)["premium"])


def linear_predictor(
    data: Data,
    *,
    ratio: str,
    group: str,
    covariance: Callable[..., Any] | pd.DataFrame,
    within: float,
    weight: str | None = None,
    time: str | None = None,
    collective: float | None = None,
    at: float | None = None,
) -> LinearPredictor:
    """The best linear predictor under any given covariance between risks and periods.

    Every true mean has expectation `collective`, estimated by generalised least squares unless
    given. `covariance` is that of the true means: a function `(group, other)`, or with `time`
    `(group, time, other, other_time)`; or a square frame indexed by group, or by group and time.
    Each ratio adds an independent error of variance `within / weight`. With `V` the ratios'
    covariance, and `c` their covariance with the true mean to be priced,

        premium = collective + c' V⁻¹ (ratios - collective).

    The table prices time `at`, by default one step after the last. At most 5,000 rows.
    """
    from scipy.linalg import cho_factor, cho_solve

    within = non_negative("within", within)
    if at is not None and time is None:
        raise ModelError("at= needs time=, the column that it is a value of.")
    experience = read_experience(data, ratio, weight, group)
    if len(experience.groups.columns) > 1:
        raise ModelError("group must be one column, whose values the covariance is given for.")
    if len(experience.ratio) > _MOST_ROWS:
        raise LimitError(
            f"A general covariance is limited to {_MOST_ROWS:,} rows; the data has "
            f"{len(experience.ratio):,}. Add up rows, or use a model with more structure."
        )
    if isinstance(covariance, pd.DataFrame):
        covariance = _from_frame(covariance, time is not None)
    names = experience.groups.index.to_numpy()
    points, targets = [names[experience.owner]], [names]
    if time is not None:
        points.append(experience.numbers(time))
        at = next_period(points[1]) if at is None else finite("at", at)
        targets.append(np.full(len(names), at))

    matrix = _covariances(covariance, [part[:, None] for part in points], points)
    if np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise ModelError("covariance is not symmetric.")
    try:
        factor = cho_factor(matrix + np.diag(within / experience.weight))
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "covariance and within do not give the ratios a positive definite covariance."
        ) from error
    unit = np.zeros(len(matrix))
    if collective is None:
        unit = cho_solve(factor, np.ones(len(matrix)))
        collective = float(unit @ experience.ratio / unit.sum())
    collective = finite("collective", collective)
    predictor = _Predictor(
        covariance, points, factor, experience.ratio - collective, collective, unit
    )
    priced = predictor.price(targets)
    notes = experience.notes()
    flag_negative(experience, priced["premium"], notes)
    return LinearPredictor(
        title=f"Best linear predictor of {experience.column}, given covariance",
        table=experience.frame(**{name: priced[name].to_numpy() for name in priced}),
        notes=notes,
        _groups=experience.groups,
        collective=collective,
        within=within,
        at=at,
        _time=time,
        _predictor=predictor,
    )


def _covariances(function: Callable[..., Any], first: list[Any], second: list[Any]) -> Floats:
    values = evaluate("covariance", function, *first, *second)
    if not np.isfinite(values).all():
        raise ModelError("covariance gives missing or infinite values.")
    return values


def _from_frame(frame: pd.DataFrame, timed: bool) -> Callable[..., Floats]:
    """A covariance matrix as a function that looks its arguments up."""
    depth = frame.index.nlevels

    def spelt(parts: Sequence[Any]) -> list[tuple[str, ...]]:
        return list(zip(*(map(label, np.ravel(part)) for part in parts), strict=True))

    rows, columns = (
        {key: at for at, key in enumerate(spelt([axis.get_level_values(n) for n in range(depth)]))}
        for axis in (frame.index, frame.columns if frame.columns.nlevels == depth else frame.index)
    )
    square = frame.shape == (len(rows), len(rows)) and frame.columns.nlevels == depth
    if not square or rows.keys() != columns.keys() or depth > 1 + timed:
        raise ModelError(
            "covariance must be square, with the same labels down and across, each once: the "
            "groups, or with time= the pairs of group and time."
        )
    matrix = array("covariance", frame, 2)[:, [columns[key] for key in rows]]

    def positions(parts: Sequence[Any]) -> Any:
        keys = spelt(parts[:depth])
        if absent := dict.fromkeys(" at ".join(key) for key in keys if key not in rows):
            raise ModelError(f"covariance has no row for {listing(absent)}.")
        return np.reshape([rows[key] for key in keys], np.shape(parts[0]))

    def look_up(*parts: Any) -> Floats:
        half = len(parts) // 2
        return np.asarray(matrix[positions(parts[:half]), positions(parts[half:])])

    return look_up
