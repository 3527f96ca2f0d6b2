"""A portfolio whose cells are too many to collect, so that it is fitted pass by pass.

Each batch of rows is checked once, by the rules that hold in memory, and is kept where it lies.
"""

from __future__ import annotations

import logging
import operator
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Floats, Ints
from glmcred._batched import (
    InBatch,
    RowArray,
)
from glmcred._lazy import cached_property
from glmcred._messages import listing, quietly, warn_once_each
from glmcred.errors import LimitError
from glmcred.expressions.nodes import column_name
from glmcred.families.base import ExponentialDispersion
from glmcred.families.negative_binomial import NegativeBinomial
from glmcred.families.observations import Observations
from glmcred.formula.encoder import is_factor
from glmcred.io.batches import Batch, Batches, Layout, from_ipc, to_ipc
from glmcred.io.parquet_folder import FolderColumn
from glmcred.io.stores import Keyed, Store
from glmcred.portfolio.plan import Plan, capped, read_variables
from glmcred.portfolio.portfolio import Portfolio, screened
from glmcred.portfolio.screening import Ledger, Roles
from glmcred.table.batched import BatchedTable
from glmcred.table.hashes import key_hashes
from glmcred.table.table import Table
from glmcred.tariff.basis import peril_column

T = TypeVar("T")
logger = logging.getLogger(__name__)

MANY_VALUES = 200_000
"""A number with more values than this in one batch has about as many as the book has rows."""
_BY_ROW = ("places", "rate", "volume", "count")
_FIRST_ROWS = 1_000  # enough to show each column's type, and cheap to send back
DIGITS = 4
"""Significant ones, which leave 9,000 values to each power of ten, and move none by over 0.05%."""


def why_not_in_passes(plan: Plan) -> str | None:
    """What keeps a plan from being fitted pass by pass, if anything does."""
    options, formula, family = plan.options, plan.formula, plan.options.family
    if not isinstance(family, ExponentialDispersion | NegativeBinomial):
        return f"the {family.name} family"
    if options.method == "pooled" or not (formula.random or formula.smooths):
        return None
    if options.method not in (None, "iterative"):
        return f"method={options.method!r}"
    if formula.has_slopes:
        return "random slopes"
    by_iteration = family.link.multiplicative and not formula.smooths
    textbook = options.variance == "moments" or (by_iteration and options.variance != "robust")
    return f"variance={options.variance!r}" if textbook else None


@dataclass(frozen=True, eq=False)
class Kept:
    """The usable rows of one batch."""

    layout: Layout
    schema: Any
    content: Any
    """Their columns, in as few bytes as will hold them."""
    places: Ints
    """Each row's position in the data."""
    turns: int
    """The number of usable rows in the batches before this one."""
    rate: Floats
    volume: Floats
    count: Floats | None
    coded: dict[Any, Any] = field(default_factory=dict)
    """What a problem's terms make of the rows."""
    drawn: Floats | None = None
    """Their `draws`, if they are no longer a run of the book."""

    @cached_property
    def rows(self) -> Any:
        return from_ipc(self.content).cast(self.schema)

    @cached_property
    def table(self) -> Table:
        return self.layout.table(self.rows, pd.Index(self.places.astype(np.int64)))

    def draws(self) -> Floats:
        """The random numbers that these rows would get if the whole book were in memory."""
        if self.drawn is not None:
            return self.drawn
        generator = np.random.Generator(np.random.PCG64(0).advance(int(self.turns)))
        return generator.random(len(self.rate))

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name not in ("rows", "table")}


