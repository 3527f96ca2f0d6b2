"""Smooth terms as the solver takes them, and as it returns them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred.linalg.joint_design import CodedColumns
from glmcred.solvers.penalised.curve_shapes import CurvePrior

Role = Literal["variance", "line", "bends", "jumps"]


class Component(NamedTuple):
    """A part of a smooth term, such as a map's local surface or a curve's straight line."""

    name: str
    penalty: Floats
    """By column of the term: its precision at a variance of 1, or 0 if it is another part's."""
    least_gain: float = 0.0
    """The log-likelihood that it must add. Without this, noise gives a rough part a few degrees of
    freedom half the time."""
    start: float = 0.003
    """The variance from which the search starts: relativities of about ±5%."""
    role: Role = "variance"
    """Whether it has a variance of its own, or is one of the shapes that a curve averages over."""
    chance: float | Floats = 1.0
    """Of bends, their prior share of all the curve's bends. Of jumps, each one's prior odds."""


class Penalised(NamedTuple):
    """A smooth term, as the solver takes it."""

    columns: CodedColumns
    components: list[Component]
    classic: bool = False
    """Whether it is one of mgcv's, which has plain REML and is fitted to whole claims."""
    late: bool = False
    """Whether it is an interaction, which can wait until the other terms are roughly fitted."""

    @property
    def is_curve(self) -> bool:
        """Whether it is a function of a number or an order, and not a map or an interaction."""
        return self.classic or any(part.role != "variance" for part in self.components)

    def curve_prior(self, start: int) -> CurvePrior | None:
        """Of the parts that are averaged over, if the term's columns begin at `start`."""
        parts = [part for part in self.components if part.role != "variance"]
        if not parts:
            return None
        columns = np.flatnonzero(np.any([part.penalty for part in parts], axis=0))
        line, bends, jumps = (
            [(part, np.flatnonzero(part.penalty[columns])) for part in parts if part.role == role]
            for role in ("line", "bends", "jumps")
        )
        return CurvePrior(
            start + columns,
            line[0][1],
            [places for _, places in bends],
            np.array([part.chance for part, _ in bends]),
            np.concatenate([columns[:0], *(places for _, places in jumps)]),
            np.concatenate([np.zeros(0), *(np.asarray(part.chance) for part, _ in jumps)]),
            [part.name for part, places in jumps for _ in places],
        )


@dataclass(frozen=True, eq=False)
class SmoothEstimate:
    """What the fit says of one smooth term."""

    coefficients: Floats
    covariance: Floats
    edf: float
    variances: Floats
    """Of the components that have a variance of their own."""
    parts: list[str]
    """The names of the components that the data asked for."""
