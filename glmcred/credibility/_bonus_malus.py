"""Bonus-malus scales for a Poisson-gamma portfolio."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import listing
from glmcred.credibility._experience import refuse
from glmcred.credibility._options import array, positive, whole
from glmcred.credibility._risk import as_risk, far_out
from glmcred.credibility.result import Report
from glmcred.errors import ModelError
from glmcred.io.data import Data, as_table
from glmcred.table.table import label


@dataclass(frozen=True, eq=False)
class _Chain:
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BonusMalus(Report):
    """`table` holds each class's long-run `share` of the portfolio, `relativity` and `premium`.

    The methods concern one policyholder, by default of the portfolio's mean frequency.
    """

    frequency: float
    shape: float
    _chain: _Chain

    def _parameters(self) -> dict[str, Any]:
        return {
            "Mean frequency": self.frequency,
            "Gamma shape": self.shape,
            "Loimaranta efficiency at the mean": self.efficiency(),
        }

    def _one(self, frequency: float | None) -> Floats:
        return np.array([self.frequency if frequency is None else positive("frequency", frequency)])

    def transition(self, frequency: float | None = None) -> pd.DataFrame:
        """The probability of moving in a year from each row's class to each column's."""
        classes = self.table.index
        matrix = self._chain.transition(self._one(frequency))[0]
        return pd.DataFrame(matrix, classes.rename("from"), classes.rename("to"))

    def stationary(self, frequency: float | None = None) -> pd.Series:
        """The long-run probability of each class."""
        shares = self._chain.stationary(self._one(frequency))[0]
        return pd.Series(shares, self.table.index, name="share")

    def efficiency(self, frequency: float | None = None, *, relativities: Any = None) -> float:
        """Loimaranta's efficiency: d log(long-run mean premium) / d log(frequency); ideally 1.

        It is that of the optimal scale, unless `relativities` gives one in the order of `table`.
        """
        scale = np.nan_to_num(self.table["relativity"].to_numpy())
        if isinstance(relativities, Mapping | pd.Series):
            relativities = pd.Series(relativities).reindex(self.table.index)
        if relativities is not None:
            scale = array("relativities", relativities)
            if len(scale) != len(self.table) or (scale <= 0).any():
                raise ModelError("relativities must hold a positive number for each class.")
        return float(self._chain.elasticity(self._one(frequency), scale)[0])

    def predict(self, data: Data | None = None, *, group: str = "class") -> Any:
        """The expected frequency of each class; or of each row of `data`, by its column `group`."""
        if data is None:
            return self.table["premium"].copy()
        table = as_table(data)
        codes, levels = table.labels(group)
        known = dict(zip(map(label, self.table.index), self.table["premium"], strict=True))
        premiums = np.array([*(known.get(level, np.nan) for level in levels), np.nan])[codes]
        refuse(table, group, np.isnan(premiums), "is not a class with a long-run premium")
        return premiums


def bonus_malus(
    rules: Mapping[Any, Sequence[Any]] | Sequence[Sequence[int]] | pd.DataFrame,
    *,
    frequency: float,
    shape: float,
) -> BonusMalus:
    """The long-run behaviour of a bonus-malus scale, and Norberg's optimal relativities.

    `rules` gives, for each class, next year's class after 0, 1, 2, ... claims; the last entry also
    serves for more. It is a dict, a frame indexed by class, or a list for classes 0, 1, ...

    A policyholder's claims are Poisson with mean `frequency * Θ`, where Θ is fixed for life, and
    gamma with mean 1 and this `shape`. Nobody joins or leaves. With π the stationary distribution,

        share = E π(Θ),    relativity = E[Θ π(Θ)] / share,

    which minimises the mean squared difference of Θ and the relativity, and averages 1.
    """
    from scipy.stats import gamma

    frequency, shape = positive("frequency", frequency), positive("shape", shape)
    classes, moves = _read_rules(rules)
    chain = _Chain(moves, _recurrent(classes, moves))
    with far_out():
        mixing = as_risk(gamma(shape, scale=1 / shape))
    matters = mixing.log_p > -60
    theta, mass = mixing.x[matters], np.exp(mixing.log_p[matters])
    shares = chain.stationary(frequency * theta)
    share = mass @ shares
    relativity = (mass * theta) @ shares / np.where(share > 0, share, np.nan)
    notes = []
    if not chain.recurrent.all():
        empty = listing(classes[~chain.recurrent])
        notes.append(f"In the long run nobody is in class {empty}, which so has no relativity.")
    return BonusMalus(
        title="Bonus-malus scale with optimal relativities",
        table=pd.DataFrame(
            {"share": share, "relativity": relativity, "premium": frequency * relativity}, classes
        ),
        notes=notes,
        frequency=frequency,
        shape=shape,
        _chain=chain,
    )


def _read_rules(rules: Any) -> tuple[pd.Index, Ints]:
    try:
        if isinstance(rules, pd.DataFrame):
            names, rows = list(rules.index), rules.to_numpy().tolist()
        elif isinstance(rules, Mapping):
            names, rows = list(rules), [list(row) for row in rules.values()]
        else:
            names, rows = list(range(len(rules))), [list(row) for row in rules]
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


def _recurrent(classes: pd.Index, moves: Ints) -> Bools:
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


def posterior_premiums(
    *, frequency: float, shape: float, years: int = 7, claims: int = 4
) -> pd.DataFrame:
    """The Bayes premium by years insured and total claims, relative to a newcomer's.

    For the Poisson-gamma portfolio of `bonus_malus` it is
    `(shape + claims) / (shape + years * frequency)`.

    Args:
        frequency: The portfolio's mean claim frequency.
        shape: The shape of the gamma distribution of risk, which is 1 / its variance.
        years: The most years to show.
        claims: The most claims to show.

    Returns:
        A table with one row per number of years and one column per number of claims.

    Examples:
        >>> from glmcred import credibility
        >>> table = credibility.posterior_premiums(frequency=0.1, shape=1.5)
        >>> float(table.loc[5, 0])  # five years without a claim
        0.75
    """
    frequency, shape = positive("frequency", frequency), positive("shape", shape)
    time = pd.RangeIndex(whole("years", years, 0) + 1, name="years")
    count = pd.RangeIndex(whole("claims", claims, 0) + 1, name="claims")
    table = (shape + np.array(count)) / (shape + frequency * np.array(time)[:, None])
    table[0, 1:] = np.nan  # no time to have had a claim
    return pd.DataFrame(table, time, count)
