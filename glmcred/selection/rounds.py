"""The search itself: fit every candidate, then add the best interactions in a few rounds."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from glmcred._messages import Finding, counted, listing
from glmcred.errors import DataWarning, ModelWarning
from glmcred.fitting.merging import Merger
from glmcred.formula.design import build_design
from glmcred.formula.encoder import Encoder
from glmcred.formula.groups import build_group
from glmcred.formula.parse import Formula, parse_formula
from glmcred.formula.smooths.build import SmoothBuilder
from glmcred.formula.variables import Variable
from glmcred.linalg.effects import RandomTerm
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.brief import (
    Brief,
    columns_read,
    formula_text,
    interaction,
    is_candidate,
    ruled_columns,
    written,
)
from glmcred.selection.inputs import examine, interacting, joined_columns
from glmcred.selection.screening import Gain, PairScreen, Residuals
from glmcred.solvers.penalised import JointFit, Stage, with_care
from glmcred.solvers.regression import Regression
from glmcred.solvers.restrictions import Restrictions

logger = logging.getLogger("glmcred.selection")

_ROUNDS = 3
_PER_ROUND = 8
_LEAST_MAIN = 0.1
"""A candidate that adds less log-likelihood than this earns nothing."""


@dataclass
class Tried:
    """What became of one term."""

    kind: str
    round: int = 0
    gain: float = np.nan
    edf: float = np.nan
    kept: bool = False
    reason: str = ""


@dataclass(eq=False)
class _Candidate:
    variable: Variable
    term: str
    """As the formula will have it."""
    stays: bool


class _Rough(NamedTuple):
    """A rough fit, and the names of its blocks."""

    stage: Stage
    names: list[str]

    def residuals(self) -> Residuals:
        passes = self.stage.passes
        response, dispersion = passes.response, passes.dispersion
        slope, weight = response.slopes(passes.eta).slope, response.weights(passes.eta)
        return Residuals(slope / dispersion, weight / dispersion, response.unit)

    def earnings(self) -> dict[str, tuple[float, float]]:
        """Each block's gain and degrees of freedom."""
        spans, posterior, found = self.stage.fit.design.spans, self.stage.posterior, {}
        learnt = posterior.dense_learnt()
        for name, span in zip(self.names, spans, strict=False):
            found[name] = posterior.gain(np.arange(span.start, span.stop)), learnt[span].sum()
        for position, name in enumerate(self.names[len(spans) :]):
            found[name] = posterior.wide_gain(position), posterior.wide_learnt(position).sum()
        return found


