"""A fit as text, and as tables for a notebook."""

from __future__ import annotations

import html
import textwrap

import numpy as np
import pandas as pd

from glmcred._messages import counted, step_name
from glmcred._text import Summary
from glmcred.fitting.result import Fit, fitted_of
from glmcred.methods.penalised import smooth_table

_KINDS = {
    "exact": "exact",
    "restricted": "restricted",
    "marginal": "marginal, over the level effects",
    "conditional": "conditional on the level relativities",
}


def facts(fit: Fit) -> dict[str, str]:
    """The head of the summary."""
    problem = fitted_of(fit).problem
    options, family = problem.plan.options, fit.family
    parameters = "".join(f", {name} {value:.5g}" for name, value in family.parameters.items())
    method = fitted_of(fit).method.description(options)
    steps = counted(len(fit.history), step_name(fit.history.index.name))
    volume = problem.regression.observations.weight.sum()
    facts = {"Formula": fit.formula}
    if problem.plan.zero and family.has_zero_part:
        facts["Zero part"] = problem.plan.zero.text
    facts |= {
        "Family": f"{family.name} ({family.link} link){parameters}",
        "Method": method,
        "Converged": f"yes, in {steps}" if fit.converged else f"NO, after {steps}",
        "Rows": f"{fit.nobs:,}, with an exposure of {volume:,.1f}",
        "Log-likelihood": f"{fit.loglik:,.3f} ({_KINDS[fit.loglik_kind]})",
        "AIC, BIC": f"{fit.aic:,.2f}, {fit.bic:,.2f}",
        "Deviance": f"{fit.deviance:,.2f}, with {fit.edf:,.1f} effective degrees of freedom",
        "Actual / expected": f"{fit.actual_over_expected:.4f}",
    }
    if not family.has_likelihood:
        facts["Log-likelihood"] = "none: only the variance is specified"
        del facts["AIC, BIC"]
    if fit.dispersion != 1 and fit.loglik_kind in ("exact", "conditional"):
        facts["Pearson dispersion"] = f"{fit.dispersion:.6g}"
    return facts


def coefficient_table(fit: Fit) -> pd.DataFrame:
    table = pd.DataFrame({"estimate": fit.params, "se": fit.bse, "p": fit.pvalues})
    limits, link = fit.conf_int(), fitted_of(fit).solution.family.link
    if not link.additive:
        with np.errstate(over="ignore"):
            table[link.effect_name] = np.exp(fit.params)
            limits = np.exp(limits)
    return table.assign(lower=limits[0], upper=limits[1])


def variance_table(fit: Fit) -> pd.DataFrame:
    table = pd.DataFrame({"variance": fit.variances, "sd": np.sqrt(fit.variances)})
    for group, estimate in zip(fitted_of(fit).groups, fitted_of(fit).solution.terms, strict=True):
        row = group.variance_names[0]
        table.loc[row, ["levels", "median z", "highest z"]] = [
            group.term.size,
            np.median(estimate.z),
            estimate.z.max(),
        ]
    return table.dropna(axis=1, how="all")


def remarks(fit: Fit) -> list[str]:
    found = [f"Correlation of {a} and {b}: {r:.3f}." for (a, b), r in fit.correlations.items()]
    found += fitted_of(fit).method.remarks(fitted_of(fit))
    return found + fit.tariff.notes


def _tables(fit: Fit) -> dict[str, pd.DataFrame]:
    tables = {"Coefficients, with 95% intervals": coefficient_table(fit)}
    if fitted_of(fit).problem.smooths:
        smooths = smooth_table(fitted_of(fit)).rename_axis(None)
        tables["Smooth terms, with their effective degrees of freedom"] = smooths
    if fitted_of(fit).groups:
        tables["Multi-level factors"] = variance_table(fit)
    return tables


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def summarise(fit: Fit) -> Summary:
    lines = [f"{name:<19}{value}" for name, value in facts(fit).items()]
    for title, table in _tables(fit).items():
        lines += ["", title, table.to_string(float_format=_number, na_rep="")]
    if notes := remarks(fit):
        lines += ["", "Notes"]
        lines += [
            textwrap.fill(note, 120, initial_indent="- ", subsequent_indent="  ") for note in notes
        ]
    return Summary("\n".join(lines))


def summarise_html(fit: Fit) -> str:
    head = "".join(
        f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(value)}</td></tr>"
        for name, value in facts(fit).items()
    )
    tables = "".join(
        f"<h4>{title}</h4>{table.to_html(float_format=_number, na_rep='')}"
        for title, table in _tables(fit).items()
    )
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in remarks(fit))
    return f"<table>{head}</table>{tables}<ul>{notes}</ul>"
