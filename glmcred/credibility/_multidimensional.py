"""Multidimensional and semilinear credibility."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import check_choice, listing
from glmcred.credibility._experience import (
    Experience,
    gather,
    read_experience,
    read_groups,
    read_table,
)
from glmcred.credibility._options import Function, column_names, evaluate
from glmcred.credibility._reml import coefficient_covariance
from glmcred.credibility._vectors import (
    blend_vectors,
    joint_moments,
    mean_squared_errors,
    valid_covariance,
)
from glmcred.credibility.result import Result, flag_negative, structure
from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data
from glmcred.table.table import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Multidimensional(Result):
    """`table` has two levels of columns: `weight`, `mean`, `z`, `premium` and `mse`, by ratio.

    `z` is the diagonal of `z_matrices`, which holds a matrix for each row of `table`. `predict`
    gives a column for each ratio.
    """

    collective: pd.Series
    within: pd.DataFrame
    between: pd.DataFrame
    z_matrices: Floats

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between)

    def _predict(self, table: Table) -> Floats:
        return np.vstack([self.table["premium"], self.collective])[self._groups.locate(table)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Semilinear(Result):
    """`table` holds the target's `weight` and `mean`, `z` by transform, `premium` and `mse`.

    `within` and `between` are covariances of the target and the transforms. `mse` takes the
    collective means as known.
    """

    collective: float
    within: pd.DataFrame
    between: pd.DataFrame

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between)

    def _newcomer(self) -> float:
        return self.collective


def multidimensional(
    data: Data,
    *,
    ratio: Sequence[str],
    group: str | Sequence[str],
    weight: str | Sequence[str] | None = None,
    estimator: Literal["unbiased", "reml"] = "unbiased",
) -> Multidimensional:
    """Credibility for several ratios at once, each informing the others.

    A group's vector of true means varies about `collective` with covariance `between`,
    independently of other groups. With `S` the covariance of its observed means about the true,

        premium = Z mean + (I - Z) collective,    Z = between (between + S)⁻¹.

    Ratios with the same weights (covers of one policy) may covary within a period:
    `S = within / weight`. With a `weight` for each ratio (exposure for frequency, claims for
    severity) they are taken not to, and `S` is diagonal.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The columns of the observed averages.
        group: The column that names the risk, or several that do so together.
        weight: One column of volumes for all the ratios, or one for each.
        estimator: How the covariances are estimated. REML estimates `between` and the scale of
            `within`, whose proportions remain the unbiased ones.

    Returns:
        The covariance matrices, and each group's premium for each ratio.
    """
    check_choice("estimator", estimator, ("unbiased", "reml"))
    ratios = column_names("ratio", ratio)
    weights: list[Any] = (
        list(weight) if isinstance(weight, list | tuple) else [weight] * len(ratios)
    )
    if len(weights) != len(ratios):
        raise ModelError("weight must name one column for all the ratios, or one for each.")
    table = read_table(data)
    owner, groups = read_groups(data, table, group)
    parts = [gather(table, *pair, owner, groups) for pair in zip(ratios, weights, strict=True)]
    for part in parts:
        part.require_groups()
    names = [part.column for part in parts]
    together = all(
        np.array_equal(part.rows, parts[0].rows) and np.array_equal(part.weight, parts[0].weight)
        for part in parts
    )
    notes = list(dict.fromkeys(note for part in parts for note in part.notes()))
    if not together:
        notes.append("The ratios differ in weight, and are taken as uncorrelated within a period.")

    within, between = joint_moments(parts, together)
    _check_scatter(within, parts, names)
    if estimator == "reml":
        within, between = _reml(parts, within, together, notes)
    else:
        between = valid_covariance(between, names, notes)
    fit = blend_vectors(*_evidence(parts, within), between)
    errors = mean_squared_errors(fit.z, between, fit.collective_mse)
    for part, premiums in zip(parts, fit.estimates.T, strict=True):
        flag_negative(part, premiums, notes)
    frames = {
        name: part.frame(z=fit.z[:, at, at], premium=fit.estimates[:, at], mse=errors[:, at, at])
        for at, (name, part) in enumerate(zip(names, parts, strict=True))
    }
    columns = {(key, name): frames[name][key] for key in frames[names[0]] for name in names}
    return Multidimensional(
        title=f"Multidimensional credibility of {listing(names)}, {estimator} estimator",
        table=pd.DataFrame(columns),
        notes=notes,
        _groups=groups,
        collective=pd.Series(fit.collective, names),
        within=pd.DataFrame(within, names, names),
        between=pd.DataFrame(between, names, names),
        z_matrices=fit.z,
    )


def semilinear(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    transform: Function | Mapping[str, Function],
    weight: str | None = None,
    target: Function | None = None,
) -> Semilinear:
    """De Vylder's semilinear credibility: linear in transforms of the ratio, such as a cap.

    Groups are independent, and a group's periods are independent and alike given its risk; a row
    of weight `w` counts as `w` periods. The premium estimates the true mean of `target(ratio)`
    from the group's means of the transforms `f`:

        premium = collective + Σ z_f (mean of f - collective of f),
        (between_ff + within_ff / w) z = between_f,target.

    The estimators are the unbiased ones, and the collective balances the premiums with the
    experience.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        transform: One function of the ratio, which gives the table a column `z`; or several by
            name, which give `z_<name>`.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        target: The function of the ratio whose mean is priced; by default the ratio itself.

    Returns:
        Each group's credibility factors and premium.
    """
    functions = dict(transform) if isinstance(transform, Mapping) else {"transform": transform}
    if not functions or "target" in functions:
        raise ModelError("transform must hold one function or more, none of them named 'target'.")
    experience = read_experience(data, ratio, weight, group)
    experience.require_groups()
    names = ["target", *map(str, functions)]
    parts = []
    for name, function in zip(names, [target or np.asarray, *functions.values()], strict=True):
        values = evaluate(name, function, experience.ratio.copy())
        experience.refuse(~np.isfinite(values), f"has no finite {name}")
        parts.append(experience.with_ratio(values))

    notes = experience.notes()
    within, between = joint_moments(parts, together=True)
    _check_scatter(within[1:, 1:], parts[1:], names[1:])
    between = valid_covariance(between, names, notes)
    fit = blend_vectors(*_evidence(parts[1:], within[1:, 1:]), between[1:, 1:])
    z, shift = fit.gain @ between[0, 1:], fit.pull @ between[0, 1:]
    collective = parts[0].overall - float(np.average(shift, weights=experience.volume))
    flag_negative(parts[0], collective + shift, notes)
    labels = [f"z_{name}" for name in functions] if isinstance(transform, Mapping) else ["z"]
    return Semilinear(
        title=f"Semilinear credibility of {experience.column}",
        table=parts[0].frame(
            **dict(zip(labels, z.T, strict=True)),
            premium=collective + shift,
            mse=between[0, 0] - z @ between[0, 1:],
        ),
        notes=notes,
        _groups=experience.groups,
        collective=collective,
        within=pd.DataFrame(within, names, names),
        between=pd.DataFrame(between, names, names),
    )


def _check_scatter(within: Floats, parts: list[Experience], names: list[str]) -> None:
    spread = np.sqrt(np.diag(within))
    for name, part, deviation in zip(names, parts, spread, strict=True):
        if deviation <= 1e-13 * np.sqrt(np.mean(part.weight * part.ratio**2)):
            raise DataError(f"{name!r} never varies within a group, so it cannot be weighed.")
    if np.linalg.eigvalsh(within / np.outer(spread, spread))[0] < 1e-10:
        raise DataError(
            f"Within groups, one of {listing(map(repr, names))} is a linear combination of the "
            "others. Leave it out."
        )


def _evidence(parts: list[Experience], within: Floats) -> tuple[Floats, Floats]:
    """The precision of each group's observed means, and those means."""
    roots = np.sqrt(np.column_stack([part.volume for part in parts]))
    precision = roots[:, :, None] * np.linalg.inv(within) * roots[:, None, :]
    return precision, np.column_stack([part.mean for part in parts])


def _reml(
    parts: list[Experience], within: Floats, together: bool, notes: list[str]
) -> tuple[Floats, Floats]:
    """Stack the ratios, transformed to uncorrelated errors of one variance, as one mixed model."""
    root = np.linalg.cholesky(within)
    if together:
        ratio = np.linalg.solve(root, np.array([part.ratio for part in parts])).ravel()
    else:
        ratio = np.concatenate([part.ratio / root[at, at] for at, part in enumerate(parts)])
    design = np.repeat(np.eye(len(parts)), [len(part.ratio) for part in parts], axis=0)
    weight = np.concatenate([part.weight for part in parts])
    owner = np.concatenate([part.owner for part in parts])
    stacked = replace(parts[0], ratio=ratio, weight=weight, owner=owner)
    scale, between = coefficient_covariance(stacked, design, notes)
    return scale * within, root @ between @ root.T
