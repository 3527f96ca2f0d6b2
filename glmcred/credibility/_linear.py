"""The best linear predictor, under any covariance and with any covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.credibility._covariates import Covariates, latest
from glmcred.credibility._experience import finite_column, read_experience, read_groups
from glmcred.credibility._options import (
    array,
    by_name,
    covariance_matrix,
    evaluate,
    finite,
    non_negative,
)
from glmcred.credibility._regression import next_period
from glmcred.credibility.result import Result, flag_negative, structure
from glmcred.errors import LimitError, ModelError
from glmcred.io.data import Data
from glmcred.table.table import Table, label

_MOST_ROWS = 5000
_BATCH = 500


@dataclass(frozen=True, eq=False)
class _Points:
    """Observations, or premiums to price."""

    keys: list[Any]
    """Each one's group and, if there is one, time."""
    design: Floats

    def part(self, rows: Any) -> "_Points":
        return _Points([key[rows] for key in self.keys], self.design[rows])


@dataclass(frozen=True, eq=False)
class _Covariance:
    """Of the true means: the caller's function, plus that of each group's own coefficients."""

    function: Callable[..., Any] | None
    between: Floats

    def across(self, first: _Points, second: _Points) -> Floats:
        keys = [key[:, None] for key in first.keys]
        own = (keys[0] == second.keys[0]) * (first.design @ self.between @ second.design.T)
        return np.asarray(own + self._given(keys, second.keys))

    def variances(self, points: _Points) -> Floats:
        own = ((points.design @ self.between) * points.design).sum(axis=1)
        return np.asarray(own + self._given(points.keys, points.keys))

    def _given(self, first: list[Any], second: list[Any]) -> Floats | float:
        if self.function is None:
            return 0.0
        values = evaluate("covariance", self.function, *first, *second)
        if not np.isfinite(values).all():
            raise ModelError("covariance gives missing or infinite values.")
        return values


