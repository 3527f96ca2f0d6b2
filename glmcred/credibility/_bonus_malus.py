"""Bonus-malus scales for a Poisson-gamma portfolio, with or without a tariff."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmcred._arrays import Floats
from glmcred._messages import check_choice, listing
from glmcred.credibility._chain import Chain, Risks, read_rules, recurrent_classes
from glmcred.credibility._experience import finite_column, read_table, refuse
from glmcred.credibility._options import array, non_negative, positive, whole
from glmcred.credibility._record import (
    Rated,
    as_tariff,
    between_variance,
    check_annual,
    counts_claims,
    read_record,
)
from glmcred.credibility.result import Report, report
from glmcred.errors import DataError, ModelError, TariffError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import column_node, columns_of, parse_expression
from glmcred.io.data import Data, as_table
from glmcred.table.table import Table, label
from glmcred.tariff.core import Tariff, model_of

ByClass = Mapping[Any, float] | ArrayLike
"""A number for each class: by its name, or in the order of the rules."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BonusMalus(Report):
    """`table` holds each class's long-run `share` of the portfolio, `relativity` and `premium`.

    On a tariff it also holds `frequency`, the tariff's mean frequency in the class. `off_balance`
    is the factor on the tariff that keeps the premiums equal to the claims. It is below 1 where
    the policies that the tariff finds dear also gather in the dear classes.
    """

    frequency: float
    shape: float
    off_balance: float
    _chain: Chain
    _risks: Risks
    _base: Tariff | str | None
    _entry: int | None
    _lapse: Floats

    def _parameters(self) -> dict[str, Any]:
        return {
            "Mean frequency": self.frequency,
            "Gamma shape": self.shape,
            "Off-balance": None if self._base is None else self.off_balance,
            "Loimaranta efficiency at the mean": self.efficiency(),
        }

    def _one(self, frequency: float | None) -> Floats:
        return np.array([self.frequency if frequency is None else positive("frequency", frequency)])

    def transition(self, frequency: float | None = None) -> pd.DataFrame:
        """One policyholder's chances of moving between the classes in a year.

        Args:
            frequency: The policyholder's true claim frequency; by default the portfolio's mean.

        Returns:
            The probability of moving from each row's class to each column's.
        """
        classes = self.table.index
        matrix = self._chain.transition(self._one(frequency))[0]
        return pd.DataFrame(matrix, classes.rename("from"), classes.rename("to"))

    def stationary(self, frequency: float | None = None) -> pd.Series:
        """Where one policyholder who never leaves is found in the long run.

        Args:
            frequency: The policyholder's true claim frequency; by default the portfolio's mean.

        Returns:
            The probability of each class.
        """
        shares = self._chain.stationary(self._one(frequency))[0]
        return pd.Series(shares, self.table.index, name="share")

    def efficiency(
        self, frequency: float | None = None, *, relativities: ByClass | None = None
    ) -> float:
        """Loimaranta's efficiency: how closely the long-run premium follows the true frequency.

        Args:
            frequency: The policyholder's true claim frequency; by default the portfolio's mean.
            relativities: Another scale to judge, in place of the table's.

        Returns:
            d log(long-run mean premium) / d log(frequency), which ideally is 1.
        """
        scale = np.nan_to_num(self._scale(relativities))
        return float(self._chain.elasticity(self._one(frequency), scale)[0])

    def by_year(
        self,
        years: int = 30,
        *,
        new_business: float | None = None,
        relativities: ByClass | None = None,
    ) -> pd.DataFrame:
        """How the portfolio spreads over the classes, from a start with all in the entry class.

        Args:
            years: How many years to follow it for.
            new_business: Each year's newcomers, as a share of the previous year's policies. By
                default they replace the lapses.
            relativities: Another scale to follow, in place of the table's.

        Returns:
            One row per year: the `share` of each class, the number of `policies` for each one at
            the start, and their mean `relativity`. As that falls, so does the premium income.
        """
        if self._entry is None:
            raise ModelError("by_year needs the class that policies start in: give entry=.")
        if new_business is not None:
            new_business = non_negative("new_business", new_business)
        moves = (1 - self._lapse)[:, None] * self._chain.transition(self._risks.frequency)
        newcomers = np.outer(self._risks.moments[0], np.arange(len(self.table)) == self._entry)
        held, counts = newcomers, [newcomers.sum(axis=0)]
        for _ in range(whole("years", years, 0)):
            joining = (
                counts[-1] @ self._lapse if new_business is None else new_business * held.sum()
            )
            held = (held[:, None, :] @ moves)[:, 0] + joining * newcomers
            counts.append(held.sum(axis=0))
        frame = pd.DataFrame(counts, pd.RangeIndex(len(counts), name="year"), self.table.index)
        policies = frame.sum(axis=1)
        shares = frame.div(policies, axis=0)
        mean = (shares * self._scale(relativities)).where(shares > 0, 0).sum(axis=1, skipna=False)
        totals = {"policies": policies.to_frame(""), "relativity": mean.to_frame("")}
        return pd.concat({"share": shares} | totals, axis=1)

    def factor(self, column: str = "class") -> Tariff:
        """The scale as a rating factor: `tariff * scale.factor("bm")` charges both.

        Args:
            column: The column in which quotes will carry their class.

        Returns:
            A tariff of the relativities, whose base rate is the off-balance.
        """
        relativities = self.table["relativity"]
        if len(empty := relativities.index[~(relativities > 0)]):
            raise ModelError(
                f"Class {listing(empty)} has no positive relativity. Give entry= and lapse=, so "
                'that every class has policies, or use scale="monotone".'
            )
        try:  # As bands, the class 5+ also takes a quote of 7.
            return Tariff.from_tables(self.off_balance, {column: relativities.to_dict()})
        except TariffError:
            return Tariff.from_tables(self.off_balance, {f"C({column})": relativities.to_dict()})

    def predict(self, data: Data | None = None, *, group: str = "class") -> Any:
        """The expected frequency of each class, or of each row of `data`.

        Args:
            data: Rows to price. On a tariff, each gets its own annual rate times its class's
                relativity and the off-balance.
            group: Their column of classes.

        Returns:
            A Series by class, or an array with one frequency per row of `data`.
        """
        if data is None:
            return self.table["premium"].copy()
        table = as_table(data)
        codes, levels = table.labels(group)
        known = dict(zip(map(label, self.table.index), self.table["relativity"], strict=True))
        scale = np.array([*(known.get(level, np.nan) for level in levels), np.nan])[codes]
        refuse(table, group, np.isnan(scale), "is not a class with a long-run premium")
        rates = self.frequency if self._base is None else _rates(self._base, table)
        return rates * scale * self.off_balance

    def _scale(self, relativities: ByClass | None) -> Floats:
        if relativities is None:
            return np.asarray(self.table["relativity"])
        scale = _by_class("relativities", relativities, self.table.index)
        if (scale <= 0).any():
            raise ModelError("relativities must hold a positive number for each class.")
        return scale


