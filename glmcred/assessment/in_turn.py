"""One hierarchy fixed or left out, while the others keep their credibility relativities.

Those come from the random fit to the same training rows, and go into the offset. The ordinary and
smooth terms are fitted again, so they can take up what the hierarchy leaves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from glmcred._arrays import Floats, add_up
from glmcred.fitting.api import solve_problem
from glmcred.fitting.result import Fit, before_control, fitted_of
from glmcred.fitting.rules import Rules
from glmcred.formula.parse import Formula
from glmcred.methods.choice import choose_method
from glmcred.methods.problem import Problem
from glmcred.portfolio.plan import Plan
from glmcred.table.table import Table
from glmcred.tariff.core import scorer_of
from glmcred.tariff.scoring import Quotes


def hierarchies(formula: Formula) -> dict[str, tuple[int, ...]]:
    """By its name, such as "make/model", each hierarchy's places among the random terms."""
    return {
        "/".join(variable.name for variable in formula.random[chain[-1]].group): chain
        for chain in formula.chains
    }


class InTurn:
    """A random fit to a fold's training rows, and the rows that it has not seen."""

    def __init__(self, random: Fit, rules: Rules, held_out: Table) -> None:
        self.random, self.rules, self.held_out = random, rules, held_out
        self._training = _quotes(random, fitted_of(random).portfolio.table)
        self._held_out = _quotes(random, held_out)

    def forecast(self, plan: Plan, chain: Sequence[int]) -> tuple[Fit, Floats]:
        """Refit one hierarchy by the plan's method. The rates have the others, and the fit not."""
        fit = solve_problem(self._problem(plan, chain), self.rules)
        quotes = _quotes(fit, self.held_out)
        parts = quotes.predictors()
        eta = parts["mean"] + self._others(chain, self._held_out)
        with np.errstate(over="ignore"):
            rates = quotes.scorer.family.mean(eta, parts.get("zero"))
            return fit, rates * np.exp(parts.get("scale", 0.0))

    def _problem(self, plan: Plan, chain: Sequence[int]) -> Problem:
        problem = fitted_of(self.random).problem
        specs = tuple(plan.formula.random[at] for at in chain)
        plan = replace(
            plan,
            formula=replace(plan.formula, random=specs, chains=(tuple(range(len(chain))),)),
            # These act on a whole tariff.
            options=replace(plan.options, groups={}, balance=False, loss_ratio=None),
        )
        mean = problem.regression.mean.shifted(self._others(chain, self._training))
        left_out = choose_method(plan).treatment == "left out"
        return replace(
            problem,
            plan=plan,
            groups=[] if left_out else [problem.groups[at] for at in chain],
            regression=replace(problem.regression, mean=mean),
            starts=None,
            curves=None,
        )

    def _others(self, chain: Sequence[int], quotes: Quotes) -> Floats:
        """By row, the effects of the hierarchies other than this one."""
        groups = enumerate(fitted_of(self.random).groups)
        others = [group.name for at, group in groups if at not in chain]
        names = {*others, *(f"{name} (random)" for name in others)}
        effects = []
        for part in quotes.scorer.model.parts.values():
            terms = [term for term in part.terms if term.credibility and term.name in names]
            effects.append(
                quotes.predictor(structs.replace(part, intercept=0.0, terms=terms, offsets=[]))
            )
        return add_up(effects)


def _quotes(fit: Fit, table: Table) -> Quotes:
    return Quotes(scorer_of(before_control(fit)), table, unseen="base", spelling=False)
