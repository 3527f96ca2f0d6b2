"""`Tariff.tabulated`: the same tariff as look-up tables alone.

Terms that read the same inputs become one table. The tolerance is shared among the tables that
cannot be exact, so that it holds for a quote that is unlucky in all of them at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, group_sum
from glmcred._messages import counted, is_positive, listing, quietly, warn
from glmcred.errors import DataError, LimitError, ModelError, ModelWarning
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.nodes import column_node
from glmcred.table.table import Table
from glmcred.tariff.adjust import exposure_shares
from glmcred.tariff.averaging import joined
from glmcred.tariff.banding import Span, variation
from glmcred.tariff.basis import recorded_basis
from glmcred.tariff.blocks import TermBlock
from glmcred.tariff.derived import computed, derived_inputs, supplied, with_derived
from glmcred.tariff.entries import as_typed, blank_term, members_of, pruned, with_perils
from glmcred.tariff.flat import is_table
from glmcred.tariff.history import recorded
from glmcred.tariff.inputs import spans_of
from glmcred.tariff.model import Distribution, Model, Part, Range, Term
from glmcred.tariff.scoring import Quotes, Scorer

_TOLERANCES = (1e-5, 0.5)  # Finer needs huge tables; coarser is probably a percentage.
_USED = (0.98, 0.9)
"""The share of its tolerance that a table uses, with one number and with more. The rest is for
what lies between the values that were tried, and for rounding."""
_DIGITS, _ROUNDED_FROM = 6, 5e-4
"""Relativities are rounded to six digits where their share of the tolerance is 100 times that."""


def tabulated(model: Model, table: Table, tolerance: float) -> Model:
    """The tariff as tables, whose rates are within `tolerance` over the ranges of these rows."""
    if not is_positive(tolerance) or not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        raise ModelError(
            f"tolerance is {tolerance!r}; it must be a share from 0.00001 to 0.5, such as 0.005."
        )
    old, derived = _rates(model, table), derived_inputs(model)
    if not (priced := np.isfinite(old)).any():
        Quotes(Scorer(model), table).rates()  # This says why.
        raise DataError("There are no policies to take the columns' ranges from.")
    book = _Policies(model, table, derived)
    new = computed(_member(supplied(model, derived), book, math.log1p(tolerance)), derived)
    moves = np.abs(np.nan_to_num(_rates(new, table), nan=np.inf) - old)[priced]
    worst = float((moves / np.abs(old[priced]).clip(1e-300)).max())
    if worst > tolerance:
        raise ModelError(
            f"No tables were found within the tolerance: one policy's rate moves by {worst:.2%}. "
            "A rate that is not above 0, or a formula that swings sharply, cannot be tabulated."
        )
    terms = [term for member in members_of(new) for term in member.mean.terms]
    rows = sum(len(term.volume) for term in terms)
    text = (
        f"The tariff is put into {counted(len(terms), 'table')} of {counted(rows, 'row')} in all, "
        f"to a tolerance of {100 * tolerance:.4g}%. No policy's rate moves by over {worst:.3%}."
    )
    if book.used:
        ranges = (f"{name} {low:.10g} to {high:.10g}" for name, (low, high) in book.used.items())
        text += f" Beyond these ranges the first or last band applies: {listing(ranges, 30)}."
    for caution in dict.fromkeys(book.cautions):
        warn(caution, ModelWarning)
        text += f" {caution}"
    figures = {"tolerance": tolerance, "largest_move": worst, "tables": len(terms), "rows": rows}
    return recorded(model, new, "tabulate", text, figures)


def _rates(model: Model, table: Table) -> Floats:
    """Each row's rate before any premium rules, whose rounding is no fault of the tables."""

    def bare(member: Model) -> Model:
        return with_perils(replace(member, premium=None, renewal=None), bare)

    with quietly():
        return Quotes(Scorer(bare(model)), table, "nan", "nan", spelling=False).rates()


