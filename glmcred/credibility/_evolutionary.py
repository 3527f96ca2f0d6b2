"""Evolutionary credibility: risks that change, so that recent experience counts for more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import check_choice, counted
from glmcred.credibility._experience import Experience, finite_column, read_experience
from glmcred.credibility._kalman import Filtered, Process, RiskPeriods, fading_pvalue, likeliest
from glmcred.credibility._options import finite, non_negative, positive
from glmcred.credibility._record import (
    Rated,
    as_factor,
    as_tariff,
    check_tariff,
    counts_claims,
    joined,
    read_record,
    scatter,
)
from glmcred.credibility._regression import next_period
from glmcred.credibility._reml import require_scatter
from glmcred.credibility.result import Result, report, structure
from glmcred.errors import ConvergenceWarning, DataError, ModelError
from glmcred.io.data import Data, as_table
from glmcred.tariff.core import Tariff


@dataclass(frozen=True, eq=False)
class _History:
    """The experience so far, and how to read more of it."""

    experience: Experience
    clock: Floats
    time: str
    weight: str | None
    tariff: Tariff | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolutionary(Result):
    """`table` holds each group's `weight`, `mean`, `z`, `premium` and `mse`, for time `at`.

    `z` is the total weight on the group's own experience. On a tariff, `mean` and `premium` are
    factors on its rates. `pvalue` tests the fading against a level that never moves, and is None
    if the fading was given.
    """

    collective: float
    within: float
    between: float
    persistence: float
    drift: float
    pvalue: float | None
    at: float
    _history: _History
    _process: Process
    _state: Filtered

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between) | {
            "Persistence per period": None if self.drift else self.persistence,
            "Drift variance per period": self.drift or None,
            "p-value of no fading": self.pvalue,
            f"Premium at {self._history.time}": f"{self.at:.10g}",
        }

    def predict(self, data: Data | None = None, *, at: float | None = None) -> Any:
        """The premium of each group, or of each row of `data`.

        Args:
            data: Rows to price. A group never seen gets the collective. On a tariff they need its
                columns, and get its rate times the group's factor.
            at: The time to price. By default it is each row's own, or else the table's. For a time
                within the history, the group's latest level is used.

        Returns:
            A Series by group, or an array with one premium per row of `data`.
        """
        history, time = self._history, self.at if at is None else finite("at", at)
        if data is None:
            premiums = _forecast(self._state, self._process, slice(None), time)["premium"]
            return pd.Series(premiums, self.table.index, name="premium")
        table = as_table(data)
        times = (
            finite_column(table, history.time) if at is None and table.has(history.time) else time
        )
        positions = self._groups.locate(table)
        forecasts = _forecast(self._state, self._process, positions, times)["premium"]
        premiums = np.where(positions >= 0, forecasts, self.collective)
        return premiums if history.tariff is None else premiums * history.tariff.predict(table)

    def update(self, data: Data) -> "Evolutionary":
        """Add later periods, and price the one after them. The parameters stay as they are.

        Args:
            data: The new rows alone, with the columns of the history.

        Returns:
            The result for the whole history. This one is unchanged.
        """
        old, columns = self._history, self._groups.columns
        notes = list(self.notes)
        if old.tariff is None:
            new = read_experience(data, old.experience.column, old.weight, columns)
            notes += new.notes()
        else:
            new = read_record(old.tariff, data, columns, notes)[0]
        clock, positions = new.numbers(old.time), self._groups.locate(new.source)[new.rows]
        if (again := (positions >= 0) & (clock <= self._state.time[positions])).any():
            raise DataError(
                f"The {old.time!r} of {counted(int(again.sum()), 'row')} is not after its group's "
                f"last: {new.source.describe_rows(new.rows[again])}. Give update the new periods "
                "alone, or estimate afresh from the whole history."
            )
        experience, clock = joined(old.experience, new), np.append(old.clock, clock)
        return _result(
            self.title,
            replace(old, experience=experience, clock=clock),
            self._process._replace(collective=self.collective),
            self.pvalue,
            next_period(clock),
            notes,
        )

    def factor(self) -> Tariff:
        """The premiums over the collective as a rating factor, to save or export with a tariff.

        Returns:
            A tariff to multiply another by. A group that it lacks has a relativity of 1.
        """
        relativities = self.table["premium"].to_numpy() / self.collective
        return as_factor(self._groups, relativities, self.table["z"].to_numpy())


def evolutionary(
    data: Data,
    *,
    group: str | Sequence[str],
    time: str,
    ratio: str | None = None,
    weight: str | None = None,
    tariff: Rated | None = None,
    process: Literal["ar1", "random_walk"] = "ar1",
    collective: float | None = None,
    within: float | Literal["poisson"] | None = None,
    between: float | None = None,
    persistence: float | None = None,
    drift: float | None = None,
    at: float | None = None,
) -> Evolutionary:
    """Credibility for risks that change over time, by the Kalman filter.

    A group's true level starts with variance `between` about the collective, and then moves:

        ar1            level - collective = persistence * (last level - collective) + noise,
                       whose variance stays `between`
        random_walk    level = last level + noise of variance `drift`

    A ratio varies about the level with variance `within / weight`. The premium is the best linear
    forecast of the level. With `persistence=1` or `drift=0` it is Bühlmann-Straub's. Whatever is
    not given is estimated by restricted maximum likelihood. A trend that all groups share is no
    part of the model, and belongs in the tariff or should be taken out of the ratios.

    Args:
        data: A frame or a file's path, with one row or more per group and period.
        group: The column that names the risk, or several that do so together.
        time: The column of the period, as a number. Periods may be missing or uneven.
        ratio: The column of the observed average, if there is no tariff.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        tariff: A fit or a tariff of expected claims, in place of `ratio` and `weight`. The ratio is
            then actual over expected, as in `experience_rating`, and the collective is 1.
        process: Whether a level returns towards the collective, or wanders freely.
        collective: The portfolio's true mean, if it is known.
        within: The within variance, if it is known. "poisson" sets it to the mean frequency, and
            is the default on a tariff of claim counts.
        between: The variance of the levels, if it is known.
        persistence: For "ar1", the correlation of a level with itself one unit of time later.
        drift: For "random_walk", the variance that a level gains per unit of time.
        at: The time to price; by default one step after the last.

    Returns:
        The parameters and each group's premium. `update` adds a period.

    Examples:
        >>> from glmcred import credibility
        >>> book = {"fleet": ["A", "A", "B", "B"], "year": [1, 2, 1, 2], "loss": [12, 8, 8, 12]}
        >>> known = {"collective": 10, "within": 1, "between": 1, "persistence": 0.5}
        >>> fit = credibility.evolutionary(book, ratio="loss", group="fleet", time="year", **known)
        >>> fit.predict().round(2).to_dict()  # the same totals, but B's bad year is the latest
        {'A': 9.67, 'B': 10.33}
    """
    check_choice("process", process, ("ar1", "random_walk"))
    fading, other = ("persistence", "drift") if process == "ar1" else ("drift", "persistence")
    given = {"between": between, "persistence": persistence, "drift": drift}
    if given[other] is not None:
        raise ModelError(f"The {process} process takes {fading}=, and no {other}=.")
    known = {name: non_negative(name, value) for name, value in given.items() if value is not None}
    if known.get("persistence", 1) > 1:
        raise ModelError(f"persistence is {persistence}; it must lie between 0 and 1.")
    if (ratio is None) == (tariff is None) or (ratio is None and weight is not None):
        raise ModelError("Give either ratio= and its weight=, or tariff=.")

    base = None if tariff is None else as_tariff("tariff", tariff)
    if base is None:
        experience = read_experience(data, str(ratio), weight, group)
        notes = experience.notes()
    else:
        notes = []
        experience, totals = read_record(base, data, group, notes)
        check_tariff(base, experience, totals, notes)
        collective = 1.0 if collective is None else collective
        within = "poisson" if within is None and counts_claims(base) else within
    collective = None if collective is None else finite("collective", collective)
    if isinstance(within, str):
        check_choice("within", within, ["poisson"])
        experience.refuse(experience.ratio < 0, "is negative", "A frequency cannot be.")
        within = experience.overall if collective is None else collective
    history = _History(experience, experience.numbers(time), time, weight, base)
    panel = RiskPeriods.of(experience, history.clock)
    if within is None and base is not None and panel.freedom:
        # Single policies' costs are too far from normal for the likelihood to weigh them well.
        cells = pd.MultiIndex.from_arrays([experience.owner, history.clock]).factorize()[0]
        within = scatter(experience, cells)
    if within is not None:
        known["within"] = positive("within", within)
        panel = panel.without_scatter()

    fitted, pvalue = _estimate(history, panel, fading, known, collective, notes)
    at = next_period(history.clock) if at is None else finite("at", at)
    kind = "an AR(1) process" if process == "ar1" else "a random walk"
    title = f"Evolutionary credibility of {experience.column}, by {kind}"
    return _result(title, history, fitted, pvalue, at, notes)


def _estimate(
    history: _History,
    panel: RiskPeriods,
    fading: str,
    known: dict[str, float],
    collective: float | None,
    notes: list[str],
) -> tuple[Process, float | None]:
    """The likeliest process, and the p-value of its fading if that was estimated."""
    experience, centre = history.experience, history.experience.overall
    free = [name for name in ("within", "between") if name not in known]
    if free or collective is None:
        experience.require_groups("Give the collective and the variances.")
    needed = 2 if "within" in known or panel.freedom else 3
    if fading not in known and len(panel.waves) < needed:
        raise DataError(
            f"No group has {needed} periods of {history.time!r}, so the {fading} cannot be "
            f"estimated. Give {fading}=, or use buhlmann_straub."
        )
    within = known.get("within") or experience.within("Give within=.")
    require_scatter(experience, within)
    seen = experience.seen
    noise = within / experience.volume[seen].mean()
    spread = np.average((experience.mean - centre) ** 2, weights=experience.volume)
    guess = max(float(spread) - noise, 0.1 * noise)
    start = Process(**({"within": within, "between": guess} | known), collective=collective)

    process, converged = likeliest(panel, start, free, centre)
    pvalue = None
    if fading not in known:
        step = next_period(history.clock) - history.clock.max()
        first = 0.8 ** (1 / step) if fading == "persistence" else 0.1 * guess / step
        moving, converged = likeliest(
            panel, start._replace(**{fading: first}), [*free, fading], centre
        )
        pvalue = fading_pvalue(panel.filter(moving, centre), panel.filter(process, centre))
        if pvalue < 1:
            process = moving
        else:
            notes.append("The levels show no sign of moving, so all periods count alike.")
    if not converged:
        report(notes, f"The estimates did not converge. Give {fading}=.", ConvergenceWarning)
    if process.between == 0 and process.drift == 0:
        notes.append("The between variance is zero: the groups' experience has no credibility.")
    return process, pvalue


def _forecast(state: Filtered, process: Process, groups: Any, time: Any) -> dict[str, Floats]:
    kept, added = process.carried(np.nan_to_num(np.maximum(time - state.time[groups], 0)))
    z = kept * state.z[groups]
    mse = kept**2 * state.variance[groups] + added + (1 - z) ** 2 * state.collective_mse
    return {"z": z, "premium": kept * state.own[groups] + (1 - z) * state.collective, "mse": mse}


def _result(
    title: str,
    history: _History,
    process: Process,
    pvalue: float | None,
    at: float,
    notes: list[str],
) -> Evolutionary:
    experience = history.experience
    state = RiskPeriods.of(experience, history.clock).filter(process, experience.overall)
    return Evolutionary(
        title=title,
        table=experience.frame(**_forecast(state, process, slice(None), at)),
        notes=notes,
        _groups=experience.groups,
        collective=float(state.collective),
        within=float(process.within),
        between=process.between,
        persistence=process.persistence,
        drift=process.drift,
        pvalue=pvalue,
        at=at,
        _history=history,
        _process=process,
        _state=state,
    )
