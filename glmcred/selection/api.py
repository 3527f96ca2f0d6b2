"""`glmcred.search`."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import quietly, suggestion
from glmcred.errors import ModelError
from glmcred.fitting.api import announce, fit, read_plan, solve
from glmcred.fitting.problem import make_problem
from glmcred.fitting.result import Fit, findings_of, fitted_of
from glmcred.io.data import Data
from glmcred.linalg.threads import one_thread
from glmcred.methods.penalised import joint_method
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.brief import Brief, formula_text, is_candidate, read_brief, written
from glmcred.selection.holding_out import (
    deviance_of,
    flat_plan,
    held_out_rows,
    rates_of,
    subset,
    with_formula,
)
from glmcred.selection.record import SearchRecord
from glmcred.selection.rounds import Rounds, logger


def search(
    formula: str,
    data: Data,
    *,
    force: Sequence[str] = (),
    forbid: Sequence[str] = (),
    interactions: int = 20,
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
        **options: Those of `fit`, such as `family`, `exposure`, `places` and `constraints`. A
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
        hint = suggestion(name, [*known, "force", "forbid", "interactions"])
        raise ModelError(f"search has no option {name!r}.{hint}")
    given = options | {"missing": options.get("missing") or "level"}
    first, header, load = read_plan(formula, data, given)
    brief = read_brief(formula, force, forbid, interactions, header)
    plan = with_formula(first, brief.formula, header)
    joint_method(plan).check(plan)
    # An engine keeps more of each record for a formula with a smooth term, as the result will have.
    curve = [f"s({written(term[0])})" for term in plan.formula.terms if is_candidate(term)][:1]
    portfolio = load(with_formula(plan, " + ".join([brief.formula, *curve]), header))
    result = run_search(plan, portfolio, brief)
    announce(result)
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
    tried, findings = rounds.tried, rounds.findings
    del rounds
    # A fresh fit, and not the search's last, so that the formula alone reproduces the prices.
    result = solve(with_formula(plan, text, portfolio.table), portfolio)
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


def _held_out(plan: Plan, portfolio: Portfolio, brief: Brief) -> pd.DataFrame:
    test = held_out_rows(portfolio, 5) == 0
    train, tested = subset(portfolio, ~test), subset(portfolio, test)
    logger.info("Searching again without a fifth of the rows")
    with quietly():
        whole = run_search(plan, train, brief)
        found = whole.search.tried
        added = found.index[(found.kind == "interaction") & found.kept & (found["round"] > 0)]
        formula = fitted_of(whole).plan.formula
        others = tuple(term for term in formula.smooths if term.name not in added)
        text = formula_text(replace(formula, smooths=others))
        mains = solve(with_formula(plan, text, train.table), train) if len(added) else whole
        flat = solve(flat_plan(plan), train, prices_only=True)
        fits = {"one rate for all": flat, "main effects": mains, "with interactions": whole}
        rates = {name: rates_of(own, tested.table) for name, own in fits.items()}
    family = fitted_of(whole).solution.family
    deviances = pd.Series({name: deviance_of(family, tested, own) for name, own in rates.items()})
    table = pd.DataFrame({"deviance": deviances, "explained": 1 - deviances / deviances.iloc[0]})
    return table.rename_axis("model")
