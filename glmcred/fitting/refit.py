"""Refitting the other factors around relativities that were set by hand."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from msgspec import structs

from glmcred._arrays import Floats
from glmcred._batched import row_wise
from glmcred._messages import listing, warn
from glmcred._text import Summary
from glmcred.engines.batched import with_column
from glmcred.errors import ModelError
from glmcred.expressions.nodes import column_node, columns_of
from glmcred.families.observations import Observations
from glmcred.fitting.api import solve
from glmcred.fitting.result import Fit, before_control, findings_of, fitted_of
from glmcred.formula.kinds import KINDS
from glmcred.formula.variables import Variable
from glmcred.portfolio.options import TARIFF_OFFSET, MethodName
from glmcred.portfolio.plan import Plan
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.edits import Edits, edited, separately
from glmcred.tariff.entries import pruned
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.naming import term_columns
from glmcred.tariff.scoring import Quotes, Scorer
from glmcred.tariff.storage import revalidated

_HELD = "_held_by_hand"


@dataclass(frozen=True, eq=False)
class Refit:
    """A tariff whose other factors were refitted around some edits, and what the edits cost.

    Attributes:
        tariff: The tariff with the edits, in which the other terms make up for them.
        cost: One row for the fit, each edit alone, all the edits, and the refit. `deviance` is on
            the rows fitted, `cost` is its rise over the fit's, and `scaled` is that divided by the
            dispersion: a cost of about 4 for one relativity is at the edge of chance. `total` is
            the change in the expected total, as a share. A refit estimates the variances of
            multi-level and smooth terms afresh, so where it has those its cost is measured against
            the same refit with no edit.
        held: The terms that were kept as edited, and so were not refitted.
    """

    tariff: Tariff
    cost: pd.DataFrame
    held: list[str]

    def summary(self) -> Summary:
        """Describe the edits and their cost.

        Returns:
            The text.
        """
        formats = dict.fromkeys(self.cost, "{:z,.2f}".format) | {"total": "{:+z.2%}".format}
        table = self.cost.rename_axis(None).to_string(formatters=formats)
        return Summary("\n".join([*self.tariff.notes[-2:], "", table]))


def refit_around(fit: Fit, edits: Edits | Tariff) -> Refit:
    """Hold each edited table as it then stands, and fit the rest again; see `Fit.refit_around`.

    A tariff in place of the edits is the fit's own, after any steps that shape it.
    """
    fitted, old = fitted_of(fit), model_of(fit.tariff)
    new = model_of(edits if isinstance(edits, Tariff) else fit.tariff.edited(edits))
    table, each = (
        fitted.portfolio.rows,
        [] if isinstance(edits, Tariff) else [*separately(old, edits)],
    )
    others = [(m.mean.intercept, m.zero, m.scale, m.perils) for m in (old, new)]
    if others[0] != others[1]:
        raise ModelError(
            "A refit holds terms of the mean, and moves the base rate to suit them. Make an edit "
            "of the base rate, or of a peril, a zero part or a hurdle's levels, on the refitted "
            "tariff."
        )
    changed = [term for term in new.mean.terms if term not in old.mean.terms]
    if not changed:
        raise ModelError("The edits change nothing, so there is nothing to refit around.")
    pinned = [set(term_columns(new, term)) for term in changed]
    held = _held(new, pinned)

    plan, unused = _without(fitted.plan, pinned)
    if plan.formula.random:
        plan = replace(plan, options=replace(plan.options, method=cast(MethodName, fit.method)))
    # The rows are fitted as they were, each in its own year, whatever the tariff controls for.
    whole = model_of(before_control(fit))
    offset = _effects(whole, _held(whole, pinned), table)
    change = _effects(new, held, table) - _effects(old, _held(old, pinned), table)
    if beneath := plan.options.offset_tariff:
        under = model_of(beneath)
        free = [term for term in under.mean.terms if term not in _held(under, pinned)]
        beneath = Tariff(
            pruned(structs.replace(under, mean=structs.replace(under.mean, terms=free)))
        )
        plan = replace(plan, options=replace(plan.options, offset_tariff=beneath))
        table = table.with_column(TARIFF_OFFSET, np.log(beneath.predict(table)))

    def refitted(values: Floats) -> Fit:
        portfolio = replace(fitted.portfolio, table=table) if beneath else fitted.portfolio
        return solve(plan, with_column(portfolio, plan, _HELD, values))

    again = refitted(offset + change)
    # Holding a table as known changes how much the other terms are shrunk, edit or no edit.
    unedited = refitted(offset) if plan.formula.random or plan.formula.smooths else fit
    for finding in findings_of(again):
        if finding.warning and finding.text not in fit.notes:
            warn(finding.text, finding.warning)

    cost = _cost(fit, again, unedited, new, each)
    names = [term.name for term in held]
    text = (
        f"The other terms are refitted, with {listing(names, 20)} held. The edits then cost "
        f"{cost['cost'].iloc[-1]:,.2f} in deviance, against {cost['cost'].iloc[-2]:,.2f} before."
    )
    text += f" These rules on the held terms no longer apply: {listing(unused, 20)}." * bool(unused)
    model = _joined(new, model_of(again.tariff), held)
    figures = {"deviance_cost": float(cost["cost"].iloc[-1])}
    return Refit(Tariff(recorded(new, model, "refit", text, figures)), cost, names)


def _held(model: Model, pinned: list[set[str]]) -> list[Term]:
    """The edited terms, and any that contains one and so could undo it, as area:fuel does area."""
    return [term for term in model.mean.terms if _covers(term_columns(model, term), pinned)]


def _covers(columns: Iterable[str], pinned: list[set[str]]) -> bool:
    own = set(columns)
    return any(each <= own for each in pinned)


@row_wise
def _effects(model: Model, terms: list[Term], table: Table) -> Floats:
    part = Part(intercept=0.0, terms=[structs.replace(term, flagged=[]) for term in terms])
    return Quotes(Scorer(structs.replace(model, mean=part)), table).predictor(part)


def _without(plan: Plan, pinned: list[set[str]]) -> tuple[Plan, list[str]]:
    """The plan with an offset in place of the held terms, and the rules that went with them."""

    def free(variables: Iterable[Variable]) -> bool:
        return not _covers((c for v in variables for c in columns_of(v.expression)), pinned)

    formula, options = plan.formula, plan.options
    kept = [
        at
        for at, spec in enumerate(formula.random)
        if free([*spec.group, *(variable for slope in spec.slopes for variable in slope)])
    ]
    chains = (tuple(kept.index(at) for at in chain if at in kept) for chain in formula.chains)
    formula = replace(
        formula,
        intercept=True,
        terms=tuple(filter(free, formula.terms)),
        smooths=tuple(smooth for smooth in formula.smooths if free(smooth.leaves)),
        random=tuple(formula.random[at] for at in kept),
        chains=tuple(filter(None, chains)),
        offsets=(*formula.offsets, Variable(_HELD, column_node(_HELD), KINDS["offset"])),
    )
    left = {*formula.columns, *(plan.zero.columns if plan.zero else ())}
    gone = [column for column in plan.formula.columns if column not in formula.columns]

    def applies(text: str) -> bool:
        return not any(re.search(rf"(?<![\w\[]){re.escape(column)}(?!\w)", text) for column in gone)

    def remaining(name: str) -> dict[str, object]:
        return {k: v for k, v in getattr(options, name).items() if k in left or applies(k)}

    priors = options.priors
    rules = [*options.constraints, *(priors if isinstance(priors, Mapping) else ())]
    by_column = {name: remaining(name) for name in ("merge", "pool", "groups", "control")}
    options = replace(
        options,
        constraints=list(filter(applies, options.constraints)),
        priors=remaining("priors") or None if isinstance(priors, Mapping) else priors,
        method=options.method if formula.random else None,
        places=options.places if formula.smooths else None,
        **by_column,  # type: ignore[arg-type]
    )
    return replace(plan, formula=formula, options=options), [r for r in rules if not applies(r)]


def _joined(model: Model, refitted: Model, held: list[Term]) -> Model:
    """The refitted tariff with the held terms in place of their offset, in the old order."""
    order = {term.name: at for at, term in enumerate(model.mean.terms)}
    terms = [*refitted.mean.terms, *held]
    mean = Part(
        intercept=refitted.mean.intercept,
        terms=sorted(terms, key=lambda term: order.get(term.name, len(order))),
        offsets=[text for text in refitted.mean.offsets if text != _HELD],
    )
    joined = structs.replace(
        refitted,
        options=model.options,
        mean=mean,
        factors=list({f.name: f for f in (*model.factors, *refitted.factors)}.values()),
        numbers=list({n.name: n for n in (*model.numbers, *refitted.numbers)}.values()),
        profiles=list({p.column: p for p in (*model.profiles, *refitted.profiles)}.values()),
        readings=model.readings,
        aliasing=model.aliasing,
        ranges=model.ranges,
    )
    return revalidated(pruned(joined))


def _cost(
    fit: Fit, again: Fit, unedited: Fit, new: Model, each: list[tuple[str, Edits]]
) -> pd.DataFrame:
    fitted, old = fitted_of(fit), model_of(fit.tariff)
    family, solution, table = fitted.solution.family, fitted.solution, fitted.portfolio.rows
    observations, before = fitted.observations, _effects(old, old.mean.terms, table)

    def measured(eta: Floats, rows: Observations = observations) -> tuple[float, float]:
        total = float(rows.weight @ family.mean(eta, solution.zeta))
        return family.deviance(rows, eta, solution.zeta), total

    def after(model: Model) -> tuple[float, float]:
        return measured(solution.eta + _effects(model, model.mean.terms, table) - before)

    def of_refit(other: Fit) -> tuple[float, float]:
        if not (family.has_zero_part or fitted.scales_outside):
            # Under the first fit's own parameters, such as theta, so that the figures compare.
            return measured(fitted_of(other).solution.eta, fitted_of(other).observations)
        weight = fitted.portfolio.observations.weight
        share = float(weight @ fitted_of(other).rates()) / float(weight @ fitted.rates())
        return other.deviance, share * measured(solution.eta)[1]

    rows = {"the fit": measured(solution.eta)}
    for title, edit in each if len(each) > 1 else ():
        rows[title] = after(edited(old, edit))
    rows["the edits"] = after(new)
    rows["the edits, refitted"] = of_refit(again)
    deviance, total = np.array(list(rows.values())).T
    cost = deviance - deviance[0]
    cost[-1] = deviance[-1] - of_refit(unedited)[0]
    columns = {"deviance": deviance, "cost": cost, "scaled": cost / fit.dispersion}
    return pd.DataFrame(
        columns | {"total": np.round(total / total[0], 7) - 1}, pd.Index(list(rows), name="tariff")
    )
