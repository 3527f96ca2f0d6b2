"""Seemingly unrelated regressions: several covers, whose trends and errors are correlated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.credibility._covariates import Covariates, latest
from glmcred.credibility._experience import Experience, gather, read_groups, read_table
from glmcred.credibility._options import column_names, finite
from glmcred.credibility._regression import next_period
from glmcred.credibility._reml import mixed_model
from glmcred.credibility._vectors import times
from glmcred.credibility.result import Result, flag_negative, structure
from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data
from glmcred.table.table import Table

_WHOLE = "portfolio"


@dataclass(frozen=True, eq=False)
class _Equations:
    """Each ratio's regression. Its first two columns are the intercept and the time."""

    covariates: list[Covariates]
    coefficients: list[Floats]
    own: Floats
    """By group and ratio, the deviations of those two coefficients. The last group is a new one."""

    def price(self, table: Table, groups: Any) -> Floats:
        designs = [each.matrix(table) for each in self.covariates]
        shared = np.column_stack([x @ b for x, b in zip(designs, self.coefficients, strict=True)])
        return shared + times(self.own[groups], designs[0][:, :2])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeeminglyUnrelated(Result):
    """`table` has two levels of columns: `intercept`, `slope` and `premium`, by ratio.

    `coefficients` holds the portfolio's `estimate` and `se`, by ratio and term. `within` is the
    covariance of the ratios' errors at unit weight, and `between` that of the groups' own
    intercepts and slopes; it is None if there are no groups.
    """

    coefficients: pd.DataFrame
    within: pd.DataFrame
    between: pd.DataFrame | None
    at: float
    _time: str
    _equations: _Equations

    def _parameters(self) -> dict[str, Any]:
        at = {f"Premium at {self._time}": f"{self.at:.10g}"}
        return structure(None, self.within, self.between) | at

    def _tables(self) -> list[pd.DataFrame]:
        return [self.coefficients, self.table]

    def _predict(self, table: Table) -> Floats:
        groups = np.zeros(len(table), int) if self.between is None else self._groups.locate(table)
        return self._equations.price(table, groups)


def seemingly_unrelated(
    data: Data,
    *,
    ratio: Sequence[str],
    time: str,
    group: str | Sequence[str] | None = None,
    weight: str | None = None,
    covariates: Sequence[str] | Mapping[str, Sequence[str]] = (),
    at: float | None = None,
) -> SeeminglyUnrelated:
    """Trends for several covers at once, each informing the others.

    Each ratio is linear in time and in its covariates. In one period the ratios' errors are
    correlated, with covariance `within / weight`, which is estimated from the residuals of
    separate regressions. With no `group` this is Zellner's estimator.

    With a `group`, each has its own intercept and slope for each ratio, which vary about the
    portfolio's with one covariance matrix, `between`. It is estimated by REML, together with the
    scale of `within`. A group whose damage claims are rising then lifts its forecast of liability
    too, as far as the two go together in other groups. With one ratio and no covariates the
    premiums are those of `regression(estimator="reml")`.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The columns of the observed averages, which are observed together.
        time: The column of the period, as a number.
        group: The column that names the risk, or several that do so together.
        weight: The column of the volume that the ratios are averages over; 1 if left out.
        covariates: Further numbers or factors, whose coefficients all groups share. Give a list
            for all the ratios, or a dict with a list for some of them.
        at: The time to price, at each group's latest covariates; by default one step after the
            last. `predict` takes any time and covariates, and gives one column per ratio.

    Returns:
        The portfolio's coefficients, the covariances, and each group's trends and premiums.
    """
    table = read_table(data)
    if group:
        owner, groups = read_groups(data, table, group)
    else:
        owner, groups = read_groups(None, read_table({_WHOLE: ["all"] * len(table)}), _WHOLE)
    parts = [gather(table, name, weight, owner, groups) for name in column_names("ratio", ratio)]
    first, names = parts[0], [part.column for part in parts]
    if not all(np.array_equal(part.rows, first.rows) for part in parts):
        raise DataError(f"Each row must have all of {listing(map(repr, names))}, or none of them.")
    if group:
        first.require_groups("Leave group= out.")
    if isinstance(covariates, Mapping) and (unknown := set(covariates) - set(names)):
        raise ModelError(f"covariates names {listing(map(repr, unknown))}, which is no ratio.")
    clock = first.numbers(time)
    chosen = [
        covariates.get(n, ()) if isinstance(covariates, Mapping) else covariates for n in names
    ]
    columns = [
        Covariates.over(
            first, [time, *([per_response] if isinstance(per_response, str) else per_response)]
        )
        for per_response in chosen
    ]
    designs = [each.matrix(table.take(first.rows)) for each in columns]
    within, notes = _residual_covariance(parts, designs), first.notes()

    # Scaled by the inverse of this root, the ratios have independent errors of one variance.
    root = np.linalg.cholesky(within)
    whiten, size = np.linalg.inv(root), len(parts)
    response = (whiten @ np.array([part.ratio for part in parts])).ravel()
    fixed = np.hstack([np.kron(whiten[:, [n]], design) for n, design in enumerate(designs)])
    volume, per_response, between = (
        np.tile(first.weight, size),
        np.zeros((len(groups) + 1, size, 2)),
        None,
    )
    stated = columns[0].stated[:2, :2]
    if group:
        stacked = replace(first, ratio=response, weight=volume, owner=np.tile(first.owner, size))
        varying = np.kron(np.eye(size), designs[0][:, :2])
        solution = mixed_model(stacked, [stacked.owner], notes, fixed=fixed, varying=varying)
        estimates, covariance = solution.coefficients, solution.covariance
        within, (term,) = solution.residual * within, solution.terms
        per_response[np.flatnonzero(first.seen)] = root @ term.effects.reshape(-1, size, 2)
        back = np.kron(root, stated)
        labels = [f"{name} {part}" for name in names for part in ("intercept", "slope")]
        between = pd.DataFrame(back @ term.covariance @ back.T, labels, labels)
    else:
        covariance = np.linalg.inv(fixed.T @ (fixed * volume[:, None]))
        estimates = covariance @ fixed.T @ (volume * response)

    ends = np.cumsum([design.shape[1] for design in designs])[:-1]
    equations = _Equations(columns, np.split(estimates, ends), per_response)
    at = next_period(clock) if at is None else finite("at", at)
    premiums = equations.price(latest(first, time, at), np.arange(len(groups)))
    for part, values in zip(parts, premiums.T, strict=True):
        flag_negative(part, values, notes)
    coefficients = _coefficients(names, columns, estimates, covariance)
    lines = per_response[:-1] @ stated.T + [
        coefficients["estimate"][name].iloc[:2] for name in names
    ]
    blocks = {"intercept": lines[..., 0], "slope": lines[..., 1], "premium": premiums}
    return SeeminglyUnrelated(
        title=f"Seemingly unrelated regressions of {listing(names)}",
        table=pd.concat(
            {k: pd.DataFrame(v, groups.index, names) for k, v in blocks.items()}, axis=1
        ),
        notes=notes,
        _groups=groups,
        coefficients=coefficients,
        within=pd.DataFrame(within, names, names),
        between=between,
        at=at,
        _time=time,
        _equations=equations,
    )


