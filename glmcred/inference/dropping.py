"""A test of each whole term, by the method that suits the fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import fdtrc

from glmcred._arrays import Floats
from glmcred._messages import listing, warn
from glmcred.errors import ConvergenceWarning, ModelError, ModelWarning
from glmcred.expressions.syntax import column_name
from glmcred.families import Tweedie
from glmcred.fitting.api import solve
from glmcred.fitting.result import Fit, fitted_of, with_fitted
from glmcred.formula.design import Design, build_design
from glmcred.formula.parse import Formula, FormulaTerm, term_name
from glmcred.inference.nesting import gap_between
from glmcred.inference.ratio import check_unrestricted
from glmcred.inference.result import ratio_pvalue
from glmcred.methods.base import Method
from glmcred.methods.clustered import Clustered, clusters_of
from glmcred.methods.curves_first import CurvesFirst
from glmcred.methods.iterative import ByCredibility, Iterative
from glmcred.methods.laplace import MarginalLikelihood
from glmcred.methods.penalised import JointIteration
from glmcred.methods.problem import Problem
from glmcred.methods.tails import tail_of
from glmcred.portfolio.options import MethodName
from glmcred.portfolio.plan import Plan

T = TypeVar("T")


class _Row(NamedTuple):
    df: int
    statistic: float
    pvalue: float
    test: str


_ALIASED = _Row(0, np.nan, np.nan, "none: aliased")


def drop_one(fit: Fit) -> pd.DataFrame:
    """Test each term that can be left out.

    A term inside an interaction is not tested, nor is a random intercept that has slopes. The
    linear mixed model is refitted by maximum likelihood for this. A "laplace" fit to claims
    heavier-tailed than its family is tested through the iteration, which they do not mislead.

    Args:
        fit: A result of `glmcred.fit`, without constraints or priors.

    Returns:
        One row per term, with its `df`, `statistic` and `pvalue`, and the `test` used.
    """
    check_unrestricted(fit)
    fitted_of(fit).need_dispersion("a test")
    rows = _tests(fit)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _Row._fields)
    return table.astype({"df": int, "statistic": float, "pvalue": float})


def _tests(fit: Fit) -> dict[str, _Row]:
    fitted = fitted_of(fit)
    method = fitted.method
    if isinstance(method, Clustered):
        rows = _tests(with_fitted(fit, method.inner_fit(fitted)))
        return rows | _by_wald(fit) if clusters_of(fitted) else rows
    if isinstance(method, CurvesFirst) and method.treatment == "fixed":
        return _by_credibility(fit, method) | _of_fixed_levels(fit)
    if isinstance(method, ByCredibility | JointIteration | CurvesFirst):
        return _by_credibility(fit, method)
    return _despite_tail(fit) or _by_refitting(fit)


def _despite_tail(fit: Fit) -> dict[str, _Row]:
    """The iteration's tests, where a heavy tail would have the likelihood reject a true null.

    That takes less of a tail than a wrong price does, so the fit itself may not have warned.
    """
    fitted = fitted_of(fit)
    tail = tail_of(fitted) if fit.loglik_kind == "marginal" else None
    if not (tail and tail.exceeds(1.5) and fit.family.link.multiplicative):
        return {}
    plan = replace(
        fitted.plan, options=replace(fitted.options, method="iterative", variance="robust")
    )
    try:
        robust = solve(plan, fitted.portfolio)
    except ModelError:
        warn(
            "The claims are heavier-tailed than the family, so these p-values are too small. Cap "
            "the claims (cap), or test a model that method='iterative' can fit.",
            ModelWarning,
        )
        return {}
    rows = _by_credibility(robust, Iterative())
    return {name: row._replace(test=f"{row.test}, by the iteration") for name, row in rows.items()}


def _by_refitting(fit: Fit) -> dict[str, _Row]:
    plan, family = fitted_of(fit).plan, fitted_of(fit).solution.family
    if isinstance(family, Tweedie) and fit.loglik_kind == "exact":
        # The F test, like the standard errors, takes the variance function as known.
        held = plan.options.family.fixing({"power": family.power})  # type: ignore[attr-defined]
        plan = replace(plan, options=replace(plan.options, family=held))
    elif fit.loglik_kind == "restricted":
        plan = replace(plan, options=replace(plan.options, variance="ml"))
    whole = fit if plan is fitted_of(fit).plan else _refitted(fit, plan)
    rows, failed = {}, []
    for name, reduced in (*_without_ordinary(fit, plan), *_without_random(fit, plan)):
        smaller = _refitted(fit, reduced)
        rows[name] = _compare(smaller, whole)
        if not (fitted_of(smaller).solution.converged and fitted_of(whole).solution.converged):
            failed.append(name)
    if failed:
        warn(
            f"A fit has not converged, so the test of {listing(failed)} may be wrong.",
            ConvergenceWarning,
        )
    return rows


def _compare(smaller: Fit, whole: Fit) -> _Row:
    df, boundaries = gap_between(smaller, whole)
    if df <= 0:
        return _ALIASED
    regression = fitted_of(whole).problem.regression
    quasi = regression.glm(regression.family) and "dispersion" in regression.family.free
    if quasi and (whole.loglik_kind == "exact" or whole.method == "fixed"):
        statistic = max(smaller.deviance - whole.deviance, 0.0) / df / whole.dispersion
        return _Row(df, statistic, float(fdtrc(df, whole.nobs - whole.edf, statistic)), "F")
    statistic = max(2 * (whole.loglik - smaller.loglik), 0.0)
    test = "likelihood ratio, boundary" if boundaries else "likelihood ratio"
    return _Row(df, statistic, ratio_pvalue(statistic, df, boundary=boundaries > 0), test)


def _by_credibility(fit: Fit, method: Method) -> dict[str, _Row]:
    if not fitted_of(fit).solution.converged:
        warn("The fit has not converged, so the tests may be wrong.", ConvergenceWarning)
    return _by_wald(fit) | _of_variances(fit, method)


def _by_wald(fit: Fit) -> dict[str, _Row]:
    """The ordinary terms' tests."""
    problem, solution = fitted_of(fit).problem, fitted_of(fit).solution
    coefficients = np.append(solution.coefficients, solution.zero_coefficients)
    covariance, width = fitted_of(fit).covariance, len(solution.coefficients)
    rows = {}
    for name, reduced in _without_ordinary(fit, problem.plan):
        if reduced.zero is problem.plan.zero:
            span, formula, design = slice(width), reduced.formula, problem.design
        else:
            assert reduced.zero and problem.zero_design
            span, formula, design = slice(width, None), reduced.zero, problem.zero_design
        contrasts = _contrasts(build_design(formula, problem.encoder), design)
        values, df = contrasts @ coefficients[span], len(contrasts)
        if not df or contrasts[:, np.isnan(np.diag(covariance)[span])].any():
            rows[name] = _ALIASED
            continue
        spread = contrasts @ np.nan_to_num(covariance[span, span]) @ contrasts.T
        statistic = float(values @ np.linalg.solve(spread, values))
        pvalue = ratio_pvalue(statistic, df, boundary=False)
        rows[name] = _Row(df, statistic, pvalue, "Wald, adjusted")
    return rows


