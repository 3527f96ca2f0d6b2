"""The models in a comparison, and the rows that they all share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from glmcred._arrays import Bools, Floats, group_sum
from glmcred._messages import check_choice, counted, listing, suggestion
from glmcred.assessment.holding_out import at_cost
from glmcred.assessment.single_claims import SingleClaims, single_claims
from glmcred.errors import DataError, ModelError
from glmcred.expressions.evaluate import numbers
from glmcred.fitting.api import solve, solve_problem
from glmcred.fitting.problem import make_problem
from glmcred.fitting.result import Fit, fitted_of
from glmcred.fitting.rules import Rules
from glmcred.formula.parse import parse_formula
from glmcred.methods.choice import METHODS, choose_method
from glmcred.methods.problem import Problem
from glmcred.methods.zero_levels import has_zero_levels
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.options import MethodName, Options, read_options
from glmcred.portfolio.plan import Plan, make_plan, make_portfolio, read_variables
from glmcred.portfolio.portfolio import Portfolio, load_portfolio
from glmcred.table.table import Table

RANDOM_METHODS = ("iterative", "laplace", "two_stage")
"""In order of preference, where the data cannot choose among them."""
_SINGLE_CLAIMS = " For a severity of single claims, pass the result of glmcred.prepare as the data."


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    plans: tuple[Plan, ...]
    """One, or a frequency and a severity. Empty for a method that does not apply."""
    reason: str = ""
    """Why it does not apply."""
    claims: SingleClaims | None = None
    """What the severity is fitted to, if not the rows that the frequency is."""
    searches: Mapping[int, Callable[[Plan, Portfolio], Fit]] = field(default_factory=dict)
    """By the place of its plan, a search to repeat, so that held-out rows choose no term."""
    akin: bool = False
    """Whether it is among candidates that differ only in how they solve the same problem."""
    in_turn: Mapping[str, Plan] = field(default_factory=dict)
    """For the random fit of several hierarchies: by method, the other ways to treat each alone."""

    def fit(self, rows: SharedRows, training: Training | None = None) -> tuple[Fit, ...]:
        """Fit each plan to a fold's training rows, or to all the rows."""
        if training and self.akin:
            return (training.solve(self.plans[0]),)
        tables = [training.table if training else rows.table] * len(self.plans)
        if self.claims is not None:
            chosen = rows.kept.copy()
            chosen[rows.kept] = training.mask if training else True
            tables[1] = self.claims.of(chosen)
        plain = partial(solve, prices_only=training is not None)
        return tuple(
            self.searches.get(at, plain)(plan, make_portfolio(plan, table))
            for at, (plan, table) in enumerate(zip(self.plans, tables, strict=True))
        )

    def at_cost(self) -> Candidate:
        """Without any margin, which is no forecast."""
        return replace(self, plans=tuple(map(at_cost, self.plans)))


@dataclass(frozen=True, eq=False)
class SharedRows:
    """What every candidate is fitted to and judged on."""

    table: Table
    kept: Bools
    """Which of the rows given these are."""
    index: Any
    """The pandas index of the rows given, if they had one."""
    observed: Floats
    """The response per unit of volume, never capped."""
    volume: Floats
    empty: int
    dropped: list[str]


class Training:
    """The rows that one fold trains on."""

    def __init__(self, rows: SharedRows, mask: Bools) -> None:
        self.mask, self.table = mask, rows.table.take(mask)
        self._bound: tuple[Problem, Rules] | None = None

    def solve(self, plan: Plan) -> Fit:
        """Fit one of the plans that are akin. Their design and their start are made only once."""
        left_out = choose_method(plan).treatment == "left out"
        if self._bound is None:
            # The levels are coded too, whichever method comes first.
            options = replace(plan.options, method=None) if left_out else plan.options
            first = replace(plan, options=options)
            problem, rules = make_problem(first, make_portfolio(first, self.table))
            self._bound = replace(problem, prices_only=True, starts={}, curves={}), rules
        problem, rules = self._bound
        groups = [] if left_out else problem.groups
        return solve_problem(replace(problem, plan=plan, groups=groups), rules)

    @property
    def rules(self) -> Rules:
        """Those of the plans that `solve` has fitted."""
        assert self._bound is not None
        return self._bound[1]


