"""A bonus-malus scale as a Markov chain, and the portfolio of risks that move on it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._messages import listing
from glmcred.errors import ModelError
from glmcred.table.bands import parse_bands
from glmcred.table.table import label

_LEAST = 1e-13
"""A frequency so low that the chain treats any lower one alike."""


@dataclass(frozen=True, eq=False)
class Chain:
    """The Markov chain of one policyholder. Its methods take an array of claim frequencies."""

    moves: Ints  # the next class, by class and number of claims
    recurrent: Bools

    def _matrices(self, chances: Floats, classes: Any) -> Floats:
        arrives = self.moves.T[:, :, None] == np.arange(len(self.moves))
        return np.tensordot(chances, arrives[:, classes][:, :, classes], axes=1)

    def _chances(self, frequency: Floats) -> Floats:
        """Of each number of claims; the last is of that many or more."""
        from scipy.stats import poisson

        most = self.moves.shape[1] - 1
        exact = poisson.pmf(np.arange(most), frequency[:, None])
        return np.column_stack([exact, poisson.sf(most - 1, frequency)])

    def transition(self, frequency: Floats) -> Floats:
        return self._matrices(self._chances(frequency), slice(None))

    def stationary(self, frequency: Floats) -> Floats:
        """By state reduction, which never subtracts, so even tiny shares keep their digits."""
        matrix = self._matrices(np.maximum(self._chances(frequency), 1e-100), self.recurrent)
        size = matrix.shape[1]
        leaving = np.ones((len(frequency), size))
        for last in range(size - 1, 0, -1):
            leaving[:, last] = np.maximum(matrix[:, last, :last].sum(axis=1), 1e-300)
            onward = matrix[:, last, None, :last] / leaving[:, last, None, None]
            matrix[:, :last, :last] += matrix[:, :last, last, None] * onward
        shares = np.ones((len(frequency), size))
        for last in range(1, size):
            shares[:, last] = (shares[:, :last] * matrix[:, :last, last]).sum(axis=1)
            shares[:, :last] *= leaving[:, last, None]
            shares[:, : last + 1] /= shares[:, : last + 1].sum(axis=1, keepdims=True)
        result = np.zeros((len(frequency), len(self.moves)))
        result[:, self.recurrent] = shares
        return result

    def elasticity(self, frequency: Floats, scale: Floats) -> Floats:
        """From π = πP: the derivative solves π'(I - P + 1π) = πP'."""
        chances, shares = self._chances(frequency), self.stationary(frequency)
        slopes = -np.diff(chances[:, :-1], axis=1, prepend=0, append=0)
        change = shares[:, None, :] @ self._matrices(slopes, slice(None))
        system = np.eye(len(scale)) - self.transition(frequency) + shares[:, None, :]
        derivative = np.linalg.solve(system.swapaxes(1, 2), change.swapaxes(1, 2))[..., 0]
        return np.asarray(frequency * (derivative @ scale) / (shares @ scale))

    def in_force(self, frequency: Floats, entry: int, lapse: Floats) -> Floats:
        """The policies in each class in the long run, for one newcomer a year."""
        staying = (1 - lapse)[:, None] * self.transition(frequency)
        system = (np.eye(len(lapse)) - staying).swapaxes(1, 2)
        return np.asarray(np.linalg.inv(system)[:, :, entry].clip(0))


@dataclass(frozen=True, eq=False)
class Risks:
    """The true frequencies λΘ of a portfolio, where λ is the tariff's and Θ is gamma of mean 1.

    The chain depends on the product alone, so it is solved on one grid whatever the tariff.
    """

    frequency: Floats
    moments: Floats
    """By point of the grid: its probability, and that times Θ, times λ, and times λΘ."""

    @classmethod
    def of(cls, rates: Floats, volume: Floats, shape: float) -> Self:
        from scipy.stats import gamma

        rates = np.maximum(rates, 1e3 * _LEAST)
        # Rates within 0.2% of each other count as their mean.
        group = np.unique(np.round(np.log(rates) / 0.002), return_inverse=True)[1]
        shares = group_sum(group, volume) / volume.sum()
        rates = group_sum(group, volume * rates) / group_sum(group, volume)

        law = gamma(shape, scale=1 / shape)
        low, high = max(rates[0] * law.ppf(1e-18), _LEAST), rates[-1] * law.isf(1e-26)
        # In the logarithm the density is smooth, so the trapezoid rule is exact to rounding.
        step = min(0.04, 0.5 / np.sqrt(shape))
        grid = np.exp(np.arange(np.log(low), np.log(high) + step, step))
        theta = grid / rates[:, None]
        mass = law.pdf(theta) * theta * step
        mass[:, 0] += np.maximum(1 - mass.sum(axis=1), 0)
        moments = [shares @ mass, shares @ (mass * theta), (shares * rates) @ mass]
        return cls(grid, np.array([*moments, moments[0] * grid]))


def read_rules(rules: Any) -> tuple[pd.Index, Ints]:
    """The classes, and the position of each one's next class after 0, 1, ... claims."""
    if isinstance(rules, Mapping) and "class" in rules:
        rules = pd.DataFrame(rules)
    if isinstance(rules, pd.DataFrame):
        rules = _by_class(rules)
    try:
        pairs = list(rules.items() if isinstance(rules, Mapping | pd.Series) else enumerate(rules))
        names, rows = [name for name, _ in pairs], [_by_claims(row) for _, row in pairs]
    except TypeError:
        names, rows = [], []
    position = {label(name): at for at, name in enumerate(names)}
    if not rows or not all(rows) or len(position) < len(rows):
        raise ModelError(
            "rules must list each class once, with its next class after 0, 1, ... claims."
        )
    if unknown := dict.fromkeys(to for row in rows for to in row if label(to) not in position):
        raise ModelError(f"rules lead to class {listing(unknown)}, for which there is no rule.")
    width = max(2, *map(len, rows))
    moves = [[position[label(to)] for to in row + row[-1:] * (width - len(row))] for row in rows]
    return pd.Index(names, name="class"), np.array(moves)