def bonus_malus(
    rules: Mapping[Any, Sequence[Any]] | Sequence[Sequence[int]] | pd.DataFrame,
    *,
    frequency: float | str | Rated,
    shape: float | None = None,
    data: Data | None = None,
    weight: str | None = None,
    group: str | Sequence[str] | None = None,
    entry: str | int | None = None,
    lapse: float | ByClass = 0.0,
    scale: Literal["optimal", "linear", "monotone"] = "optimal",
) -> BonusMalus:
    """The long-run behaviour of a bonus-malus scale, and its optimal relativities.

    A policyholder's claims are Poisson with mean λΘ. The tariff knows λ. It does not know Θ, which
    is fixed for life, and gamma with mean 1. With π the long-run distribution over the classes,

        share = E π(λΘ),    relativity = E[Θ π(λΘ)] / share.

    This is Norberg's scale, which minimises the mean squared difference of Θ and the relativity.
    With one λ for all, it charges again for whatever a tariff already prices. Given the tariff, it
    charges for Θ alone (Pitrebois, Denuit and Walhin), and is milder.

    Args:
        rules: For each class, next year's class after 0, 1, 2, ... claims; the last entry also
            serves for more. A dict, a frame indexed by class, or a list for classes 0, 1, ...
        frequency: λ: one number for all; a fit or tariff of claim counts, without the class among
            its factors; or the column of `data` that holds each tariff cell's frequency.
        shape: The gamma's shape, which is 1 / the variance of Θ. With a tariff and its claims in
            `data` it may be left out, and is then estimated.
        data: The portfolio, or the table of tariff cells.
        weight: The column of each row's volume: by default the tariff's exposure, or else 1.
        group: For estimating `shape`, the column that names a policyholder who has several rows.
        entry: The class that new policies start in.
        lapse: The share of policies that leave each year, overall or by class. Newcomers replace
            them, so with lapses the long run is that of a book with policies of every age.
        scale: "linear" for the nearest scale with equal steps from each class to the next, and
            "monotone" for the nearest that never turns back. Both follow the order of `rules`.

    Returns:
        The scale. `by_year` follows the portfolio, and `factor` makes it part of a tariff.

    Examples:
        >>> from glmcred import credibility
        >>> rules = {"bonus": ["bonus", "malus"], "malus": ["bonus", "malus"]}
        >>> scale = credibility.bonus_malus(rules, frequency=0.1, shape=1)
        >>> scale.table["relativity"].round(3).to_dict()
        {'bonus': 0.909, 'malus': 1.909}
    """
    check_choice("scale", scale, ("optimal", "linear", "monotone"))
    classes, moves = read_rules(rules)
    chain = Chain(moves, recurrent_classes(classes, moves))
    start, leaving = _turnover(classes, chain, entry, lapse)
    notes: list[str] = []
    base = None
    if isinstance(frequency, str | Tariff) or hasattr(frequency, "tariff"):
        base = frequency if isinstance(frequency, str) else as_tariff("frequency", frequency)
        if data is None:
            raise ModelError("A tariff or a column of frequencies needs its portfolio, as data=.")
        table = read_table(data)
        rates, volume = _portfolio(base, table, weight)
        notes += table.notes
        if isinstance(base, Tariff):
            check_annual(base, notes)
            shape = _estimated_shape(base, table, group) if shape is None else shape
    elif data is not None or weight is not None:
        raise ModelError("data goes with a tariff or a column as frequency, and not with a number.")
    else:
        rates, volume = np.array([positive("frequency", frequency)]), np.ones(1)
    if shape is None:
        raise ModelError("Give shape=. It can be estimated only from a tariff and its claims.")

    risks = Risks.of(rates, volume, positive("shape", shape))
    if start is not None and leaving.any():
        moments = risks.moments @ chain.in_force(risks.frequency, start, leaving)
    else:
        moments = risks.moments @ chain.stationary(risks.frequency)
    share, theta, tariff, claims = moments / moments[0].sum()
    held = np.where(share > 0, share, np.nan)
    relativity = _shaped(theta / held, share, scale)
    if len(empty := classes[np.isnan(relativity)]):
        notes.append(
            f"In the long run nobody is in class {listing(empty)}, which so has no relativity."
        )
    if len(free := classes[relativity <= 0]):
        report(notes, f'The line falls below zero in class {listing(free)}. Try scale="monotone".')

    mean = float(np.average(rates, weights=volume))
    columns = {"share": share, "relativity": relativity, "premium": mean * relativity}
    off_balance = 1.0
    if base is not None:
        off_balance = float(claims.sum() / np.nansum(tariff * relativity))
        columns |= {"premium": tariff / held * relativity * off_balance, "frequency": tariff / held}
    return BonusMalus(
        title=f"Bonus-malus scale with {scale} relativities" + ", on a tariff" * (base is not None),
        table=pd.DataFrame(columns, classes),
        notes=notes,
        frequency=mean,
        shape=float(shape),
        off_balance=off_balance,
        _chain=chain,
        _risks=risks,
        _base=base,
        _entry=start,
        _lapse=leaving,
    )


