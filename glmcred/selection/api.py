"""`glmcred.search`."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import Finding, quietly, suggestion
from glmcred.assessment.holding_out import HeldOutRates, deviance_of, portfolio_folds, refits
from glmcred.engines.picking import sampled_portfolio
from glmcred.errors import ModelError, ModelWarning
from glmcred.fitting.api import announce, fit, read_plan, solve, solve_problem
from glmcred.fitting.problem import make_problem
from glmcred.fitting.result import Fit, findings_of, fitted_of
from glmcred.io.data import Data
from glmcred.linalg.threads import one_thread
from glmcred.methods.penalised import joint_method
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.brief import Brief, Shapes, formula_text, is_candidate, read_brief, written
from glmcred.selection.pairs import logger
from glmcred.selection.plans import flat_plan, with_formula
from glmcred.selection.record import HeldOutSearch, SearchRecord
from glmcred.selection.rounds import Rounds

SEARCHED_ROWS = 2_000_000
"""Of a book that is fitted pass by pass, since a search passes over them hundreds of times."""


def search(
    formula: str,
    data: Data,
    *,
    force: Sequence[str] = (),
    forbid: Sequence[str] = (),
    interactions: int = 20,
    shapes: Shapes = "any",
    **options: Any,
) -> Fit:
    """Find a tariff: a curve for each number, credibility for each factor, and the interactions.

    What earns nothing is dropped. The search needs no tuning, and always gives the same result.
    It reports its progress to the logger "glmcred.selection".

    Args:
        formula: Its bare columns are the candidates, as in "claims ~ sex + age + (1 | make)".
            Other terms stay as they are written.
        data: As for `fit`.
        force: What must be in the model: a column, a pair such as "age:power", or any term.
        forbid: What must not: a column, a pair such as "age:sex", or "sex:*" for all its pairs.
        interactions: The most interactions to add.
        shapes: With "smooth", the candidates' curves have no steps or spikes.
        **options: Those of `fit`, such as `family`, `exposure`, `cluster` and `constraints`. A
            missing value is a level unless `missing` says otherwise.

    Returns:
        An ordinary fit. Its `formula`, given to `fit` with the same options, gives the same
        prices, and its `search` is the record of what was tried.

    Examples:
        >>> import glmcred
        >>> import numpy as np
        >>> rng = np.random.default_rng(1)
        >>> book = {"age": rng.integers(18, 80, 20_000), "hue": rng.choice(["A", "B"], 20_000)}
        >>> book["claims"] = rng.poisson(0.1 + 0.3 * (book["age"] < 25))
        >>> glmcred.search("claims ~ age + hue", book, family="poisson").formula
        'claims ~ s(age)'
    """
    known = [name for name in inspect.signature(fit).parameters if name not in ("formula", "data")]
    for name in options.keys() - set(known):
        hint = suggestion(name, [*known, "force", "forbid", "interactions", "shapes"])
        raise ModelError(f"search has no option {name!r}.{hint}")
    given = options | {"missing": options.get("missing") or "level"}
    first, header, load = read_plan(formula, data, given)
    brief = read_brief(formula, force, forbid, interactions, shapes, header)
    plan = with_formula(first, brief.formula, header)
    joint_method(plan).check(plan)
    # An engine keeps more of each record for a formula with a smooth term, as the result will have.
    curve = [f"s({written(term[0])})" for term in plan.formula.terms if is_candidate(term)][:1]
    portfolio = load(with_formula(plan, " + ".join([brief.formula, *curve]), header))
    in_memory = portfolio.batches is None
    result = (run_search if in_memory else _search_a_sample)(plan, portfolio, brief)
    announce(result)
    return result


def _search_a_sample(plan: Plan, portfolio: Portfolio, brief: Brief) -> Fit:
    """Choose the terms on as many rows as memory holds with ease, and fit them to all."""
    sample = sampled_portfolio(plan, portfolio, SEARCHED_ROWS)
    record = run_search(plan, sample, brief).search
    result = solve(with_formula(plan, record.formula, portfolio.table), portfolio)
    result.search = record
    findings_of(result).extend(Finding(text, ModelWarning) for text in record.warnings)
    searched, rows = sample.observations.rows, portfolio.observations.rows
    if searched < rows:
        text = (
            f"The terms were chosen on a random sample of {searched:,} of the {rows:,} rows, and "
            "then fitted to all. The gains and any held-out figures are the sample's, so a weak "
            "term that the whole book would show may be missing."
        )
        findings_of(result).append(Finding(text, ModelWarning))
    return result


def run_search(plan: Plan, portfolio: Portfolio, brief: Brief) -> Fit:
    """Search some rows, and warn of nothing."""
    make_problem(flat_plan(plan), portfolio)  # refuses a response or an offset that fit would
    rounds = Rounds(plan, portfolio, brief)
    try:
        with one_thread():
            text = rounds.run()
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The search's equations are singular. Look for values many orders of magnitude apart, "
            "or a column that gives the response away."
        ) from error
    logger.info("Fitting the chosen model: %s", text)
    tried, findings, rough_mains = rounds.tried, rounds.findings, rounds.rough_mains
    del rounds
    # The very steps of `fit`, so that the formula alone reproduces the prices.
    problem, rules = make_problem(with_formula(plan, text, portfolio.table), portfolio)
    result = solve_problem(replace(problem, rough_mains=rough_mains), rules)
    findings_of(result).extend(findings)
    table = pd.DataFrame(map(asdict, tried.values()), pd.Index(list(tried), name="term"))
    table = table.reindex(columns=["kind", "round", "gain", "edf", "kept", "reason"])
    table = table.astype({"kept": bool}).sort_values(
        ["kept", "gain"], ascending=False, kind="stable"
    )
    warnings = [finding.text for finding in findings]
    result.search = SearchRecord(
        brief.given,
        text,
        table,
        warnings,
        partial(_held_out, plan, portfolio, brief),
        plan,
        partial(run_search, brief=brief),
    )
    return result


def _held_out(plan: Plan, portfolio: Portfolio, brief: Brief) -> HeldOutSearch:
    folds = portfolio_folds(plan, portfolio, 5)
    logger.info("Searching again without a fifth of the rows")
    with quietly():
        fold = next(refits(partial(run_search, brief=brief), plan, portfolio, folds))
        fitted, tried = fitted_of(fold.fit), fold.fit.search.tried
        added = tried.index[(tried.kind == "interaction") & tried.kept & (tried["round"] > 0)]
        formula, train = fitted.plan.formula, fitted.portfolio
        others = tuple(term for term in formula.smooths if term.name not in added)
        mains = with_formula(
            fitted.plan, formula_text(replace(formula, smooths=others)), train.table
        )
        rates = {
            "one rate for all": fold.rates_of(solve(flat_plan(plan), train, prices_only=True)),
            "main effects": fold.rates_of(solve(mains, train, prices_only=True))
            if len(added)
            else fold.rates,
            "with interactions": fold.rates,
        }
    family = fitted.solution.family
    deviances = pd.Series({name: deviance_of(family, fold.test, r) for name, r in rates.items()})
    table = pd.DataFrame({"deviance": deviances, "explained": 1 - deviances / deviances.iloc[0]})
    by_row = np.full(len(folds.codes), np.nan)
    by_row[fold.rows] = fold.rates
    return HeldOutSearch(table.rename_axis("model"), HeldOutRates(by_row, folds.unit))
