"""Hachemeister's regression credibility."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyvander

from glmcred._arrays import Bools, Floats
from glmcred._messages import check_choice, counted, listing
from glmcred.credibility._experience import Experience, finite_column, read_experience
from glmcred.credibility._options import finite, whole
from glmcred.credibility._reml import coefficient_covariance
from glmcred.credibility._vectors import (
    blend_vectors,
    clip_eigenvalues,
    mean_squared_errors,
    times,
)
from glmcred.credibility.result import Result, flag_negative, report, structure, truncate
from glmcred.errors import ConvergenceWarning, DataError
from glmcred.io.data import Data, as_table
from glmcred.solvers.credibility.moments import moment_variances

Estimator = Literal["unbiased", "iterative", "reml"]
_ITERATIONS = 5000
# The variance inflation past which a group's coefficients are too correlated to blend one by one.
_OFF_CENTRE = 1.25


@dataclass(frozen=True, eq=False)
class _Basis:
    """Polynomials in time, orthonormal over the portfolio: calendar years lose no precision."""

    centre: float
    scale: float
    powers: Floats  # each polynomial's coefficients of the standardised time, in a column

    @classmethod
    def over(cls, time: Floats, weight: Floats, degree: int) -> Self:
        centre = float(np.average(time, weights=weight))
        scale = float(np.sqrt(np.average((time - centre) ** 2, weights=weight)))
        design = polyvander((time - centre) / scale, degree)
        triangle = np.linalg.qr(design * np.sqrt(weight / weight.sum())[:, None], mode="r")
        return cls(centre, scale, np.linalg.inv(triangle))

    def __call__(self, time: Any) -> Floats:
        standard = (np.atleast_1d(time) - self.centre) / self.scale
        design: Floats = polyvander(standard, len(self.powers) - 1) @ self.powers
        return design

    def stated(self, at_origin: bool) -> Floats:
        """The map to coefficients of 1, t, ...; or of the monic orthogonal 1, t - centre, ..."""
        standard = Polynomial([-self.centre / self.scale, 1 / self.scale])
        change = np.zeros_like(self.powers)
        for power in range(len(change)):
            change[: power + 1, power] = (standard**power).coef
        change = change @ self.powers
        return change if at_origin else np.diag(np.diag(change))


@dataclass(frozen=True, eq=False)
class Trends:
    """The fitted model, in the orthonormal basis."""

    basis: _Basis
    stated: Floats
    own: Floats
    z: Floats
    between: Floats
    collective: Floats
    collective_mse: Floats

    @property
    def coefficients(self) -> Floats:
        return self.collective + times(self.z, self.own - self.collective)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionCredibility(Result):
    """`table` holds each group's blended coefficients, and its `premium` and `mse` at time `at`.

    `z` is the share of the premium's prior variance that the group's experience removes; the
    credibility matrices themselves are `z_matrices`. The intercept is the value at `origin`.
    """

    within: float
    at: float
    origin: float
    _time: str
    _trends: Trends

    @property
    def _names(self) -> list[str]:
        size = len(self._trends.collective)
        return ["intercept", "slope", *(f"degree_{power}" for power in range(2, size))]

    @property
    def collective(self) -> pd.Series:
        """The portfolio's coefficients."""
        return pd.Series(self._trends.stated @ self._trends.collective, index=self._names)

    @property
    def between(self) -> pd.DataFrame:
        """The covariance of the groups' true coefficients."""
        stated = self._trends.stated
        return pd.DataFrame(stated @ self._trends.between @ stated.T, self._names, self._names)

    @property
    def z_matrices(self) -> Floats:
        """A credibility matrix for each row of `table`."""
        matrices: Floats = self._trends.stated @ self._trends.z @ np.linalg.inv(self._trends.stated)
        return matrices

    def predict(self, data: Data | None = None, *, at: float | None = None) -> Any:
        """The premium of each group, or of each row of `data` at its own time.

        A group never seen follows the collective trend.

        Args:
            data: Rows to price, with the group's and the time's columns.
            at: One time for all the rows.

        Returns:
            A Series by group, or an array with one premium per row of `data`.
        """
        trends = self._trends
        if data is None:
            design = trends.basis(self.at if at is None else finite("at", at))[0]
            return pd.Series(trends.coefficients @ design, self.table.index, name="premium")
        table = as_table(data)
        time = finite_column(table, self._time) if at is None else finite("at", at)
        rows = np.vstack([trends.coefficients, trends.collective])[self._groups.locate(table)]
        return (rows * trends.basis(time)).sum(axis=1)

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between) | {
            f"Intercept at {self._time}": f"{self.origin:.10g}",
            f"Premium at {self._time}": f"{self.at:.10g}",
        }

    def _priced(self, trends: Trends) -> Self:
        """The result of these trends."""
        design = trends.basis(self.at)[0]
        prior = design @ trends.between @ design
        table = self.table[["weight", "mean"]].copy()
        table[self._names] = trends.coefficients @ trends.stated.T
        table["z"] = design @ trends.z @ trends.between @ design / prior if prior > 0 else 0.0
        table["premium"] = trends.coefficients @ design
        errors = mean_squared_errors(trends.z, trends.between, trends.collective_mse)
        table["mse"] = design @ errors @ design
        return replace(self, table=table, _trends=trends)