def _by_class(option: str, given: Any, classes: pd.Index) -> Floats:
    if isinstance(given, Mapping | pd.Series):
        named = {label(name): value for name, value in given.items()}
        if absent := [name for name in classes if label(name) not in named]:
            raise ModelError(f"{option} has no value for class {listing(absent)}.")
        given = [named[label(name)] for name in classes]
    values = array(option, given)
    if len(values) != len(classes):
        raise ModelError(f"{option} must hold a number for each of the {len(classes)} classes.")
    return values


def _turnover(classes: pd.Index, chain: Chain, entry: Any, lapse: Any) -> tuple[int | None, Floats]:
    """The position of the entry class, and each class's lapse rate."""
    uniform = not isinstance(lapse, Mapping) and np.ndim(lapse) == 0
    rates = _by_class("lapse", [lapse] * len(classes) if uniform else lapse, classes)
    if ((rates < 0) | (rates >= 1)).any():
        raise ModelError("lapse must be a share from 0 to below 1, as 0.1 for 10% a year.")
    if rates.any() and not rates[chain.recurrent].all():
        raise ModelError(
            "lapse must be above 0 in every class that policies return to, or in none."
        )
    if entry is None:
        if rates.any():
            raise ModelError("lapse needs entry=, the class that new policies start in.")
        return None, rates
    names = [label(name) for name in classes]
    check_choice("entry", label(entry), names)
    return names.index(label(entry)), rates