class _Policies:
    """The policies, with a column for each derived number."""

    def __init__(self, model: Model, table: Table, derived: Mapping[str, str]) -> None:
        self.members, self.derived = members_of(supplied(model, derived)), derived
        readings = {k: v for member in self.members for k, v in member.readings.items()}
        self.table = with_derived(table, derived, readings)
        self._lenient = self.table.read_as(readings, lenient=True)
        self.used: dict[str, tuple[float, float]] = {}
        self.cautions: list[str] = []

    def title(self, column: str) -> str:
        return as_typed(self.derived.get(column, column))

    def span(self, column: str, block: TermBlock) -> Span:
        """A number's range in these rows and in the fit's, out to any edge or edit beyond them."""
        self.table.resolve(column)
        values = numbers(column_node(column), self._lenient)
        if not len(seen := np.unique(values[np.isfinite(values)])):
            raise DataError(f"{self.title(column)} is missing in every row, so it has no range.")
        key = self.derived.get(column, column)
        fitted = [x for member in self.members for x in spans_of(member).get(key, ())]
        whole = all(m.ranges[key].whole for m in self.members if key in m.ranges)
        span = Span(seen[0], seen[-1], whole and not (seen % 1).any(), seen).widened(fitted)
        limits = [x for member in self.members for x in member.limits if x.column == column]
        wider = span.widened(x for each in limits for x in (each.low, each.high) if x is not None)
        span, marks = wider if wider.is_exact else span, block.marks(column)
        if block.is_smooth_in(column):
            self.used.setdefault(self.title(column), (span.low, span.high))
            return span.widened(marks)
        return span.widened(mark + step for mark in marks for step in (-1, 1))


def _member(model: Model, book: _Policies, budget: float) -> Model:
    """A tariff or a peril as tables. `budget` is the most that a rate's logarithm may move."""
    kept, blocks = _blocks(model, book)
    spans = [{column: book.span(column, block) for column in block.columns} for block in blocks]
    # The fewest bands in all come from shares in proportion to the root of each curve's variation.
    needs = [
        {
            column: math.sqrt(variation(span, block.profile(column, spanned)) + 1e-6)
            for column, span in spanned.items()
            if block.is_smooth_in(column) and not span.is_exact
        }
        for block, spanned in zip(blocks, spans, strict=True)
    ]
    total = sum(need for spanned in needs for need in spanned.values())
    below = budget / 2 if total and model.perils else budget * (not total)
    ranges = {k: Range(low=a, high=b, whole=False) for k, (a, b) in spans_of(model).items()}
    plain = not (model.zero or model.scale) and model.link.multiplicative
    new = replace(
        model,
        family=model.family if plain else Distribution(name="tweedie", link="log", parameters={}),
        basis=model.basis if plain else recorded_basis(model),
        mean=kept,
        zero=None,
        scale=None,
        aliasing=[],
        ranges=ranges | model.ranges,
    )
    for block, spanned, need in zip(blocks, spans, needs, strict=True):
        used = _USED[len(spanned) > 1] * (budget - below)
        widths = {column: 2 * used * each / total for column, each in need.items()}
        new = _with_table(new, block, spanned, widths, book)
    return joined(with_perils(pruned(new), lambda peril: _member(peril, book, below)))


def _blocks(model: Model, book: _Policies) -> tuple[Part, list[TermBlock]]:
    """What is tables already, and the rest in blocks that each make one table."""
    family, parts, blocks = model.family.restored(), [model.mean], []
    if model.link.multiplicative and family.proportional and model.zero:
        share = partial(_log_mean, model)
        blocks.append(TermBlock(model, [model.zero], lambda zero: share(np.zeros_like(zero), zero)))
    elif model.zero or not model.link.multiplicative:
        parts = []
        whole = [part for part in (model.mean, model.zero) if part]
        blocks.append(TermBlock(model, whole, partial(_log_mean, model)))
    for term in (term for block in blocks for term in block.terms if term.credibility):
        raise ModelError(
            f"In the {model.family.name} family {term.name} is no plain multiplier of the rate, so "
            "it cannot be tabulated. Use a family with a log link, such as poisson or gamma."
        )
    parts += [model.scale] if model.scale else []
    terms = [piece for part in parts for term in part.terms for piece in _pieces(term)]
    terms = [term for term in terms if not _is_void(term)]
    alone = [Part(intercept=0.0, terms=[term]) for term in terms]
    alone += [Part(intercept=0.0, offsets=[text]) for part in parts for text in part.offsets]
    groups: dict[object, list[Part]] = {}
    for at, part in enumerate(alone):
        apart = part.terms and part.terms[0].credibility
        groups.setdefault(at if apart else TermBlock(model, [part]).axes, []).append(part)
    kept: dict[str, Term] = {}
    for group in groups.values():
        together = [term for part in group for term in part.terms]
        offsets = [offset for part in group for offset in part.offsets]
        if offsets or not all(is_table(model, term) for term in together):
            blocks.append(TermBlock(model, [Part(intercept=0.0, terms=together, offsets=offsets)]))
            continue
        for term in together:
            if term.credibility and term.credibility.parent not in kept:
                term = replace(term, credibility=replace(term.credibility, parent=None))
            name = term.name + " (again)" * (term.name in kept)
            kept[name] = replace(term, name=name)
    intercept = sum(part.intercept for part in parts)
    return Part(intercept=intercept, terms=list(kept.values())), blocks + list(_checks(model, book))