@dataclass(frozen=True, eq=False)
class _Lines:
    """Each group's own weighted regression."""

    gram: Floats
    own: Floats
    complete: Bools  # whether the group has the periods to fix every coefficient
    within: float


def regression(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    time: str,
    weight: str | None = None,
    intercept: Literal["origin", "barycentre"] = "origin",
    degree: int = 1,
    estimator: Estimator | None = None,
    at: float | None = None,
) -> RegressionCredibility:
    """Hachemeister's regression credibility: each group has its own trend in `time`.

    A group's true mean is a polynomial of this `degree`. Its coefficients vary about `collective`
    with covariance `between`, independently of other groups; its ratios vary about it with
    variance `within / weight`. With `B` the group's own weighted least-squares coefficients,

        blended = Z B + (I - Z) collective,    Z = between (between + within (X'WX)⁻¹)⁻¹.

    With `intercept="origin"`, `between` is a full matrix. With `"barycentre"`, time is measured
    from its weighted mean and the coefficients are uncorrelated, so each is blended on its own
    and stays between the group's and the collective's. That treats X'WX as diagonal, as it nearly
    is when all groups spread their weight over time alike; `estimator="reml"` does not.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        time: The column of the period, as a number.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        intercept: Where time is measured from.
        degree: The degree of the polynomial; 1 is a straight line.
        estimator: How the variances are estimated: by default "iterative" at the origin, and
            "unbiased" at the barycentre.
        at: The time to price; by default one step after the last.

    Returns:
        Each group's blended coefficients and premium. `predict` takes any time.
    """
    check_choice("intercept", intercept, ("origin", "barycentre"))
    at_origin = intercept == "origin"
    if estimator is None:
        estimator = "iterative" if at_origin else "unbiased"
    check_choice("estimator", estimator, get_args(Estimator))
    degree = whole("degree", degree, 1)
    experience = read_experience(data, ratio, weight, group)
    clock = experience.numbers(time)
    periods = _periods(experience, clock)
    complete = periods > degree
    if complete.sum() < 2:
        raise DataError(
            f"A trend of degree {degree} needs two groups with {degree + 1} different values of "
            f"{time!r} or more; the data has {complete.sum()}."
        )
    basis = _Basis.over(clock, experience.weight, degree)
    design = basis(clock)
    lines = _own_lines(experience, design, periods)

    notes = experience.notes()
    within, precision = lines.within, lines.gram / lines.within
    informing = experience.seen if estimator == "reml" else complete
    if estimator == "reml":
        within, between = coefficient_covariance(experience, design, notes, correlated=at_origin)
        precision = lines.gram / within
    elif at_origin:
        between = _full_between(lines, estimator, notes)
    else:
        between, precision = _separate_between(lines, experience, estimator, notes)
    if short := int((experience.seen & ~informing).sum()):
        notes.append(
            f"{counted(short, 'group')} with too few periods for a trend: priced, but not used "
            "to estimate the between variance."
        )

    fit = blend_vectors(precision, lines.own, between)
    stated = basis.stated(at_origin)
    trends = Trends(basis, stated, lines.own, fit.z, between, fit.collective, fit.collective_mse)
    at = next_period(clock) if at is None else finite("at", at)
    flag_negative(experience, trends.coefficients @ basis(at)[0], notes)
    return RegressionCredibility(
        title=f"Regression credibility of {experience.column}, intercept at the {intercept}, "
        f"{estimator} estimator",
        table=experience.frame(),
        notes=notes,
        _groups=experience.groups,
        within=within,
        at=at,
        origin=0.0 if at_origin else basis.centre,
        _time=time,
        _trends=trends,
    )._priced(trends)