def _rates(base: Tariff | str, table: Table) -> Floats:
    if isinstance(base, Tariff):
        return base.predict(table)
    rates = finite_column(table, base)
    refuse(table, base, rates <= 0, "is not a positive frequency")
    return rates


def _portfolio(base: Tariff | str, table: Table, weight: str | None) -> tuple[Floats, Floats]:
    """The frequency and the volume of each row that has any."""
    volume: Floats = np.ones(len(table))
    if isinstance(base, Tariff):
        stored = model_of(base)
        if stored.sources and not counts_claims(base):
            raise ModelError(
                f"frequency must be a tariff of claim counts, and not a {stored.family.name} one."
            )
        repeats = stored.options.get("repeats")
        texts = [stored.exposure, stored.weights, repeats and ast.unparse(column_node(repeats))]
        for text in filter(None, texts if weight is None else ()):
            volume = volume * _exposure(text, table)
    if weight is not None:
        volume = finite_column(table, weight)
        refuse(table, weight, volume < 0, "is negative")
    if not volume.any():
        raise DataError("No row of the portfolio has any exposure.")
    return _rates(base, table.take(np.flatnonzero(volume))), volume[volume > 0]


def _exposure(text: str, table: Table) -> Floats:
    """The tariff's own measure of volume; or 1 for each row, if these rows are only quotes."""
    node = parse_expression(text)
    if not all(map(table.has, columns_of(node))):
        return np.ones(len(table))
    volume = numbers(node, table)
    refuse(table, text, ~(volume >= 0), "is missing or negative")
    return volume


def _estimated_shape(tariff: Tariff, table: Table, group: str | Sequence[str] | None) -> float:
    """From how much more the policyholders' claims vary than Poisson counts would."""
    if group is None:
        group, table = "_row", table.with_column("_row", np.arange(len(table)))
    record = read_record(tariff, table, group, [])[0]
    record.require_groups("Give shape=.")
    level = record.overall
    variance = between_variance(record, None)
    if variance <= 0:
        raise DataError(
            "Given the tariff, the claims vary no more than Poisson counts do, so a scale has "
            "nothing to find. Give group=, if a policyholder has several rows, or shape=."
        )
    return level**2 / variance


def _shaped(relativity: Floats, share: Floats, scale: str) -> Floats:
    """The linear or monotone scale nearest to the optimal one, in least squares by share."""
    from scipy.optimize import isotonic_regression

    steps, held = np.arange(len(share)), share > 0
    if scale == "optimal":
        return relativity
    if held.sum() < 2:
        return np.full(len(share), relativity[held][0])
    line = np.polyfit(steps[held], relativity[held], 1, w=np.sqrt(share[held]))
    if scale == "linear":
        return np.asarray(np.polyval(line, steps))
    ordered = isotonic_regression(relativity[held], weights=share[held], increasing=line[0] >= 0)
    return np.asarray(np.interp(steps, steps[held], ordered.x))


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