def _by_class(frame: pd.DataFrame) -> pd.Series:
    """Each class's row of a frame, whose classes may be its index, a column or its header."""
    if _is_class(frame.columns.name):
        frame = frame.T
    named = [column for column in frame.columns if _is_class(column)]
    if not named and frame.size and not re.search(r"\d", label(first := frame.columns[0])):
        # No claim-free year moves every class to a different one, so such a column is the classes.
        named = [first] if frame[first].is_unique and frame.index.name is None else []
    frame = frame.set_index(named[0]) if named else frame
    rows = [dict(zip(frame.columns, row, strict=True)) for row in frame.to_numpy().tolist()]
    return pd.Series(rows, frame.index, dtype=object)


def _is_class(name: Any) -> bool:
    return label(name).casefold() in ("class", "level", "from")


def _by_claims(moves: Any) -> list[Any]:
    """One class's moves in the order of the numbers of claims that label them, if any do."""
    if not isinstance(moves, Mapping | pd.Series):
        return list(moves)
    headings, targets = [label(key) for key, _ in moves.items()], [to for _, to in moves.items()]
    if not any(re.search(r"\d", heading) for heading in headings):
        return targets
    counts = []
    for heading, band in zip(headings, parse_bands(headings), strict=True):
        digits = re.findall(r"\d+", heading) or ["0"]  # as in claims_2, or "no claim"
        counts.append(math.ceil(max(band.start, 0)) if band else int(digits[0]))
    if sorted(counts) != list(range(len(counts))):
        raise ModelError(
            f"The moves of rules are labelled {listing(headings)}. Label them with the numbers of "
            "claims 0, 1, ..., each once, and name any column of classes class."
        )
    return [targets[at] for at in np.argsort(counts)]


def recurrent_classes(classes: pd.Index, moves: Ints) -> Bools:
    """The classes that can be reached from every class."""
    reach = np.eye(len(moves), dtype=bool)
    reach[np.arange(len(moves))[:, None], moves] = True
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    recurrent = np.asarray(reach.all(axis=0))
    if not recurrent.any():
        raise ModelError(
            f"No class of {listing(classes)} can be reached from all the others, so the long run "
            "depends on the starting class."
        )
    return recurrent