def _residual_covariance(parts: list[Experience], designs: list[Floats]) -> Floats:
    """Of the errors, from each ratio's own least squares with a line for every group."""
    first, line = parts[0], designs[0][:, :2]
    root = np.sqrt(first.weight)

    def by_group(columns: Floats) -> Floats:
        sums = [[first.total(first.weight * a * b) for b in columns.T] for a in line.T]
        return np.moveaxis(np.array(sums), 2, 0)

    gram = by_group(line)
    inverse = np.linalg.pinv(gram, 1e-12)
    spare = len(root) - round(float(np.trace(inverse @ gram, axis1=1, axis2=2).sum()))
    residuals = []
    for part, design in zip(parts, designs, strict=True):
        columns = np.column_stack([part.ratio, design[:, 2:]])
        fitted = np.einsum("ri,ric->rc", line, (inverse @ by_group(columns))[first.owner])
        left = root[:, None] * (columns - fitted)
        # A covariate that is constant within groups has been absorbed by their lines.
        others = left[:, 1:][:, np.linalg.norm(left[:, 1:], axis=0) > 1e-8 * np.linalg.norm(root)]
        slopes, _, rank, _ = np.linalg.lstsq(others, left[:, 0], rcond=1e-10)
        residual = left[:, 0] - others @ slopes
        if spare <= rank or residual @ residual <= 1e-24 * (first.weight @ part.ratio**2):
            raise DataError(
                f"Column {part.column!r} lies exactly on its trends, so the within variance cannot "
                "be estimated. It takes more periods than coefficients, and scatter."
            )
        residuals.append(residual / np.sqrt(spare - rank))
    within: Floats = np.array(residuals) @ np.array(residuals).T
    spread = np.sqrt(np.diag(within))
    if np.linalg.eigvalsh(within / np.outer(spread, spread))[0] < 1e-10:
        raise DataError("One of the ratios is a combination of the others. Leave it out.")
    return within


def _coefficients(
    names: list[str], columns: list[Covariates], estimates: Floats, covariance: Floats
) -> pd.DataFrame:
    from scipy.linalg import block_diag

    stated = block_diag(*(each.stated for each in columns))
    terms = [
        (name, term)
        for name, of_response in zip(names, columns, strict=True)
        for term in of_response.names
    ]
    values = {
        "estimate": stated @ estimates,
        "se": np.sqrt(np.diag(stated @ covariance @ stated.T)),
    }
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(terms, names=["ratio", "term"]))