@dataclass(eq=False)
class Rounds:
    """`run` gives the formula, and leaves the record in `tried` and `findings`."""

    plan: Plan
    portfolio: Portfolio
    brief: Brief
    tried: dict[str, Tried] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        options, rows = self.plan.options, self.portfolio.observations
        merger = Merger(options.merge, options.pool)
        self.table = table = self.portfolio.table
        self.encoder = Encoder(table, rows.weight, self.portfolio.count, options.base, merger)
        self.builder = SmoothBuilder(self.plan.formula, self.encoder, options.places, rows.cache)
        self.columns = [table.resolve(name) for name in self.plan.formula.columns]
        self.ruled = ruled_columns(options, self.columns)
        self.controlled = {table.resolve(name) for name in options.control}
        self._groups: dict[str, RandomTerm] = {}

    def run(self) -> str:
        """Search, and return the formula."""
        formula = self.plan.formula
        # The formula that is found is written afresh, so its fit cannot warn of this one's text.
        self.findings += [Finding(text, ModelWarning) for text in formula.doubts]
        for name in self.brief.forbidden:
            self.tried[name] = Tried("column", reason="forbidden")
        found = (self._candidate(term[0]) for term in formula.terms if is_candidate(term))
        candidates = [candidate for candidate in found if candidate]
        logger.info("Searching: fitting %s", counted(len(candidates), "candidate"))
        whole = self._formula(candidates, [])
        self.builder.multi_level |= {v.key for spec in whole.random for v in spec.group}
        design = build_design(whole, self.encoder)
        free = Restrictions.none(len(design.kept))
        family, rows = self.plan.options.family, self.portfolio.observations
        self.design, self.regression = (
            design,
            Regression(family, rows, design.predictor, None, free),
        )
        stage = self._fit(whole, None, {})
        added: list[Variable] = []
        pairs, screen = dict(self._pairs(whole)), PairScreen(self.builder)
        # The more pairs are tried, the more the best of them gains by chance.
        least = max(2.0, float(np.log(max(len(pairs), 1))) - 1.5)
        for number in range(1, _ROUNDS + 1):
            room = min(self.brief.interactions - len(added), _PER_ROUND)
            chosen = self._best(screen, pairs, stage, number, least, room) if room else {}
            if not chosen:
                break
            logger.info("Round %d: trying %s", number, listing(chosen, _PER_ROUND))
            added += [pairs.pop(name) for name in chosen]
            stage = self._fit(self._formula(candidates, added), stage, chosen)
            variances, owner = stage.stage.posterior.variances, stage.stage.fit.shrinkage.owner
            alive = {stage.names[at] for at in owner[variances > 0]}
            for term in [term for term in added if term.name not in alive]:
                self.tried[term.name].reason = "other terms explain it, once fitted together"
                added.remove(term)
        return self._conclude(stage, candidates, added)

    def _candidate(self, variable: Variable) -> _Candidate | None:
        """The term that a column gets, or None if it is left out at once."""
        name = self.table.resolve(variable.name)
        options, text = self.plan.options, written(variable)
        by_factor = {*options.merge, *options.pool, *options.groups}
        stays = name in self.brief.kept | self.ruled | self.controlled | by_factor
        is_number, distinct, suspicion = examine(variable, self.builder, self.portfolio)
        if distinct < 2:
            self.tried[name] = Tried("column", reason="it is constant")
            return None
        if suspicion and suspicion.unusable and not stays:
            self.tried[name] = Tried("column", reason="it" + suspicion.text.removeprefix(name))
            advice = f"It is left out; to try it all the same, pass force=[{name!r}]."
            self.findings.append(Finding(f"{suspicion.text}. {advice}", DataWarning))
            return None
        if suspicion:
            advice = "Check that it is known when a policy is quoted."
            self.findings.append(Finding(f"{suspicion.text}. {advice}", DataWarning))
        if name in self.controlled or (name in self.ruled and not is_number):
            return _Candidate(variable, text, True)
        return _Candidate(variable, f"s({text})" if is_number else f"(1 | {text})", stays)

    def _formula(self, candidates: list[_Candidate], added: list[Variable]) -> Formula:
        given = self.plan.formula
        rest = replace(given, terms=tuple(term for term in given.terms if not is_candidate(term)))
        text = formula_text(rest, [own.term for own in candidates], [own.name for own in added])
        return replace(parse_formula(text), offsets=given.offsets)

    def _fit(self, formula: Formula, last: _Rough | None, new: dict[str, Gain]) -> _Rough:
        """A rough fit, started from the last one."""
        smooths = self.builder.smooths(formula, self.design)
        specs = () if self.plan.options.method == "pooled" else formula.random
        for spec in specs:
            if spec.name not in self._groups:
                self._groups[spec.name] = build_group(spec, self.encoder).term
        terms, robust = [self._groups[s.name] for s in specs], self.plan.options.variance != "reml"

        def attempt(careful: bool) -> _Rough:
            blocks = [smooth.penalised for smooth in smooths]
            fit = JointFit(self.regression, blocks, terms, robust=robust, careful=careful)
            names = [smooth.name for smooth in smooths]
            names += [f"(1 | {specs[at].name})" for at in (*fit.design.narrow, *fit.design.wide)]
            guesses = [gain.variance for gain in new.values()]
            stage = fit.first_stage(12, rough=True, earlier=last and last.stage, guesses=guesses)
            return _Rough(stage, names)

        return with_care(attempt)

    def _pairs(self, formula: Formula) -> Iterator[tuple[str, Variable]]:
        """The interactions that may be tried."""
        inputs = interacting(formula, self.builder)
        read = {variable.key: columns_read(variable, self.table) for variable in inputs}
        taken = joined_columns(formula, self.table)
        alone = self.ruled | self.controlled
        for first, second in combinations(inputs, 2):
            both, term = read[first.key] | read[second.key], interaction(first, second)
            if read[first.key] & read[second.key] or any(both <= other for other in taken):
                continue
            if any(pair <= both for pair in self.brief.apart):
                self.tried[term.name] = Tried("interaction", reason="forbidden")
            elif both & alone:
                reason = f"{listing(sorted(both & alone))} is constrained or controlled"
                self.tried[term.name] = Tried("interaction", reason=reason)
            elif self.builder.can_interact(first, second):
                yield term.name, term

    def _best(
        self,
        screen: PairScreen,
        pairs: dict[str, Variable],
        stage: _Rough,
        number: int,
        least: float,
        room: int,
    ) -> dict[str, Gain]:
        logger.info("Round %d: screening %s", number, counted(len(pairs), "pair"))
        residuals = stage.residuals()
        gains = {
            name: screen.pair(term.inputs[0], term.inputs[1], residuals)
            for name, term in pairs.items()
        }
        ranked = sorted(gains, key=lambda name: -round(gains[name].gain, 6))
        for name, gain in gains.items():
            reason = (
                "the limit on interactions was reached" if gain.gain > least else "gains too little"
            )
            self.tried[name] = Tried("interaction", number, gain.gain, gain.edf, False, reason)
        return {name: gains[name] for name in ranked[:room] if gains[name].gain > least}

    def _conclude(self, stage: _Rough, candidates: list[_Candidate], added: list[Variable]) -> str:
        earnings, formula = stage.earnings(), self._formula(candidates, added)
        needed = {
            leaf.key for term in formula.smooths if len(term.leaves) > 1 for leaf in term.leaves
        }
        own, kept = {}, []
        for candidate in candidates:
            name = candidate.variable.name
            term = f"(1 | {name})" if candidate.term.startswith("(") else candidate.term
            gain, edf = earnings.get(term, (np.nan, np.nan))
            gain += earnings.get(f"is_missing({written(candidate.variable)})", (0.0,))[0]
            reason = "" if gain > _LEAST_MAIN else "it gains nothing"
            if reason and (candidate.stays or candidate.variable.key in needed):
                reason = "asked for" if candidate.stays else "part of an interaction"
            stays = reason != "it gains nothing"
            own[term] = Tried(
                "curve" if term.startswith("s(") else "factor", 0, gain, edf, stays, reason
            )
            kept += [candidate] * stays
        kinds = {smooth.name: self.builder.smooth(smooth).kind for smooth in formula.smooths}
        for name, (gain, edf) in earnings.items():
            if name in {term.name for term in added}:
                self.tried[name] = replace(
                    self.tried[name], gain=gain, edf=edf, kept=True, reason=""
                )
            elif name not in own and name not in self.tried and not name.startswith("is_missing("):
                own[name] = Tried(kinds.get(name, "factor"), 0, gain, edf, True, "as written")
        self.tried = own | self.tried
        return self._formula(kept, added).text
