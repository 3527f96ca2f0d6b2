"""Sums per cell, where the engine can work out each row's response and volume."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from operator import add

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from glmcred._arrays import Floats, group_sum
from glmcred.engines import rows as limits
from glmcred.engines.engine import Columns, Frame, floats
from glmcred.engines.expressions import finite, number, ratio, translate
from glmcred.engines.keys import Key
from glmcred.engines.quantiles import Bins, engine_edges
from glmcred.engines.rows import Rows
from glmcred.errors import LimitError
from glmcred.families import Gamma, Gaussian, Poisson
from glmcred.families.counts import CountLaw
from glmcred.families.exponential import Exponential
from glmcred.families.observations import WHOLE, Observations
from glmcred.io.batches import check_rows
from glmcred.portfolio.plan import read_variables
from glmcred.portfolio.portfolio import Portfolio
from glmcred.portfolio.screening import Ledger, Needs, Roles, Screen, whole_volume

_MOST_SINGLE_CLAIMS = 2_000_000
"""More would take gigabytes to collect."""
_MEASURES = ("n", "volume", "total", "spread", "rate", "own", "vv", "vt", "tt")


def engine_roles(rows: Rows) -> dict[str, nw.Expr] | None:
    """The response and its volumes as the engine's expressions; None if any cannot be one."""

    def read(written: str) -> nw.Expr | None:
        name = rows.header.resolve(written)
        plain = rows.types[name].is_numeric() or rows.types[name] == nw.Boolean
        return nw.col(f"{rows.whole(name).alias}_finite") if plain else None

    roles, parts = rows.plan.roles, {}
    nodes = {"response": roles.response, "exposure": roles.exposure, "weights": roles.weights}
    for role, node in nodes.items():
        if node is not None:
            if (part := translate(node, read)) is None:
                return None
            parts[role] = part
    return parts if rows.role_names and not roles.repeats else None