class BatchPasses:
    """The batches of a portfolio, and a count of the passes over them."""

    def __init__(self, store: Store | None, rows: int, turns: dict[int, int]) -> None:
        """`turns` has the number of usable rows before each batch."""
        self.store, self.rows, self.turns = store, rows, turns
        self.passes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        # A recipe that goes to a worker needs no store, and a pickled fit cannot keep one.
        return BatchPasses, (None, self.rows, {})

    def _store(self) -> Store:
        if self.store is None:
            raise LimitError(
                "This fit was made pass by pass, and its rows were not pickled with it. Its "
                "tariff is whole; for anything else, fit it again."
            )
        return self.store

    def folded(self, work: Callable[[Any], T], join: Callable[[T, T], T]) -> T:
        self.passes += 1
        doing = f"Pass {self.passes} over {self.rows:,} rows"
        result = self._store().folded(partial(_on_batch, work, self.turns), join, doing)
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug("%s sent back %s bytes", doing, len(pickle.dumps(result)))
        return result

    def changed(self, work: Callable[[Kept], tuple[Kept]], doing: str) -> BatchPasses:
        """New batches. Each is the first item of what the work gives, as it is in any store."""
        store = self._store().mapped(partial(_on_batch, work, self.turns), doing)
        return BatchPasses(store, self.rows, self.turns)

    def by_cluster(self, columns: Sequence[str]) -> BatchPasses:
        """The same rows, dealt out so that each batch holds all the rows of some clusters."""
        deal = partial(_on_batch, partial(_pieces, columns, len(self.turns)), self.turns)
        doing = "Gathering each cluster's rows"
        store = self._store().dealt(deal, doing).mapped(_joined_pieces, doing)
        keys, sizes = zip(
            *store.results(lambda key, kept: (key, len(kept[0][0].rate)), doing), strict=True
        )
        return BatchPasses(store, self.rows, _turns(keys, sizes))

    def array(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """An array with an entry for each row, from a function of the batch."""
        return RowArray(self, function, (RowArray(self), *arguments), [self.rows])

    def coded(self, name: str) -> Any:
        return self.array(_coded, name)

    def table(self, like: Table) -> BatchedTable:
        return BatchedTable(like, self.array(operator.attrgetter("table")))

    def observations(self, repeated: bool) -> Observations:
        rate, volume, count = (
            self.array(operator.attrgetter(name)) for name in ("rate", "volume", "count")
        )
        return Observations(rate, volume, count if repeated else None)


def _turns(keys: Sequence[int], sizes: Sequence[int]) -> dict[int, int]:
    return dict(zip(keys, np.cumsum([0, *sizes]).tolist(), strict=False))


def _pieces(columns: Sequence[str], parts: int, batch: Kept) -> Keyed:
    part = (cluster_draws(batch.table, columns) * parts).astype(np.intp).clip(max=parts - 1)
    order, draws = np.argsort(narrow(part), kind="stable"), batch.draws()
    by_part = np.split(order, np.cumsum(np.bincount(part))[:-1])
    rows, arrays = batch.rows, {"drawn": draws} | {name: vars(batch)[name] for name in _BY_ROW}
    return [
        (number, replace(batch, content=to_ipc(rows.take(part_rows)), **_taken(arrays, part_rows)))
        for number, part_rows in enumerate(by_part)
        if len(part_rows)
    ]


def _taken(arrays: dict[str, Any], rows: Ints) -> dict[str, Any]:
    return {name: array[rows] for name, array in arrays.items() if array is not None}


def _joined_pieces(key: int, pieces: list[Kept]) -> tuple[Kept]:
    pieces.sort(key=lambda piece: int(piece.places[0]))
    names = [name for name in (*_BY_ROW, "drawn") if vars(pieces[0])[name] is not None]
    arrays: dict[str, Any] = {
        name: np.concatenate([vars(piece)[name] for piece in pieces]) for name in names
    }
    rows = pa.concat_tables(piece.rows for piece in pieces).unify_dictionaries().combine_chunks()
    return (replace(pieces[0], content=_packed(rows), **arrays),)


def _packed(rows: Any) -> Any:
    return np.frombuffer(to_ipc(_narrowed(rows)), np.uint8)


def _coded(batch: Kept, name: str) -> Any:
    return batch.coded[name]


def _on_batch(work: Callable[[Kept], T], turns: dict[int, int], key: int, kept: list[Any]) -> T:
    with quietly():  # What there is to say of the cells was said when they were checked.
        return work(replace(kept[0][0], turns=turns[key]))


def passes_of(portfolio: Portfolio) -> BatchPasses:
    rate: Any = portfolio.observations.rate
    passes: BatchPasses = rate.source
    return passes


def with_passes(portfolio: Portfolio, plan: Plan, passes: BatchPasses) -> Portfolio:
    """The portfolio on these batches, with its claims capped if the plan says so."""
    observations = passes.observations(portfolio.roles.repeats is not None)
    tables = passes.table(portfolio.table)
    whole = replace(portfolio, observations=observations, count=observations.count, batches=tables)
    return capped(plan, whole)


def with_column(portfolio: Portfolio, plan: Plan, name: str, values: Floats) -> Portfolio:
    """The portfolio with one more column of numbers, whether or not it is batched."""
    if portfolio.batches is None:
        return replace(portfolio, table=portfolio.table.with_column(name, values))
    passes = passes_of(portfolio)

    def added(batch: Kept) -> tuple[Kept]:
        rows, layout = (
            batch.rows.append_column(name, [InBatch(passes, batch)(values)]),
            batch.layout,
        )
        stored = [*layout.stored, FolderColumn(name)] if layout.stored else ()
        layout = replace(layout, names=[*layout.names, name], stored=stored)
        return (replace(batch, layout=layout, schema=rows.schema, content=_packed(rows), coded={}),)

    table = portfolio.table.with_column(name, np.zeros(len(portfolio.table)))
    return with_passes(
        replace(portfolio, table=table), plan, passes.changed(added, "Adding a column")
    )


def kept_batches(
    data: Batches, keep: Callable[[Batch], tuple[Kept, T]], doing: str
) -> tuple[BatchPasses, list[T]]:
    """Keep what is usable of each batch. Also gives whatever else `keep` says of each."""

    def heard_too(batch: Batch) -> Keyed:
        with quietly() as heard:
            kept, said = keep(batch)
        yield batch.first, (kept, len(kept.rate), said, heard)

    store = data.stored(heard_too, doing).kept()
    reports = store.results(lambda key, kept: (key, *kept[0][1:]), doing)
    keys, sizes, said, heard = zip(*reports, strict=True)
    warn_once_each([finding for each in heard for finding in each])
    if any(sizes) and not all(sizes):  # Every kernel may count on some rows.
        store = store.only([key for key, size in zip(keys, sizes, strict=True) if size])
    return BatchPasses(store, sum(sizes), _turns(keys, sizes)), list(said)


def kept_rows(batch: Batch, used: Ints, observations: Observations, **coded: Floats) -> Kept:
    """Some of a batch's rows, whose observations these are."""
    rows = batch.rows if len(used) == len(batch.rows) else batch.rows.take(used)
    content, places = _packed(rows), narrow(batch.first + used)
    rate, volume, count = observations.rate, observations.volume, observations.count
    return Kept(batch.layout, rows.schema, content, places, 0, rate, volume, count, coded)


def first_rows(batch: Batch) -> Table:
    """A few, which show the kinds of the columns and hold no other row in memory."""
    return batch._replace(rows=from_ipc(to_ipc(batch.rows[:_FIRST_ROWS]))).table()


def batched_portfolio(plan: Plan, data: Batches) -> Portfolio:
    """Check the rows batch by batch. The portfolio's `table` holds only the first few."""
    data = data.select([*plan.columns, *peril_column(data.header)])
    head = (first := data.head()).table()
    with quietly():
        roles, rounded = plan.roles.learnt(head), _too_fine(plan, head)
        checking = partial(_checked, plan, roles, read_variables(plan, head), rounded)
    passes, ledgers = kept_batches(data, checking, "Checking the rows")
    ledger = reduce(Ledger.plus, ledgers)
    ledger.settle(drop=plan.options.invalid == "drop", rows=passes.rows)
    passes = passes.by_cluster(plan.cluster) if plan.cluster else passes
    notes = [_rounding_note(rounded)] if rounded else []
    table = first_rows(first)
    observations = Observations(np.zeros(0), np.zeros(0))
    portfolio = Portfolio(
        table, observations, roles, None, ledger.empty, ledger.dropped + notes, summed=True
    )
    return with_passes(portfolio, plan, passes)


def _too_fine(plan: Plan, head: Table) -> list[str]:
    """The columns of too many values, of which a curve or a band would have to know each."""
    formula, names = plan.formula, []
    ordinary = [v for term in formula.terms for v in term if v.kind.is_curve or _by_quantile(v)]
    for variable in [*ordinary, *(leaf for term in formula.smooths for leaf in term.leaves)]:
        name = column_name(variable.expression)
        number = _by_quantile(variable) or not is_factor(variable, head)
        number = bool(name and number and head.kind(name) == "number")
        if name and number and len(pd.unique(head.numbers(name))) > MANY_VALUES:
            names.append(head.resolve(name))
    taken = set(map(head.resolve, plan.roles.columns))
    return [name for name in dict.fromkeys(names) if name not in taken]


def _by_quantile(variable: Any) -> bool:
    return isinstance(variable.kind.cuts(variable), int)


def _rounding_note(names: Sequence[str]) -> str:
    return (
        f"The values of {listing(map(repr, names))} are too many to collect, so the fit takes them "
        f"to {DIGITS} significant digits. Quotes are priced at their own values."
    )


def rounded_values(values: Floats, rule: Callable[[Floats], Floats] = np.round) -> Floats:
    """To `DIGITS` significant digits."""
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(DIGITS - 1 - np.floor(np.log10(np.abs(values))), posinf=0, neginf=0)
        up, down = 10.0 ** shift.clip(0, 300), 10.0 ** (-shift).clip(0)
        return np.asarray(rule((values * up / down).round(8)) * down / up)


def _checked(
    plan: Plan, roles: Roles, needs: tuple[Any, Any], rounded: Sequence[str], batch: Batch
) -> tuple[Kept, Ledger]:
    table, rows = batch.table(), batch.rows
    observations, out, ledger = screened(table, roles, plan.options.family, *needs, drop=None)
    for name in rounded:
        at = table.columns.index(name)
        values = pa.array(rounded_values(table.numbers(name)))
        rows = rows.set_column(at, rows.column_names[at], values)
    used = np.flatnonzero(~out)
    observations = observations.take(used) if out.any() else observations
    return kept_rows(batch._replace(rows=rows), used, observations), ledger


def narrow(codes: Ints) -> Ints:
    """Whole numbers, none negative, in the fewest bytes."""
    return codes.astype(np.min_scalar_type(int(codes.max(initial=0))))


def _narrowed(rows: Any) -> Any:
    for at, column in enumerate(rows.columns):
        whole = pa.types.is_integer(column.type) and len(column) and not column.null_count
        if whole and (values := column.to_numpy()).min() >= 0:
            rows = rows.set_column(at, rows.column_names[at], pa.array(narrow(values)))
    return rows


def cluster_draws(table: Table, columns: Sequence[str]) -> Floats:
    """A number from 0 to 1 that a cluster's rows share. A row with no value has its own."""
    alone = np.any([table.key_codes(name) < 0 for name in columns], axis=0)
    own = pd.util.hash_array(table.row_names.to_numpy())
    return np.asarray(np.where(alone, own, key_hashes(table, columns)) / 2.0**64)