def _of_variances(fit: Fit, method: Method) -> dict[str, _Row]:
    fitted, test = fitted_of(fit), "likelihood ratio of last sweep, boundary"
    names = [_random_name(fitted.problem, group.name) for group in fitted.groups]
    names, test_rows = [smooth.name for smooth in fitted.problem.smooths] + names, []
    if isinstance(method, CurvesFirst) and isinstance(method.inner, MarginalLikelihood):
        method = JointIteration()  # With no credibility step, the curves' model tests the factors.
    if isinstance(method, JointIteration):
        test_rows = [_Row(*each, test) for each in method.term_tests(fitted)]
    if isinstance(method, CurvesFirst):
        test_rows = [_Row(*each, test) for each in method.smooth_tests(fitted)]
        fitted, method = method.inner_fit(fitted), method.inner
    if isinstance(method, ByCredibility):
        test_rows += [
            _Row(1, statistic, ratio_pvalue(statistic, 1, boundary=True), test)
            for statistic in method.variance_statistics(fitted)
        ]
    return dict(zip(names, test_rows, strict=method.treatment != "fixed"))


def _of_fixed_levels(fit: Fit) -> dict[str, _Row]:
    """Beside smooth terms, which are fitted again without each factor."""
    plans = _without_random(fit, fitted_of(fit).plan)
    return {name: _compare(_refitted(fit, plan), fit) for name, plan in plans}