def _is_void(term: Term) -> bool:
    """Whether a term is a curve that shrank to nothing, and that refuses no level."""
    flat = all(c.numbers and not (c.absent or any(c.effects)) for c in term.columns)
    return flat and bool(term.credibility or not term.factors)


def _log_mean(model: Model, mean: Floats, zero: Floats | None = None) -> Floats:
    rates = model.family.restored().mean(mean.flatten(), None if zero is None else zero.flatten())
    return np.log(rates).reshape(mean.shape)


def _pieces(term: Term) -> Iterator[Term]:
    """A multi-level term's relativities, apart from its slopes and the slopes of a new level."""
    slopes = [column for column in term.columns if column.numbers]
    if not (term.credibility and slopes):
        yield term
        return
    if levels := [column for column in term.columns if not column.numbers]:
        yield replace(term, columns=levels, smoothing=None)
    if any(column.absent for column in slopes):
        shared = [replace(c, effects=[c.absent], errors=[None], absent=0.0) for c in slopes]
        yield blank_term(term.name, shared)
    departures = [replace(c, effects=[x - c.absent for x in c.effects], absent=0.0) for c in slopes]
    yield replace(term, columns=departures)


def _checks(model: Model, book: _Policies) -> Iterator[TermBlock]:
    """For each check that the data can estimate a quote, a table of the combinations that pass."""
    for check in model.aliasing:
        block = TermBlock(model, [check.shift], partial(_passing, check.tolerance), sparse=True)
        try:
            if not any(map(block.is_smooth_in, block.columns)):
                block.effects(dict.fromkeys(block.columns, np.zeros(1)))
                yield block
                continue
        except LimitError:
            pass
        book.cautions.append(
            f"The data could not tell {listing(term.name for term in check.shift.terms)} apart. "
            "The tables also price the combinations of them that the tariff refused."
        )


def _passing(tolerance: float, shift: Floats) -> Floats:
    return np.where(np.abs(shift) <= tolerance, 0.0, np.nan)


def _with_table(
    model: Model,
    block: TermBlock,
    spans: Mapping[str, Span],
    widths: Mapping[str, float],
    book: _Policies,
) -> Model:
    """The tariff with a block's table, on a base of its largest cell."""
    titles = [*map(book.title, block.columns), *block.conditions, *(f.name for f in block.factors)]
    name = "estimable " * block.sparse + ":".join(titles)
    taken = {x for term in model.mean.terms for x in (term.name, *term.factors)}
    while name in taken:
        name += " (curve)"
    term, factors = block.table(name, spans, widths)
    effects, mean = np.array(term.columns[0].effects), model.mean
    if not term.factors:
        return replace(model, mean=replace(mean, intercept=mean.intercept + float(effects[0])))
    if block.sparse and len(effects) == math.prod(len(f.levels) for f in block.factors + factors):
        return model
    # The block keeps the factors of the old terms, so a new one may take an old name.
    known = {factor.name: factor for factor in [*model.factors, *factors]}
    alone = Part(intercept=0.0, terms=[term])
    probe = replace(model, factors=list(known.values()), mean=alone, perils=[], limits=[])
    with quietly():
        quotes = Quotes(Scorer(pruned(probe)), book.table, "nan", "nan", spelling=False)
        entries, weight = quotes.entries(term), exposure_shares(quotes, None)
    counts = ~quotes.unpriced & (entries >= 0)
    fitted = model.sources[0].volume if model.sources else len(weight)
    volume = group_sum(entries[counts], weight[counts] * fitted, len(effects))
    base = int(np.argmax(volume))
    level = 0.0 if term.credibility else float(effects[base])
    effects = effects - level
    if sum(widths.values()) / 2 >= _ROUNDED_FROM and not any(s.pins for s in spans.values()):
        effects = np.log([float(f"{value:.{_DIGITS}g}") for value in np.exp(effects)])
    for factor in factors:
        known[factor.name] = replace(
            factor, base=term.levels[term.factors.index(factor.name)][base]
        )
    column = replace(term.columns[0], effects=effects.tolist())
    term = replace(term, columns=[column], volume=volume.tolist(), inferred_volume=True)
    mean = replace(mean, intercept=mean.intercept + level, terms=[*mean.terms, term])
    return replace(model, factors=list(known.values()), mean=mean)
