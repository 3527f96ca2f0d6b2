"""The tables of a comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred.assessment.candidates import SharedRows
from glmcred.assessment.challengers import Challenge
from glmcred.assessment.folds import Folds
from glmcred.assessment.gaps import widest_gaps
from glmcred.assessment.in_turn import hierarchies
from glmcred.assessment.metrics import Loss, gini_index, total_error
from glmcred.assessment.relativities import relativities
from glmcred.assessment.validation import Validated
from glmcred.errors import GlmcredError, ModelError
from glmcred.fitting.result import fitted_of
from glmcred.formula.groups import Group
from glmcred.methods.curves_first import absorbed_terms
from glmcred.portfolio.experience import Priced

_SCORES = ["cv_deviance", "difference", "se", "gini", "actual_over_expected"]


class Difference(NamedTuple):
    difference: float
    se: float
    clear: bool
    """Whether it is beyond the standard errors asked for, usually two."""


class Segment(NamedTuple):
    rows: Bools
    levels: int
    threshold: float


def row_deviances(loss: Loss, rows: SharedRows, tested: Bools, rates: Floats) -> Floats:
    """Each row's held-out deviance; 0 where it only trains."""
    values = np.zeros(len(tested))
    values[tested] = loss.by_row(rows.observed[tested], rows.volume[tested], rates[tested])
    return values


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The models that ran, and how each priced the rows that it had not seen."""

    rows: SharedRows
    folds: Folds
    loss: Loss
    results: Mapping[str, Validated]
    challengers: Mapping[str, Challenge]
    deviances: Mapping[str, Floats]
    """For the fits and the challengers, each row's held-out deviance; 0 where it only trains."""
    features: Sequence[str]
    """The columns that challengers are trained on, and that segments are made of."""
    size: Floats
    """Each row's exposure where the fits have it as an offset, and otherwise 1."""
    only: str | None = None
    """Where one hierarchy is judged alone, its finest tier."""

    def held_out(self, name: str) -> Floats:
        """A fit's or a challenger's rate for each row; NaN for one that only trains."""
        return (self.results.get(name) or self.challengers[name]).held_out

    def priced(self, name: str, rows: Bools) -> Priced:
        """These rows' experience and held-out rates, per unit of exposure."""
        size = self.size[rows]
        observed, rates = self.rows.observed[rows] / size, self.held_out(name)[rows] / size
        return Priced(self.rows.table.take(rows), self.rows.volume[rows] * size, observed, rates)

    @property
    def tested(self) -> Bools:
        return self.folds.codes >= 0

    def paired(self, name: str, against: str, rows: Bools, errors: float = 2) -> Difference:
        """One candidate's deviance less another's, over these rows."""
        own, clusters = self.deviances[name][rows], self.folds.clusters
        gaps = own - self.deviances[against][rows]
        gap, se = float(gaps.sum()), total_error(gaps, None if clusters is None else clusters[rows])
        # Two fits that agree but for the solvers' tolerance can differ by many tiny errors.
        return Difference(gap, se, abs(gap) > errors * se and abs(gap) > 1e-7 * float(own.sum()))

    def scores(self, rows: Bools) -> pd.DataFrame:
        """Each candidate over these rows, with its difference from the best there."""
        totals = {name: float(values[rows].sum()) for name, values in self.deviances.items()}
        best = min(totals, key=totals.__getitem__)
        by_model = {}
        for name in self.deviances:
            held_out = self.priced(name, rows)
            ratio = float(held_out.actual.sum()) / (float(held_out.expected.sum()) or np.nan)
            gini = gini_index(held_out.rate, held_out.volume, held_out.actual)
            by_model[name] = [totals[name], *self.paired(name, best, rows)[:2], gini, ratio]
        return pd.DataFrame.from_dict(by_model, "index", columns=_SCORES).rename_axis("method")

    def differences(self) -> pd.DataFrame:
        pairs = [(*p, *self.paired(*p, self.tested)) for p in permutations(self.deviances, 2)]
        frame = pd.DataFrame(pairs, columns=["method", "against", *Difference._fields])
        return frame.set_index(["method", "against"]).sort_index()

    def by_fold(self) -> pd.DataFrame:
        names, tested = self.folds.names, self.tested
        totals = {
            name: group_sum(self.folds.codes[tested], values[tested], len(names))
            for name, values in self.deviances.items()
        }
        return pd.DataFrame(totals, pd.Index(names, name="fold"))

    @cached_property
    def flat_deviance(self) -> float:
        """The held-out deviance of one rate for all, the mean of each fold's training rows."""
        rows, rates = self.rows, np.zeros(len(self.size))
        for fold in range(len(self.folds.names)):
            training = self.folds.training(fold)
            mean = rows.observed[training] @ rows.volume[training]
            rates[self.folds.codes == fold] = mean / (self.size[training] @ rows.volume[training])
        tested, rates = self.tested, rates * self.size
        try:
            each = self.loss.by_row(rows.observed[tested], rows.volume[tested], rates[tested])
        except ModelError:
            return np.nan
        return float(each.sum())

    def challenges(self, ours: str) -> pd.DataFrame:
        """One of our fits against each challenger."""
        lines = []
        for name in self.challengers:
            shares = (1 - self.deviances[each].sum() / self.flat_deviance for each in (ours, name))
            lines.append((name, ours, *self.paired(ours, name, self.tested), *shares))
        columns = ["challenger", "fit", *Difference._fields, "explained", "challenger_explained"]
        return pd.DataFrame(lines, columns=columns).set_index("challenger")

    def gaps(self, ours: str) -> pd.DataFrame:
        """The segments in which one of our fits and each challenger differ most."""
        lines, our_prices = [], self.priced(ours, self.tested)
        for name in self.challengers:
            other = self.priced(name, self.tested)
            for segment, at in widest_gaps(
                our_prices.table, self.features, our_prices.volume, our_prices.rate, other.rate
            ):
                rows, volume = self.tested, float(our_prices.volume[at].sum())
                rows[np.flatnonzero(rows)[~at]] = False
                rates = (
                    v[at].sum() / volume
                    for v in (our_prices.actual, our_prices.expected, other.expected)
                )
                lines.append((name, segment, volume, *rates, *self.paired(ours, name, rows)))
        columns = ["challenger", "segment", "volume", "actual_rate", "fit_rate", "challenger_rate"]
        return pd.DataFrame(lines, columns=[*columns, *Difference._fields]).set_index(columns[:2])

    @cached_property
    def halves(self) -> dict[tuple[str, str], Segment]:
        """By term and "thin" or "thick": the levels on each side of the median volume."""
        by_term = {}
        for term, codes in self._leaves().items():
            volume = group_sum(codes, self.rows.volume)
            rising = np.sort(volume)
            median = float(rising[np.searchsorted(np.cumsum(rising), volume.sum() / 2)])
            thin = volume < median * (1 - 1e-9)
            for name, levels in (("thin", thin), ("thick", ~thin)):
                if (rows := levels[codes] & self.tested).any():
                    by_term[term, name] = Segment(rows, int(levels.sum()), median)
        return by_term

    def segments(self) -> pd.DataFrame:
        frames = {
            key: self.scores(half.rows).assign(
                levels=half.levels,
                volume=float(self.rows.volume[half.rows].sum()),
                threshold=half.threshold,
            )
            for key, half in self.halves.items()
        }
        names = ["term", "segment", "method"]
        if not frames:
            columns = [*names, *_SCORES, "levels", "volume", "threshold"]
            return pd.DataFrame(columns=columns).set_index(names)
        return pd.concat(frames, names=names[:2])

    def _leaves(self) -> dict[str, Ints]:
        """Each row's level in the finest tier of every hierarchy."""
        finest: dict[str, Group] = {}
        for result in self.results.values():
            problem = fitted_of(result.fits[0]).problem
            for chain in problem.plan.formula.chains if problem.groups else ():
                finest.setdefault(problem.groups[chain[-1]].name, problem.groups[chain[-1]])
        return {
            name: group.term.codes for name, group in finest.items() if self.only in (None, name)
        }

    def in_turn(self) -> tuple[dict[str, CrossValidation], list[str]]:
        """By hierarchy, a contest in which it alone changes; and what could not be run."""
        contests, failures = {}, []
        for lead, random in self.results.items():
            problem = fitted_of(random.fits[0]).problem
            for factor, chain in hierarchies(problem.plan.formula).items():
                results, deviances = {}, {lead: self.deviances[lead]}
                for method in self.results:
                    if (alone := random.in_turn.get((factor, method))) is None:
                        continue
                    try:
                        if isinstance(alone, GlmcredError):
                            raise alone
                        deviances[method] = row_deviances(
                            self.loss, self.rows, self.tested, alone.held_out
                        )
                    except GlmcredError as error:
                        failures.append(f"{method} failed for {factor} alone. {error}")
                        continue
                    results[method] = replace(self.results[method], **alone._asdict())
                if random.in_turn:
                    contests[factor] = replace(
                        self,
                        results=results | {lead: replace(random, in_turn={})},
                        deviances={name: deviances[name] for name in [*results, lead]},
                        only=problem.groups[chain[-1]].name,
                    )
        return contests, failures

    def relativities(self) -> pd.DataFrame:
        tariffs = {name: result.tariff for name, result in self.results.items()}
        table = relativities(tariffs, self.rows.table, self.rows.volume * self.size)
        for name, result in self.results.items():
            absorbed = [term for fit in result.fits for term in absorbed_terms(fitted_of(fit))]
            table.loc[table.index.get_level_values("term").isin(absorbed), name] = np.nan
        return table

    def priced_rows(self, reference: str) -> Bools:
        """Those with a price to measure a change from. A level with no claims has none."""
        unpriced = self.results[reference].unpriced
        return np.ones(len(self.size), dtype=bool) if unpriced is None else ~unpriced

    def prices(self, reference: str) -> pd.DataFrame:
        old, rows = self.results[reference].prices, self.priced_rows(reference)
        # A change is a share of the old price, so it needs one above zero.
        positive = rows.any() and (old[rows] > 0).all()
        rows &= old > 0
        share = self.rows.volume[rows] / (self.rows.volume[rows].sum() or 1.0)
        moves: dict[str, Any] = {}
        for name, result in self.results.items():
            change = result.prices[rows] / old[rows] - 1
            order = np.argsort(change)
            moves[name] = [np.nan] * 5
            if positive:
                low, high = change[order[np.searchsorted(np.cumsum(share[order]), [0.05, 0.95])]]
                moved = [share @ (change < -0.1), share @ (change > 0.1)]
                moves[name] = [share @ np.abs(change), low, high, *moved]
        columns = ["mean_change", "p5", "p95", "down_10", "up_10"]
        return pd.DataFrame.from_dict(moves, "index", columns=columns).rename_axis("method")