def by_method(
    formula: str | Fit, table: Table, methods: Sequence[str] | None, given: dict[str, Any]
) -> tuple[list[Candidate], Table]:
    """One formula under each method, and the table with any role that was given as an array."""
    parsed = parse_formula(formula.formula if isinstance(formula, Fit) else formula)
    if not parsed.random:
        raise ModelError(
            "The formula has no random term, so there is nothing to make fixed, random or left "
            "out. Add one, such as (1 | make), or compare named fits: {'a': fit, 'b': other}."
        )
    # Beside smooth terms laplace would have the iteration's curves, for several times its cost.
    brief = methods is None and bool(parsed.smooths)
    if methods is None:
        methods = [method for method in METHODS if not (brief and method == "laplace")]
    methods = [methods] if isinstance(methods, str) else methods
    for method in methods:
        check_choice("A method", method, METHODS)
    if not len(methods):
        raise ModelError(f"methods is empty; choose among {', '.join(METHODS)}.")
    known = [
        each.name for each in fields(Options) if each.name not in ("method", "offset_tariff")
    ] + ["power"]
    for name in given.keys() - set(known):
        hint = suggestion(name, [*known, "methods", "folds", "fold_by", "time", "seed", "loss"])
        raise ModelError(f"compare has no option {name!r}.{hint}")
    if not isinstance(formula, Fit):
        options, table = read_options(given, table)
    elif given:
        raise ModelError(f"A fit brings its own options, so leave out {listing(given)}.")
    else:
        options = fitted_of(formula).options

    candidates = []
    for method in (method for method in METHODS if method in methods):
        # What belongs to one method must not put another out of the comparison.
        taken = METHODS[method].own_options(replace(options, method=cast(MethodName, method)))
        try:
            plan = make_plan(parsed, taken, table)
            # Smooth terms are costly to lay out, and pooled has those of two_stage.
            shares = bool(parsed.smooths) and not parsed.has_slopes
            akin = choose_method(plan).treatment != "left out" or shares
            candidates.append(Candidate(method, (plan,), akin=akin))
        except ModelError as error:
            candidates.append(Candidate(method, (), str(error)))
    if not any(candidate.plans for candidate in candidates):
        raise ModelError(candidates[0].reason)
    random = [c for c in candidates if c.plans and METHODS[c.name].treatment == "random"]
    if brief and random:
        candidates = [candidate for candidate in candidates if candidate.plans]
    if random and len(parsed.chains) > 1 and not has_zero_levels(random[0].plans[0]):
        lead = min(random, key=lambda candidate: RANDOM_METHODS.index(candidate.name))
        others = {c.name: c.plans[0] for c in candidates if c.plans and c not in random}
        candidates[candidates.index(lead)] = replace(lead, in_turn=others)
    return candidates, table


def by_name(fits: Mapping[str, Any], book: PreparedBook | None) -> list[Candidate]:
    """Each fit's formula and options, to be fitted afresh."""
    candidates = []
    for name, given in fits.items():
        parts = tuple(given) if isinstance(given, tuple | list) else (given,)
        if not 1 <= len(parts) <= 2 or not all(isinstance(part, Fit) for part in parts):
            raise ModelError(
                f"{name!r} must be a fit, a pair of fits (frequency, severity), a regressor or a "
                "column of predictions. A tariff cannot be refitted on each fold: pass its "
                "predictions, or judge it on hold-out data with glmcred.assessment."
            )
        claims = single_claims(book, *parts) if book and len(parts) == 2 else None
        plans = tuple(part.search.plan if part.search else fitted_of(part).plan for part in parts)
        searches = {at: part.search.run for at, part in enumerate(parts) if part.search}
        candidates.append(Candidate(name, plans, claims=claims, searches=searches))
    if not candidates:
        raise ModelError("There are no fits to compare. At least one model must be a glmcred fit.")
    return candidates