def next_period(time: Floats) -> float:
    """One usual step after the last time."""
    distinct = np.unique(time)
    steps = np.sort(np.diff(distinct))
    return float(distinct[-1] + (steps[(len(steps) - 1) // 2] if len(steps) else 1))


def _periods(experience: Experience, time: Floats) -> Any:
    """The number of different times in each group."""
    pairs = pd.DataFrame({"owner": experience.owner, "time": time}).drop_duplicates()
    return np.bincount(pairs["owner"], minlength=len(experience.groups))


def _own_lines(experience: Experience, design: Floats, periods: Any) -> _Lines:
    complete = periods >= design.shape[1]
    weighted = design.T * experience.weight
    gram = np.array([[experience.total(row * column) for row in weighted] for column in design.T])
    gram = np.moveaxis(gram, 2, 0)
    score = np.column_stack([experience.total(row * experience.ratio) for row in weighted])
    coefficients = np.zeros_like(score)
    coefficients[complete] = np.linalg.solve(gram[complete], score[complete, :, None])[..., 0]
    coefficients[~complete] = times(np.linalg.pinv(gram[~complete], 1e-12), score[~complete])

    residual = experience.ratio - (design * coefficients[experience.owner]).sum(axis=1)
    freedom = len(residual) - np.minimum(periods, design.shape[1]).sum()
    squares = float(experience.weight @ residual**2)
    if freedom == 0 or squares <= 1e-24 * (experience.weight @ experience.ratio**2):
        raise DataError(
            f"Every group's {experience.column!r} lies exactly on its own trend, so the within "
            "variance cannot be estimated. It takes more periods than coefficients, and scatter."
        )
    return _Lines(gram, coefficients, complete, squares / freedom)


def _full_between(lines: _Lines, estimator: str, notes: list[str]) -> Floats:
    group_lines, precision = lines.own[lines.complete], lines.gram[lines.complete] / lines.within
    if estimator == "unbiased":
        # Weighted as Bühlmann and Straub's is, or one tiny group's noise would outweigh all else.
        share = precision[:, 0, 0] / precision[:, 0, 0].sum()
        noise = np.average(np.linalg.inv(precision), axis=0, weights=share * (1 - share))
        between = np.cov(group_lines.T, aweights=share) - noise
    else:
        between = _iterate(precision, group_lines, np.cov(group_lines.T), notes)
    if np.linalg.eigvalsh(between)[0] <= -1e-6 * np.abs(between).max():
        report(
            notes,
            "The between variance of a combination of the coefficients has no positive estimate, "
            "and is set to zero: in that respect all groups follow the collective trend.",
        )
    return clip_eigenvalues(between)


def _iterate(precision: Floats, group_lines: Floats, between: Floats, notes: list[str]) -> Floats:
    """Solve `between = Σ Z (B - collective)(B - collective)' / (groups - 1)`, symmetrised."""
    negligible = 1e-10 / np.abs(precision).max()
    for _ in range(_ITERATIONS):
        fit = blend_vectors(precision, group_lines, between)
        update = between @ fit.pull.T @ (group_lines - fit.collective) / (len(group_lines) - 1)
        update = (update + update.T) / 2
        previous, between = between, clip_eigenvalues(update)
        if np.abs(between).max() < negligible:
            return np.zeros_like(between)
        if np.abs(between - previous).max() <= 1e-10 * np.abs(between).max():
            return update
    report(
        notes,
        f"The between variance had not converged after {_ITERATIONS:,} iterations. "
        'Try estimator="reml".',
        ConvergenceWarning,
    )
    return between


def _separate_between(
    lines: _Lines, experience: Experience, estimator: str, notes: list[str]
) -> tuple[Floats, Floats]:
    """Bühlmann-Straub for each coefficient: the between matrix, and the precisions to use."""
    complete, size = lines.complete, lines.own.shape[1]
    weights = np.diagonal(lines.gram[complete], axis1=1, axis2=2)
    estimator = "ohlsson" if estimator == "unbiased" else estimator
    names = ["the intercept", "the slope", *(f"degree {power}" for power in range(2, size))]
    variances = [
        truncate(
            moment_variances(w, estimates, lines.within, [], estimator=estimator)[0], name, notes
        )
        for w, estimates, name in zip(weights.T, lines.own[complete].T, names, strict=True)
    ]
    inflation = weights * np.diagonal(np.linalg.inv(lines.gram[complete]), axis1=1, axis2=2)
    if len(off_centre := experience.groups.index[complete][inflation.max(axis=1) > _OFF_CENTRE]):
        report(
            notes,
            f"The weight of {counted(len(off_centre), 'group')} ({listing(off_centre)}) lies far "
            "from the barycentre of time, so blending each coefficient on its own gives too much "
            'credibility there. estimator="reml" allows for that.',
        )
    gram = np.where(complete[:, None, None], lines.gram * np.eye(size), lines.gram)
    return np.diag(variances), gram / lines.within