class Summing:
    """Under an exponential-dispersion family a cell gives up to two pooled records: its rows with
    no claims, and those with some. Otherwise it gives a repeated record for each rate and volume.
    """

    def __init__(self, rows: Rows, parts: dict[str, nw.Expr]) -> None:
        self.rows, self.engine, self.plan = rows, rows.engine, rows.plan
        self.family = self.plan.options.family
        response, exposure, weights = map(nw.col, ("response", "exposure", "weights"))
        frame = rows.frame.with_columns(exposure=number(1), weights=number(1))
        columns = {f"{k.alias}_finite": finite(k.value) for k in map(rows.whole, rows.role_names)}
        for step in (columns, parts, {role: finite(nw.col(role)) for role in parts}):
            frame = self.engine.worked_out(frame.with_columns(**step), list(step))
        self.frame = frame.with_columns(
            rate=ratio(response, exposure) if "exposure" in parts else response,
            volume=exposure * weights,
            total=response * weights,
            # What a message calls the response of the rows left out.
            stated=response if "exposure" in parts else response * weights,
            every=nw.lit(0, nw.Int32),
        )
        self.given = list(parts)
        self.count = 0
        formula, options = self.plan.formula, self.plan.options
        self.random = bool(formula.smooths or (formula.random and options.method != "pooled"))
        self.single_claims = self.random and options.limits_claims
        """Whether the credibility step wants each claim, to limit the large ones."""
        self.needs = Needs()
        """The terms' needs that some rows fail. Such rows are left out of every later sum."""

    def portfolio(self) -> Portfolio:
        """The checked rows, summed in records."""
        roles, screened = self._screen_roles()
        while True:
            self._find_edges()
            collected = self._cells()
            table, count = self.rows.table(self.rows.keys, collected), floats(collected["n"])
            self._check_count(count.sum(), self.count)
            volume = floats(collected["volume"])
            ledger = replace(screened, dropped=list(screened.dropped))
            screen = Screen(table, count, volume, floats(collected["stated"]), ledger)
            known, self.needs = self.needs, screen.check_terms(*read_variables(self.plan, table))
            # Bands share out the volume of the rows that are kept, and those are known only now.
            if known.columns or not self.needs.columns or not self._banded:
                break
        kept = np.flatnonzero(~screen.out)
        table = table.take(kept) if screen.out.any() else table
        sums = {name: floats(collected[name])[kept] for name in collected if name in _MEASURES}
        observations = self._observations(sums)
        if self.random:
            observations = replace(observations, concentration=_concentration(sums))
        left_out = ledger.empty, ledger.dropped
        return Portfolio(table, observations, roles, None, *left_out, sums["n"], summed=True)

    @property
    def _apart(self) -> dict[str, nw.Expr]:
        """What the rows of one record must share, beside their cell. Nothing, if they pool."""
        rate, volume = nw.col("rate"), nw.col("volume")
        exponential = isinstance(self.family, Exponential)
        if exponential and self.plan.options.cap is None and not self.single_claims:
            return {}
        # Where the family allows it, rows with no claims are all given their mean volume.
        merges = exponential and not isinstance(self.family, Gaussian)
        return {"rate": rate, "own": nw.when(rate != 0).then(volume) if merges else volume}

    def _observations(self, sums: dict[str, Floats]) -> Observations:
        count, volume = sums["n"], sums["volume"]
        if self._apart:
            row_volume = np.where(np.isnan(sums["own"]), volume / count, sums["own"])
            return Observations(sums["rate"], row_volume, count)
        rate, singles = sums["total"] / volume, self._singles()
        self._check_count(singles.rows, count.sum())
        if self.family.link.bounded:
            rate = rate.clip(max=1)
        return Observations(rate, volume, None, sums["spread"], singles)

    def _screen_roles(self) -> tuple[Roles, Ledger]:
        """Judge one row of each kind in memory, and keep in `frame` the kinds that pass."""
        frame = self.engine.worked_out(self.frame.with_columns(kind=self._kind()), ["kind"])
        counted_rows = self.engine.collect(
            frame.group_by("kind").agg(*_sums("volume", "stated")).sort("kind")
        )
        kinds, count, volume = (floats(counted_rows[name]) for name in ("kind", "n", "volume"))
        self.rows.check_any(count)
        keys = [self.rows.whole(name) for name in self.rows.role_names]
        examples = [
            frame.filter(nw.col("kind") == kind).select("kind", *(k.code for k in keys)).head(1)
            for kind in kinds.tolist()
        ]
        shown = self.engine.collect(nw.concat(examples).sort("kind"))
        self._check_count(len(shown["kind"]), len(kinds))
        table = self.rows.table(keys, shown | {"n": pa.chunked_array([count])})
        roles = self.plan.roles.learnt(table, count)
        ledger = Ledger(self.plan.options.invalid == "drop", whole_volume(volume))
        screen = Screen(table, count, volume, floats(counted_rows["stated"]), ledger)
        screen.check_roles(roles, self.family)
        if screen.out.any():
            self.frame = frame.filter(nw.col("kind").is_in(kinds[~screen.out].tolist()))
        self.count = round(count[~screen.out].sum())
        with_claims = count[~screen.out & (floats(counted_rows["stated"]) != 0)].sum()
        if self.single_claims and with_claims > _MOST_SINGLE_CLAIMS:
            self.rows.leave_to_passes()
            self.single_claims = False
        return roles, ledger

    def _kind(self) -> nw.Expr:
        """A number that two rows share only if the checks of the roles treat them alike."""
        tests = [nw.col("rate") > 1] if self.family.link.bounded else []
        law = getattr(self.family, "inner", self.family)
        if isinstance(law, CountLaw) and not isinstance(self.family, Exponential):
            total = nw.col("rate") * nw.col("volume")
            slack = number(WHOLE) + number(1e-14) * total
            tests += [(total - total.round()).abs() > slack, total > number(law.largest)]
        for value in map(nw.col, self.given):
            tests += [value.is_null(), value < 0, value > 0]
        for name in self.rows.role_names:
            value = self.rows.whole(name).value
            tests += [value.is_finite(), ~value.is_nan()]
        flags = (nw.when(t).then(number(2**at)).otherwise(number(0)) for at, t in enumerate(tests))
        return reduce(add, flags)

    @property
    def _banded(self) -> list[Key]:
        return [key for key in self.rows.keys if key.collapsed and key.bands]

    def _find_edges(self) -> None:
        for key in self._banded:
            key.found = engine_edges(finite(key.value), key.bands, partial(self._bins, key))

    def _bins(self, key: Key, bin_: nw.Expr) -> Bins:
        frame = self.frame.with_columns(bin=bin_, value=key.value).filter(~nw.col("bin").is_null())
        ends = [nw.col("value").min().alias("low"), nw.col("value").max().alias("high")]
        found = self._sound(frame, ["bin"], [*_sums("volume"), *ends])
        return _merged(found["bin"], Bins(found["low"], found["high"], found["volume"]))

    def _cells(self) -> Columns:
        try:
            return self._summed()
        except LimitError:
            if not self.single_claims:
                raise
        # The credibility step can do without single claims, and then says that it limited none.
        self.single_claims = False
        return self._summed()

    def _summed(self) -> Columns:
        keys, apart, claimed = self.rows.keys, self._apart, nw.col("rate") != 0
        causes = keys if isinstance(self.family, Exponential) else self.rows.keys_and_roles()
        if self.count > limits.CELLS:
            cells = self.frame.select("every", *(key.code for key in keys), **apart)
            self.rows.check_size(cells, self.frame, causes)
        by = ["every", *(key.alias for key in keys)]
        frame = self.frame.select(
            "every", *(key.code for key in keys), "rate", "volume", "total", "stated"
        )
        volume, total = nw.col("volume"), nw.col("total")
        products = {"vv": volume * volume, "vt": volume * total, "tt": total * total}
        measures = ["volume", "total", "stated", *(products if self.random else ())]
        if apart:
            grouped = frame.with_columns(**apart, **products).group_by(*by, *apart)
            return self.rows.cells(grouped.agg(*_sums(*measures)), self.frame, causes)
        # Squares are taken about the record's own mean, so that nothing cancels. That needs a
        # window, which is slow, but only the rows with claims go through it.
        mean = nw.col("total").sum().over(by) / nw.col("volume").sum().over(by)
        some = frame.filter(claimed).with_columns(residual=nw.col("rate") - mean)
        some = some.with_columns(spread=nw.col("volume") * nw.col("residual") * nw.col("residual"))
        # The products come after the window, which holds every column of its rows in memory.
        some = some.with_columns(**products).group_by(by).agg(*_sums(*measures, "spread"))
        # The other rows are most of the work, and most of their sums are known to be zero.
        needed = [name for name in measures if name in ("volume", "vv")]
        none = frame.filter(~claimed).with_columns(**products).group_by(by).agg(*_sums(*needed))
        zeros = {name: number(0) for name in (*measures, "spread") if name not in needed}
        both = nw.concat([none.with_columns(**zeros).select(*by, "n", *measures, "spread"), some])
        return self.rows.cells(both, self.frame, causes)

    def _singles(self) -> Observations:
        """The rows as the part of the likelihood that is free of the mean needs them.

        Where that part is linear in the log of the volume or the rate, rows that differ only in it
        become one record at its geometric mean, and no claim has to be collected.
        """
        family, rate, volume = type(self.family), nw.col("rate"), nw.col("volume")
        if family is Gaussian:
            groups = self._grouped({}, volume.log())
            return Observations(np.zeros(len(groups["n"])), np.exp(groups["mean"]), groups["n"])
        if family is Gamma:
            groups = self._grouped({"own": volume}, rate.log())
            return Observations(np.exp(groups["mean"]), groups["own"], groups["n"])
        if family is Poisson:
            groups = self._grouped({"claims": nw.col("total")}, volume.log())
            typical = np.exp(groups["mean"])
            return Observations(groups["claims"] / typical, typical, groups["n"])
        claim_volume = nw.when(rate != 0).then(volume)
        groups = self._grouped({"size": rate, "own": claim_volume}, volume)
        return Observations(
            groups["size"],
            np.where(groups["size"] != 0, groups["own"], groups["mean"]),
            groups["n"],
        )

    def _grouped(self, by: dict[str, nw.Expr], averaged: nw.Expr) -> dict[str, Floats]:
        frame = self.frame.with_columns(mean=averaged, **by)
        return self._sound(frame, ["every", *by], [*_sums(), nw.col("mean").mean()])

    def _sound(self, frame: Frame, by: list[str], sums: list[nw.Expr]) -> dict[str, Floats]:
        """Group the rows that meet the terms' needs. A group may come in several parts."""
        names = set(map(self.rows.header.resolve, self.needs.columns))
        keys = [key for key in self.rows.keys if key.name in names]
        coded = frame.with_columns(*(key.code for key in keys)) if keys else frame
        aliases = [key.alias for key in keys]
        collected = self.rows.claims(coded.group_by(*by, *aliases).agg(*sums))
        met = self.needs.met(self.rows.table(keys, collected)) if keys else slice(None)
        return {name: floats(collected[name])[met] for name in collected if name not in aliases}

    def _check_count(self, found: float, expected: float) -> None:
        check_rows(self.engine.name, found, expected)


def _concentration(sums: dict[str, Floats]) -> Floats:
    """How unequal each record's rows are, as `Observations.concentration` has it."""
    volume, total = sums["volume"], sums["total"]
    # With no total, the shares of it are taken to be those of the volume.
    squares = np.array([volume * volume, volume * total, total * total])
    equal = np.tile(sums["vv"] / squares[0], (3, 1))
    products = np.array([sums["vv"], sums["vt"], sums["tt"]])
    return np.asarray(np.divide(products, squares, out=equal, where=squares != 0))


def _merged(numbers: Floats, parts: Bins) -> Bins:
    """Join the parts of each bin."""
    distinct, place = np.unique(numbers, return_inverse=True)
    low, high = np.full(len(distinct), np.inf), np.full(len(distinct), -np.inf)
    np.minimum.at(low, place, parts.low)
    np.maximum.at(high, place, parts.high)
    return Bins(low, high, group_sum(place, parts.volume, len(distinct)))


def _sums(*names: str) -> list[nw.Expr]:
    return [nw.len().alias("n"), *(nw.col(name).sum() for name in names)]