def shared_rows(candidates: Sequence[Candidate], table: Table) -> SharedRows:
    """Check every row once. One that any candidate drops as invalid is dropped for all."""
    each = {c.name: _rows(c, table) for c in candidates}
    (first, reference), *others = each.items()
    kept = np.logical_and.reduce([rows.kept for rows in each.values()])
    if not kept.any():
        raise DataError("No row can be used by all the models.")
    observed, volume = (v[kept[reference.kept]] for v in (reference.observed, reference.volume))
    for name, rows in others:
        places = kept[rows.kept]
        if rows.empty != reference.empty or not (
            np.allclose(rows.observed[places], observed, rtol=1e-6, atol=0)
            and np.allclose(rows.volume[places], volume, rtol=1e-6, atol=0)
        ):
            raise ModelError(
                f"{first!r} and {name!r} differ in response or exposure, so their deviances cannot "
                "be compared. To set a frequency against a pure premium, pair it with a severity: "
                "(frequency, severity)."
            )
    dropped = list(dict.fromkeys(text for rows in each.values() for text in rows.dropped))
    shared = table if kept.all() else table.take(kept)
    return SharedRows(shared, kept, table.index, observed, volume, reference.empty, dropped)


def _rows(candidate: Candidate, table: Table) -> SharedRows:
    if any(plan.roles.repeats for plan in candidate.plans):
        raise ModelError(
            "compare cannot take repeats: the rows that one row stands for would all fall in the "
            "same fold, with the same outcome. Repeat the rows themselves first."
        )
    plans = [replace(plan, options=replace(plan.options, cap=None)) for plan in candidate.plans]
    first = make_portfolio(plans[0], table)
    kept, observed, volume = _spread(first, len(table))
    dropped = first.dropped
    if len(plans) == 2:
        plan, claims, single = plans[1], observed * volume, candidate.claims
        try:
            second = make_portfolio(plan, single.table if single else table)
        except DataError as error:
            hint = _SINGLE_CLAIMS * (not single and not plan.roles.exposure)
            raise DataError(f"In the severity of {candidate.name!r}: {error}{hint}") from None
        costed, cost, counts = (
            _summed(second, single, len(table)) if single else _spread(second, len(table))
        )
        if len(odd := np.flatnonzero(kept & costed & ~np.isclose(counts, claims))):
            raise ModelError(
                f"{candidate.name!r} must be (frequency, severity), with the frequency's response "
                f"as the severity's exposure. They differ in {counted(len(odd), 'row')}: "
                f"{table.describe_rows(odd)}.{_SINGLE_CLAIMS * (not single)}"
            )
        # Rows without claims do not train the severity, but it has to price them.
        as_numbers, as_levels = read_variables(plan, table)
        priced = load_portfolio(
            table.take(kept),
            plans[0].roles,
            plans[0].options.family,
            as_numbers=as_numbers,
            as_levels=as_levels,
            drop=plan.options.invalid == "drop",
        )
        kept[kept] = _spread(priced, int(kept.sum()))[0]
        # With no claims a row is left out of the severity as empty, or else as invalid.
        totals = plan.roles.exposure and not single
        amount = np.nan_to_num(numbers(second.roles.response, table)) if totals else 0
        kept &= costed | ((claims == 0) & (amount == 0))
        observed = cost * counts / np.where(kept, volume, 1.0)
        dropped = [*dropped, *second.dropped, *priced.dropped]
    return SharedRows(table, kept, table.index, observed[kept], volume[kept], first.empty, dropped)


def _summed(portfolio: Portfolio, claims: SingleClaims, rows: int) -> tuple[Bools, Floats, Floats]:
    """By policy row: whether it has claims that were all kept, their mean and their number."""
    kept, cost, _ = _spread(portfolio, len(claims.table))
    counts, whole = group_sum(claims.rows, None, rows), group_sum(claims.rows[kept], None, rows)
    return (
        (counts > 0) & (whole == counts),
        group_sum(claims.rows, cost, rows) / counts.clip(1),
        counts,
    )


def _spread(portfolio: Portfolio, rows: int) -> tuple[Bools, Floats, Floats]:
    """Over all the rows given: whether each was kept, its rate and its volume."""
    at = slice(None) if portfolio.kept is None else portfolio.kept
    kept, rate, volume = np.zeros(rows, dtype=bool), np.zeros(rows), np.zeros(rows)
    kept[at], rate[at], volume[at] = (
        True,
        portfolio.observations.rate,
        portfolio.observations.volume,
    )
    return kept, rate, volume
