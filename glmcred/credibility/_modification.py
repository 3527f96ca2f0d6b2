"""Experience rating: a client's or a fleet's own record, on top of a tariff."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.credibility._experience import Experience
from glmcred.credibility._options import non_negative, positive
from glmcred.credibility._record import (
    Rated,
    as_factor,
    as_tariff,
    between_variance,
    check_tariff,
    counts_claims,
    joined,
    read_record,
    scatter,
)
from glmcred.credibility.result import Result, structure, truncate
from glmcred.io.data import Data, as_table
from glmcred.tariff.core import Tariff


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExperienceRating(Result):
    """`table` holds each group's `actual` and `expected` claims, `z`, `modification` and `mse`."""

    within: float
    between: float
    _tariff: Tariff
    _record: Experience
    _totals: Floats

    def _parameters(self) -> dict[str, object]:
        return structure(None, self.within, self.between)

    def predict(self, data: Data | None = None) -> Any:
        """The modification of each group, or the modified rate of each row of `data`.

        Args:
            data: Quotes, with the tariff's columns and the group's. A new group is not modified.

        Returns:
            A Series of modifications by group, or an array of rates per unit of exposure.
        """
        if data is None:
            return self.table["modification"].copy()
        table = as_table(data)
        modification = self._groups.look_up(table, self.table["modification"], 1.0)
        return self._tariff.predict(table) * modification

    def update(self, data: Data, *, tariff: Rated | None = None) -> "ExperienceRating":
        """Add a later period's claims to the record. The variances stay as they are.

        Args:
            data: The new rows alone. Any that were given before would count twice.
            tariff: The tariff that was in force for them, if it is another.

        Returns:
            The result for the whole history. This one is unchanged.
        """
        base = self._tariff if tariff is None else as_tariff("tariff", tariff)
        notes = list(self.notes)
        new, totals = read_record(base, data, self._groups.columns, notes)
        record, totals = joined(self._record, new), np.hstack([self._totals, totals])
        return _rated(base, record, totals, self.within, self.between, notes)

    def factor(self) -> Tariff:
        """The modifications as a rating factor, to save or export with a tariff.

        Returns:
            A tariff to multiply another by. A group that it lacks has a relativity of 1.
        """
        table = self.table
        return as_factor(self._groups, table["modification"].to_numpy(), table["z"].to_numpy())


def experience_rating(
    tariff: Rated,
    data: Data,
    *,
    group: str | Sequence[str],
    between: float | None = None,
    within: float | None = None,
) -> ExperienceRating:
    """Each client's or fleet's experience modification, from a tariff that is not refitted.

    A group's true rates are the tariff's times a factor of its own, of mean 1 and variance
    `between`. Bühlmann-Straub estimates that factor from the group's actual over expected:

        modification = z * actual / expected + 1 - z,    z = w / (w + within / between).

    For claim counts the weight `w` is the expected number of claims and `within` is 1. The result
    is then the Poisson-gamma Bayes factor, (1 / between + actual) / (1 / between + expected). For
    amounts, each row is weighted by the inverse of the variance that its family gives it. The
    largest claims are limited, as in the default fit, and their excess is spread over all groups.

    Args:
        tariff: A fit or a tariff of expected claims, without loadings.
        data: The history: the tariff's rating columns, response and exposure, and the group.
        group: The column that names the client or fleet, or several that do so together.
        between: The variance of the groups' true factors. It is estimated if left out, which
            takes many groups.
        within: The variance of actual over expected at unit weight. For amounts it is estimated
            if left out. For counts, a value above 1 allows for claims that come in clusters.

    Returns:
        Each group's modification. `update` adds a year, and `predict` prices quotes.

    Examples:
        >>> import glmcred
        >>> book = {"fleet": ["A", "B"], "years": [100, 100], "claims": [5, 15]}
        >>> fit = glmcred.fit("claims ~ 1", book, family="poisson", exposure="years")
        >>> rating = glmcred.credibility.experience_rating(fit, book, group="fleet", between=0.1)
        >>> rating.predict().round(3).to_dict()
        {'A': 0.75, 'B': 1.25}
    """
    base = as_tariff("tariff", tariff)
    notes: list[str] = []
    record, totals = read_record(base, data, group, notes)
    check_tariff(base, record, totals, notes)
    poisson = within is None and counts_claims(base)
    if within is None:
        within = 1.0 if poisson else scatter(record, record.owner)
    within = positive("within", within)
    if between is None:
        record.require_groups("Give between=.")
        estimate = between_variance(record, None if poisson else within)
        between = truncate(estimate, ":".join(record.groups.columns), notes)
    return _rated(base, record, totals, within, non_negative("between", between), notes)


def _rated(
    tariff: Tariff,
    record: Experience,
    totals: Floats,
    within: float,
    between: float,
    notes: list[str],
) -> ExperienceRating:
    z = record.volume * between / (record.volume * between + within)
    columns = {
        "actual": record.total(totals[0]),
        "expected": record.total(totals[1]),
        "z": z,
        "modification": z * record.mean + 1 - z,
        "mse": (1 - z) * between,
    }
    return ExperienceRating(
        title=f"Experience rating of {record.column}",
        table=pd.DataFrame(columns, record.groups.index),
        notes=notes,
        _groups=record.groups,
        within=within,
        between=between,
        _tariff=tariff,
        _record=record,
        _totals=totals,
    )
