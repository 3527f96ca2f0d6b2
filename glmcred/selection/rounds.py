"""The search itself: fit every candidate, then add the best interactions in a few rounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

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
from glmcred.linalg.joint_design import WIDE_LEVELS
from glmcred.methods.clustered import with_clusters
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.bars import main_bar
from glmcred.selection.brief import (
    Brief,
    columns_read,
    curve,
    formula_text,
    interaction,
    is_candidate,
    ruled_columns,
    written,
)
from glmcred.selection.inputs import examine, interacting, joined_columns
from glmcred.selection.pairs import PairChoice, logger
from glmcred.selection.record import TOO_LITTLE, Tried
from glmcred.selection.residuals import clusters_in
from glmcred.selection.rough import RoughFit
from glmcred.selection.screening import PairScreen
from glmcred.solvers.penalised.joint import ROUGH_PASSES, JointFit, Stage, retry_with_exact_design
from glmcred.solvers.regression import Regression
from glmcred.solvers.restrictions import Restrictions

_FLEETS = "(the largest clusters)"
_IDLE = 1.0
"""Under this gain a column has no effect alone. It is low, since two like columns share a gain."""


@dataclass(eq=False)
class _Candidate:
    variable: Variable
    term: str
    """As the formula will have it."""
    stays: bool
    blocks: tuple[str, ...]
    """Its names in a rough fit: a curve's missing values have a block of their own."""