def _contrasts(smaller: Design, whole: Design) -> Floats:
    """The functions of the coefficients that are zero where the smaller design is enough."""
    names, kept = ([design.names[at] for at in design.kept] for design in (whole, smaller))
    if set(kept) <= set(names):
        return whole.contract(np.eye(len(whole.names))[whole.kept[~np.isin(names, kept)]])
    # Leaving the term out has recoded another, or brought an aliased column back.
    design, ones = whole.predictor.design, np.ones(whole.predictor.design.rows)
    within = np.linalg.solve(design.sandwich(ones), design.cross(ones, smaller.predictor.design))
    scaled = within * design.extent[:, None] / smaller.predictor.design.extent
    return np.asarray(linalg.svd(scaled)[0][:, len(kept) :].T * design.extent)


def _refitted(fit: Fit, plan: Plan) -> Fit:
    return solve(_pruned(fit, plan), fitted_of(fit).portfolio)


def _pruned(fit: Fit, plan: Plan) -> Plan:
    """The plan under the fit's own method, without the options that name a factor it lacks."""
    variables = [variable for formula in plan.formulas for variable in formula.variables]
    names = {name for v in variables for name in (v.name, column_name(v.expression))}

    def remaining(by_factor: Mapping[str, T]) -> dict[str, T]:
        return {name: value for name, value in by_factor.items() if name in names}

    options = plan.options
    options = replace(options, merge=remaining(options.merge), pool=remaining(options.pool))
    if any(formula.random for formula in plan.formulas):
        options = replace(options, method=cast(MethodName, fit.method))
    return replace(plan, options=options)


def _outermost(
    terms: tuple[FormulaTerm, ...],
) -> Iterator[tuple[FormulaTerm, tuple[FormulaTerm, ...]]]:
    """Each term that no other contains, with the others."""
    keys = [{variable.key for variable in term} for term in terms]
    for at, term in enumerate(terms):
        if not any(keys[at] < other for other in keys):
            yield term, terms[:at] + terms[at + 1 :]


def _without_terms(formula: Formula) -> Iterator[tuple[str, Formula]]:
    for term, others in _outermost(formula.terms):
        if others or formula.intercept:
            yield term_name(term), replace(formula, terms=others)


def _without_ordinary(fit: Fit, plan: Plan) -> Iterator[tuple[str, Plan]]:
    for name, formula in _without_terms(plan.formula):
        yield name, replace(plan, formula=formula)
    if plan.zero and fitted_of(fit).solution.family.has_zero_part:
        for name, zero in _without_terms(plan.zero):
            yield f"zero: {name}", replace(plan, zero=zero)


def _without_random(fit: Fit, plan: Plan) -> Iterator[tuple[str, Plan]]:
    fitted = fitted_of(fit)
    names = [_random_name(fitted.problem, group.variance_names[0]) for group in fitted.groups]
    leaves_only = fitted.method.treatment == "fixed"
    for name, formula in _without_tiers(plan.formula, names, leaves_only):
        yield name, replace(plan, formula=formula)
    if plan.zero:
        of_zero_part = names[len(plan.formula.random) :]
        for name, zero in _without_tiers(plan.zero, of_zero_part, leaves_only, "zero: "):
            yield name, replace(plan, zero=zero)


def _without_tiers(
    formula: Formula, names: list[str], leaves_only: bool, prefix: str = ""
) -> Iterator[tuple[str, Formula]]:
    """The formula without each random slope or tier. `names` has those of the tiers fitted."""
    leaves = {chain[-1] for chain in formula.chains}
    for index, (spec, name) in enumerate(zip(formula.random, names, strict=False)):
        before, after = formula.random[:index], formula.random[index + 1 :]
        if spec.intercept + len(spec.slopes) > 1:
            for slope, others in _outermost(spec.slopes):
                random = (*before, replace(spec, slopes=others), *after)
                yield f"{prefix}{spec.name}[{term_name(slope)}]", replace(formula, random=random)
        elif index in leaves or not leaves_only:
            chains = (tuple(at - (at > index) for at in c if at != index) for c in formula.chains)
            yield name, replace(formula, random=before + after, chains=tuple(filter(None, chains)))


def _random_name(problem: Problem, name: str) -> str:
    """As the tariff names it, where a factor has an ordinary term too."""
    return f"{name} (random)" if any(b.name == name for b in problem.design.blocks) else name