@dataclass(frozen=True, eq=False)
class _Factorised:
    """The experience, factorised once for any target."""

    covariance: _Covariance
    covariates: Covariates
    points: _Points
    factor: Any
    residual: Floats
    coefficients: Floats
    error: Floats
    """The covariance of the coefficients: zeros if they are known."""

    def price(self, keys: list[Any], table: Table) -> pd.DataFrame:
        targets = _Points(keys, self.covariates.matrix(table))
        starts = range(0, len(table), _BATCH)
        batches = [self._batch(targets.part(slice(at, at + _BATCH))) for at in starts]
        return pd.DataFrame(np.vstack(batches), columns=["z", "premium", "mse"])

    def _batch(self, targets: _Points) -> Floats:
        from scipy.linalg import cho_solve

        cross = self.covariance.across(self.points, targets)
        shares, prior = cho_solve(self.factor, cross), self.covariance.variances(targets)
        mse = prior - (shares * cross).sum(axis=0)
        if (mse < -1e-8 * np.abs(prior)).any():
            raise ModelError("covariance is not positive semidefinite at the periods to price.")
        rest = targets.design - shares.T @ self.points.design
        mse += ((rest @ self.error) * rest).sum(axis=1)
        z = (shares * (self.points.keys[0][:, None] == targets.keys[0])).sum(axis=0)
        premium = targets.design @ self.coefficients + self.residual @ shares
        return np.column_stack([z, premium, np.maximum(mse, 0)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearPredictor(Result):
    """`table` holds `weight`, `mean`, `z`, `premium` and `mse`, for time `at`.

    `z` is the total weight on the group's own experience. `predict` prices any group and time
    that the covariance covers, with experience or not. With covariates, `collective` is a Series
    of their coefficients.
    """

    collective: Any
    within: float
    at: float | None
    _time: str | None
    _predictor: _Factorised

    def _parameters(self) -> dict[str, Any]:
        at = None if self.at is None else f"{self.at:.10g}"
        return structure(self.collective, self.within, None) | {f"Premium at {self._time}": at}

    def _predict(self, table: Table) -> Floats:
        if len(table) == 0:
            return np.empty(0)
        owner, groups = read_groups(None, table, self._groups.columns)
        positions, known = self._groups.locate(table), self.table.index.to_numpy()
        names = known[positions]
        if (positions < 0).any():
            asked = groups.index.to_numpy()[owner]
            names = np.array(pd.Index([*np.where(positions < 0, asked, names.astype(object))]))
        targets = [names] if self._time is None else [names, finite_column(table, self._time)]
        return np.asarray(self._predictor.price(targets, table)["premium"])


def linear_predictor(
    data: Data,
    *,
    ratio: str,
    group: str,
    covariance: Callable[..., Any] | pd.DataFrame | None = None,
    within: float,
    weight: str | None = None,
    time: str | None = None,
    collective: float | ArrayLike | None = None,
    at: float | None = None,
    covariates: str | Sequence[str] = (),
    between: ArrayLike | None = None,
) -> LinearPredictor:
    """The best linear predictor under any given covariance between risks and periods.

    A true mean has expectation `x'b`, where `x` holds 1 and the covariates. Each ratio adds an
    independent error of variance `within / weight`. With `V` the ratios' covariance, and `c` their
    covariance with the true mean to be priced,

        premium = x'b + c' V⁻¹ (ratios - X b).

    With `between` and no `covariance` it is Hachemeister's model, for any covariates.

    Args:
        data: A frame or a file's path, with one row per group and period; at most 5,000 rows.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk.
        covariance: That of the true means: a function `(group, other)`, or with `time`
            `(group, time, other, other_time)`; or a square frame indexed by group, or by group
            and time.
        within: The variance of a ratio about its true mean, at unit weight.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        time: The column of the period, as a number.
        collective: `b`, if it is known. Otherwise generalised least squares estimates it.
        at: The time to price; by default one step after the last. The table prices each group at
            its latest covariates, and `predict` at any.
        covariates: Columns of numbers or factors, which may include the time. A factor has a
            coefficient for each level but its first.
        between: The covariance matrix, or its diagonal, of each group's own coefficients about `b`,
            the intercept first. It adds `x' between x` to the covariance within a group.

    Returns:
        The coefficients as `collective`, and each group's premium and its mean squared error.
    """
    from scipy.linalg import cho_factor, cho_solve

    within = non_negative("within", within)
    if covariance is None and between is None:
        raise ModelError("Give covariance=, between= or both.")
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
        frame = covariance
        for axis in (0, 1):
            if frame.axes[axis].names == [time, group]:
                frame = frame.swaplevel(axis=axis)
        covariance = _from_frame(frame, time is not None)
    names = experience.groups.index.to_numpy()
    points, targets = [names[experience.owner]], [names]
    if time is not None:
        points.append(experience.numbers(time))
        at = next_period(points[1]) if at is None else finite("at", at)
        targets.append(np.full(len(names), at))

    columns = Covariates.over(experience, covariates)
    observed = _Points(points, columns.matrix(experience.source.take(experience.rows)))
    inward, between_groups = np.linalg.inv(columns.stated), np.zeros_like(columns.stated)
    if between is not None:
        between_groups = inward @ covariance_matrix("between", between, columns.names) @ inward.T
    joint = _Covariance(covariance, between_groups)
    matrix = joint.across(observed, observed)
    if np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise ModelError("covariance is not symmetric.")
    try:
        factor = cho_factor(matrix + np.diag(within / experience.weight))
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "covariance and within do not give the ratios a positive definite covariance."
        ) from error
    design = observed.design
    if collective is None:
        solved = cho_solve(factor, design)
        uncertainty = np.linalg.inv(design.T @ solved)
        coefficients = uncertainty @ solved.T @ experience.ratio
        stated = columns.stated @ coefficients
    else:
        stated = array("collective", by_name("collective", collective, columns.names))
        if len(stated) != len(between_groups):
            raise ModelError(f"collective must cover {listing(columns.names)}, in that order.")
        coefficients, uncertainty = inward @ stated, np.zeros_like(between_groups)
    residual = experience.ratio - design @ coefficients
    predictor = _Factorised(joint, columns, observed, factor, residual, coefficients, uncertainty)
    priced = predictor.price(targets, latest(experience, time, at))
    notes = experience.notes()
    flag_negative(experience, priced["premium"], notes)
    return LinearPredictor(
        title=f"Best linear predictor of {experience.column}, given covariance",
        table=experience.frame(**{name: priced[name].to_numpy() for name in priced}),
        notes=notes,
        _groups=experience.groups,
        collective=pd.Series(stated, columns.names) if len(stated) > 1 else float(stated[0]),
        within=within,
        at=at,
        _time=time,
        _predictor=predictor,
    )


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