@dataclass(eq=False)
class Rounds:
    """`run` gives the formula, and leaves the record in `tried` and `findings`."""

    plan: Plan
    portfolio: Portfolio
    brief: Brief
    tried: dict[str, Tried] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    rough_mains: list[Stage] = field(default_factory=list)
    """The rough fit, if the fit of the formula would begin by making that very one again."""

    def __post_init__(self) -> None:
        options, rows = self.plan.options, self.portfolio.observations
        self.table = table = self.portfolio.table
        self.encoder = self._new_encoder()
        self.builder = SmoothBuilder(self.plan.formula, self.encoder, options.places, rows.cache)
        self.columns = [table.resolve(name) for name in self.plan.formula.columns]
        self.ruled = ruled_columns(options, self.columns)
        self.controlled = {table.resolve(name) for name in options.control}
        self.clusters = clusters_in(self.plan, self.portfolio)
        self._groups: dict[str, RandomTerm] = {}

    def _new_encoder(self) -> Encoder:
        options, rows = self.plan.options, self.portfolio
        merger = Merger(options.merge, options.pool)
        return Encoder(rows.table, rows.observations.weight, rows.count, options.base, merger)

    def run(self) -> str:
        """Search, and return the formula."""
        formula = self.plan.formula
        # The formula that is found is written afresh, so its fit cannot warn of this one's text.
        self.findings += [Finding(text, ModelWarning) for text in formula.doubts]
        for name in self.brief.forbidden:
            self.tried[name] = Tried("column", reason="forbidden")
        offered = (self._candidate(term[0]) for term in formula.terms if is_candidate(term))
        candidates = [candidate for candidate in offered if candidate]
        logger.info("Searching: fitting %s", counted(len(candidates), "candidate"))
        whole = self._formula(candidates, [])
        self.builder.multi_level |= {v.key for spec in whole.random for v in spec.group}
        # An encoder that has met the candidates would make their missing values ordinary terms.
        self.design = build_design(whole, self._new_encoder())
        free = Restrictions.none(len(self.design.kept))
        family, rows = self.plan.options.family, self.portfolio.observations
        regression = Regression(family, rows, self.design.predictor, None, free)
        terms = list(self._random_terms(whole).values())
        self.regression = with_clusters(self.plan, self.portfolio, regression, terms)
        rough = self._fit(whole)
        stage, added = rough.stage, self._interactions(whole, rough, candidates)
        kept = self._conclude(rough, candidates, added)
        if added and kept == candidates and not any(smooth.late for smooth in stage.fit.smooths):
            self.rough_mains.append(stage)
        return self._formula(kept, added).text

    def _interactions(
        self, formula: Formula, rough: RoughFit, candidates: list[_Candidate]
    ) -> list[Variable]:
        if not self.brief.interactions:
            return []
        idle = {
            each.variable.key for each in candidates if rough.gains_by_block(each.blocks)[0] < _IDLE
        }
        choice = PairChoice(dict(self._pairs(formula)), PairScreen(self.builder), rough, idle)
        added = choice.choose(self.brief.interactions)
        self.tried |= choice.tried
        return added

    def _candidate(self, variable: Variable) -> _Candidate | None:
        """The term that a column gets, or None if it is left out at once."""
        name = self.table.resolve(variable.name)
        options, text = self.plan.options, written(variable)
        by_factor = {*options.merge, *options.pool, *options.groups}
        stays = name in self.brief.kept | self.ruled | self.controlled | by_factor
        if self.plan.cluster == (name,) and not stays:
            self.tried[name] = Tried("column", reason="it is the cluster, which quotes do not have")
            return None
        is_number, distinct, suspicion = examine(
            variable, self.builder, self.portfolio, options.family
        )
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
            return _Candidate(variable, text, True, ())
        if not is_number:
            return _Candidate(variable, f"(1 | {text})", stays, (f"(1 | {variable.name})",))
        term = curve(variable, self.brief.smooth).name
        return _Candidate(variable, term, stays, (term, f"is_missing({text})"))

    def _formula(self, candidates: list[_Candidate], added: list[Variable]) -> Formula:
        given = self.plan.formula
        rest = replace(given, terms=tuple(term for term in given.terms if not is_candidate(term)))
        text = formula_text(rest, [own.term for own in candidates], [own.name for own in added])
        return replace(parse_formula(text), offsets=given.offsets)

    def _random_terms(self, formula: Formula) -> dict[str, RandomTerm]:
        specs = () if self.plan.options.method == "pooled" else formula.random
        for spec in specs:
            if spec.name not in self._groups:
                self._groups[spec.name] = build_group(spec, self.encoder).term
        return {spec.name: self._groups[spec.name] for spec in specs}

    def _fit(self, formula: Formula) -> RoughFit:
        smooths = self.builder.smooths(formula, self.design)
        groups, robust = self._random_terms(formula), self.plan.options.variance != "reml"
        regression, clusters = self.regression, self.regression.clusters
        if clusters and (thick := clusters.with_effects(WIDE_LEVELS)):
            # As in the fit, a fleet's own effect lets its rows show how its cars differ.
            regression, groups[_FLEETS] = replace(regression, observations=thick[0]), thick[1]
        terms, factors = list(groups.values()), list(groups)

        def attempt(careful: bool) -> RoughFit:
            blocks = [smooth.penalised for smooth in smooths]
            fit = JointFit(regression, blocks, terms, robust=robust, careful=careful)
            names = [smooth.name for smooth in smooths]
            names += [f"(1 | {factors[at]})" for at in (*fit.design.narrow, *fit.design.wide)]
            return RoughFit(fit.first_stage(ROUGH_PASSES, rough=True), names, self.clusters)

        return retry_with_exact_design(attempt)

    def _pairs(self, formula: Formula) -> Iterator[tuple[str, Variable]]:
        """The interactions that may be tried."""
        inputs = interacting(formula, self.builder)
        read = {variable.key: columns_read(variable, self.table) for variable in inputs}
        taken = joined_columns(formula, self.table)
        alone = self.ruled | self.controlled
        for first, second in combinations(inputs, 2):
            both = read[first.key] | read[second.key]
            term = interaction(first, second, self.brief.smooth)
            if read[first.key] & read[second.key] or any(both <= other for other in taken):
                continue
            if any(pair <= both for pair in self.brief.apart):
                self.tried[term.name] = Tried("interaction", reason="forbidden")
            elif both & alone:
                reason = f"{listing(sorted(both & alone))} is constrained or controlled"
                self.tried[term.name] = Tried("interaction", reason=reason)
            elif self.builder.can_interact(first, second):
                yield term.name, term

    def _conclude(
        self, rough: RoughFit, candidates: list[_Candidate], added: list[Variable]
    ) -> list[_Candidate]:
        """Drop the weakest main effect until all clear their bars, and complete the record."""
        formula = self._formula(candidates, added)
        needed = {
            leaf.key for term in formula.smooths if len(term.leaves) > 1 for leaf in term.leaves
        }
        taken = {name for each in candidates for name in each.blocks} | self.tried.keys()
        taken.add(f"(1 | {_FLEETS})")
        as_written = {
            name: rough.gains_by_block([name])
            for name in rough.names
            if name not in taken and not name.startswith("is_missing(")
        }
        gains = {each: rough.gains_by_block(each.blocks) for each in candidates}
        count, kept = len(candidates) + len(as_written), list(candidates)

        def clears(candidate: _Candidate) -> bool:
            others = [*(gains[each] for each in kept), *as_written.values()]
            rank = sum(gain >= gains[candidate][0] for gain, _ in others) + len(added)
            return gains[candidate][0] > main_bar(min(rank, count), count)

        while optional := [c for c in kept if not (c.stays or c.variable.key in needed)]:
            weakest = min(optional, key=lambda each: gains[each][0])
            if clears(weakest):
                break
            kept.remove(weakest)
            # Of two columns that say the same, the second gains once the first has gone.
            if not all(clears(each) for each in optional if each in kept):
                rough.leave_out(weakest.blocks)
                gains |= {each: rough.gains_by_block(each.blocks) for each in kept}
        mains = {}
        for each in candidates:
            (gain, edf), reason = gains[each], ""
            if each not in kept:
                reason = TOO_LITTLE if gain > 0.05 else "it gains nothing"
            elif not clears(each) and each not in optional:
                reason = "asked for" if each.stays else "part of an interaction"
            kind = "curve" if each.term.startswith("s(") else "factor"
            name = each.blocks[0] if each.blocks else each.term
            mains[name] = Tried(kind, 0, gain, edf, each in kept, reason)
        kinds = {smooth.name: self.builder.smooth(smooth).kind for smooth in formula.smooths}
        for name, (gain, edf) in as_written.items():
            mains[name] = Tried(kinds.get(name, "factor"), 0, gain, edf, True, "as written")
        self.tried = mains | self.tried
        return kept
