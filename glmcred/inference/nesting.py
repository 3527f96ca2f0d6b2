"""Whether one model is a special case of another, and by how many parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, parent_map
from glmcred.errors import ModelError
from glmcred.families import PoissonInverseGaussian, Sichel
from glmcred.families.base import Family
from glmcred.fitting.result import Fit, fitted_of
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.matrix import DesignMatrix, Predictor


class Gap(NamedTuple):
    """The parameters that the larger model adds."""

    df: int
    boundaries: int = 0
    """How many of them the smaller model holds at the edge of their range."""


def gap_between(smaller: Fit, larger: Fit) -> Gap:
    """Raises ModelError unless `smaller` is nested in `larger`.

    Families count as they were asked for, since one that has collapsed had its chance to differ.
    """
    small, large = fitted_of(smaller).problem.regression, fitted_of(larger).problem.regression
    if not spans(large.mean, small.mean):
        raise _not_nested("its ordinary terms and offset are not among those of the second")
    gaps = [
        Gap(large.mean.design.width - small.mean.design.width),
        _family_gap(small.family, large.family, large.zero.design.width if large.zero else 0),
        _fixed_gap(smaller, larger)
        if fitted_of(larger).method.treatment == "fixed"
        else _random_gap(smaller, larger),
    ]
    if small.zero and large.zero:
        if not spans(large.zero, small.zero):
            raise _not_nested("the terms of its zero part are not among those of the second")
        gaps.append(Gap(large.zero.design.width - small.zero.design.width))
    return Gap(sum(gap.df for gap in gaps), sum(gap.boundaries for gap in gaps))


def spans(larger: Predictor, smaller: Predictor) -> bool:
    """Whether `larger` can equal any value of `smaller`. One arbitrary value tells."""
    design = smaller.design
    values = smaller.at(np.random.default_rng(0).uniform(1, 2, design.width) / design.extent)
    if larger.offset is not None:
        values = values - larger.offset
    return _explained(larger.design, values)


def _explained(design: DesignMatrix, values: Floats) -> bool:
    gram, left = design.sandwich(np.ones(design.rows)), values
    for _ in range(2):  # The second pass takes up the first's rounding.
        left = left - design.matvec(np.linalg.solve(gram, design.transpose_matvec(left)))
    return bool(np.abs(left).max() <= 1e-7 * np.abs(values).max())


def _not_nested(reason: str) -> ModelError:
    return ModelError(
        f"The first model is not nested in the second: {reason}. Pass the smaller model first, or "
        "compare the two by cross-validation, or by AIC if they have the same loglik_kind."
    )


def _family_gap(smaller: Family, larger: Family, zero_width: int) -> Gap:
    boundaries = _collapses(larger, smaller)
    if boundaries is None:
        raise _not_nested(f"its family, {smaller.name}, is no special case of this {larger.name}")
    lost = zero_width if larger.has_zero_part and not smaller.has_zero_part else 0
    shapes = len(larger.free) - len(smaller.free)
    inner, outer = (getattr(family, "inner", family) for family in (smaller, larger))
    if lost > 1 or (inner.name != outer.name and shapes > 1):
        raise ModelError(
            f"Where {larger.name} becomes {smaller.name}, some of its parameters have no meaning, "
            "so the statistic has no χ² distribution. Test one parameter at a time, with a zero "
            "part of an intercept alone, or compare the two by AIC."
        )
    if isinstance(outer, Sichel) and isinstance(inner, PoissonInverseGaussian):
        boundaries -= 1  # nu = −½ lies inside its range.
    return Gap(shapes + lost, boundaries)


def _collapses(larger: Family, smaller: Family) -> int | None:
    """The fewest collapses that take `larger` to a family that holds `smaller`, if any do."""
    if larger.name == smaller.name:
        given = [name for name in larger.parameters if name not in larger.free]
        alike = (
            name not in smaller.free and smaller.parameters[name] == larger.parameters[name]
            for name in given
        )
        return 0 if all(alike) else None
    counts = [_collapses(simpler, smaller) for simpler, _ in larger.simpler()]
    return min((count + 1 for count in counts if count is not None), default=None)


def _fixed_gap(smaller: Fit, larger: Fit) -> Gap:
    if fitted_of(smaller).groups and fitted_of(smaller).method.treatment != "fixed":
        raise _not_nested("its levels are random, and those of the second are fixed")
    for group in fitted_of(smaller).groups:
        if not any(_refines(other.term, group.term) for other in fitted_of(larger).groups):
            raise _not_nested(f"the second lacks its term {group.name}")
    small, large = (
        fit.edf
        - len(fitted_of(fit).solution.coefficients)
        - len(fitted_of(fit).solution.zero_coefficients)
        for fit in (smaller, larger)
    )
    return Gap(round(large - small))


def _random_gap(smaller: Fit, larger: Fit) -> Gap:
    if fitted_of(smaller).method.treatment == "fixed":
        raise _not_nested("its levels are fixed, and those of the second are not")
    small, large = ([group.term for group in fitted_of(f).groups] for f in (smaller, larger))
    unmatched = list(large)
    for group in fitted_of(smaller).groups:
        match = next((term for term in unmatched if _holds(term, group.term)), None)
        if match is None:
            raise _not_nested(f"the second lacks its random term for {group.name}, or part of it")
        unmatched.remove(match)

    def parameters(terms: list[RandomTerm]) -> int:
        return sum(t.width * (t.width + 1) // 2 if t.correlated else t.width for t in terms)

    variances = sum(term.width for term in large) - sum(term.width for term in small)
    return Gap(parameters(large) - parameters(small), variances)


def _refines(finer: RandomTerm, coarser: RandomTerm) -> bool:
    nested = parent_map(finer.codes, finer.size, coarser.codes) is not None
    return nested and finer.zero == coarser.zero


def _holds(larger: RandomTerm, smaller: RandomTerm) -> bool:
    """Whether a term has the levels of another, its columns, and its correlations."""
    if larger.size != smaller.size or not _refines(larger, smaller):
        return False
    ones = np.ones((len(larger.codes), 1))
    outer, other = (ones if term.columns is None else term.columns for term in (larger, smaller))
    if larger.correlated:
        return all(_explained(DesignMatrix.from_dense(outer), column) for column in other.T)
    return not (smaller.correlated and smaller.width > 1) and all(
        any(_explained(DesignMatrix.from_dense(one[:, None]), column) for one in outer.T)
        for column in other.T
    )
