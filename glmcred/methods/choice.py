"""The methods by name, and the one that a plan gets."""

from __future__ import annotations

from dataclasses import fields

from glmcred._messages import listing, warn
from glmcred.errors import ModelWarning
from glmcred.methods.base import Method
from glmcred.methods.clustered import Clustered
from glmcred.methods.curves_first import smooth_method
from glmcred.methods.fixed import Fixed
from glmcred.methods.iterative import Iterative, TwoStage
from glmcred.methods.laplace import MarginalLikelihood
from glmcred.methods.lmm import LinearMixed
from glmcred.methods.plain import LeftOut, NoLevels
from glmcred.methods.zero_levels import has_zero_levels, refuse_zero_levels
from glmcred.portfolio.options import Options
from glmcred.portfolio.plan import Plan

METHODS: dict[str, Method] = {
    method.name: method
    for method in (LeftOut(), Fixed(), TwoStage(), Iterative(), MarginalLikelihood())
}
"""Those that a user chooses among, from the simplest to the most elaborate."""


def choose_method(plan: Plan) -> Method:
    """The method that will run, once it has accepted the plan."""
    method = _named(plan)
    refuse_zero_levels(plan, method.name)
    method.check(plan)
    return method if plan.options.cluster is None else Clustered(method)


def _named(plan: Plan) -> Method:
    name, link = plan.options.method, plan.options.family.link
    if any(formula.smooths for formula in plan.formulas):
        return smooth_method(plan)
    if has_zero_levels(plan):
        return METHODS.get(name or "laplace", LinearMixed())
    if not plan.formula.random:
        return NoLevels()
    # Under the Gaussian family the iteration and Laplace's approximation are one exact model.
    if name == "lmm" or (link.additive and name in (None, "iterative", "laplace")):
        return LinearMixed()
    if name is None:
        name = "iterative" if link.multiplicative and not plan.formula.has_slopes else "laplace"
    return METHODS[name]


def warn_of_ignored_options(plan: Plan, method: Method) -> None:
    """Name the options that were set, and that the method has no use for."""
    defaults = {field.name: field.default for field in fields(Options)}
    given = {name: getattr(plan.options, name) for name in method.ignored_options(plan)}
    if ignored := [f"{name}={value!r}" for name, value in given.items() if value != defaults[name]]:
        subject = f"method={method.name!r}"
        if method.name == NoLevels.name:
            subject = "a formula with no multi-level factor or smooth term"
        verb = "has" if len(ignored) == 1 else "have"
        warn(f"{listing(ignored)} {verb} no effect with {subject}.", ModelWarning)
