"""Work that changes nothing: suggestions, comparisons, and the files that are handed over."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec.structs import replace as changed

import glmcred
from glmcred._files import write_text
from glmcred._messages import check_choice
from glmcred.errors import ModelError
from glmcred.report.comparison_page import comparison_page
from glmcred.report.page import Page, Text, render
from glmcred.report.stability_page import stability_page
from glmcred.report.tables import make_table
from glmcred.spec.sections import Compare
from glmcred.workbench import shown
from glmcred.workbench.modelling import formula_of, rating_columns
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown

_SUGGESTIONS = 8  # Later ones change once the first is added.


def _fit(results: Results, name: str) -> Any:
    check_choice("The model", name, results.spec.models)
    return results.result(name)


def suggest(results: Results, folder: Path, name: str) -> Shown:
    fit, section = _fit(results, name), results.spec.models[name]
    terms = glmcred.suggest_terms(
        fit, results.rows(section), candidates=rating_columns(results, name), most=_SUGGESTIONS
    )
    title = "Terms that the model lacks"
    if terms.empty:
        return {"title": title, "blocks": shown.blocks([Text("No further term gains anything.")])}
    note = (
        "Gain is in log-likelihood: under 2 can be chance, and over 5 is clear. Add the best, and "
        "ask again."
    )
    table = make_table(terms.assign(**{" ": ""}), note=note, decimals={"gain": 1, "edf": 1})
    return {"title": title, "blocks": [], "table": shown.table(table), "terms": list(terms.index)}


def compare_methods(results: Results, folder: Path, name: str) -> Shown:
    _fit(results, name)
    # Each treatment takes the terms as they stand, and does not search for them again.
    unsearched = dict.fromkeys(("search", "force", "forbid", "interactions", "shapes"))
    model = changed(results.spec.models[name], formula=formula_of(results, name), **unsearched)
    spec = replace(
        results.spec, models={name: model}, products={}, compare=Compare(models=[name], workers=1)
    )
    page = comparison_page(Results(spec, results.shared).comparison())
    return _reported(page, folder, f"{name}-fixed-or-random.html")


def compare_models(results: Results, folder: Path, name: str) -> Shown:
    response = _fit(results, name).tariff.formula.partition("~")[0].strip()
    rivals = [
        each
        for each in results.spec.models
        if formula_of(results, each).partition("~")[0].strip() == response
    ]
    if len(rivals) < 2:
        raise ModelError(
            f"No other model predicts {response}. Keep a copy of this one, and change it."
        )
    spec = replace(results.spec, compare=Compare(models=rivals, workers=1))
    page = comparison_page(Results(spec, results.shared).comparison())
    return _reported(page, folder, f"{name}-against-others.html")


def stability(results: Results, folder: Path, name: str) -> Shown:
    """By year where the data has several, and else on two halves."""
    fit, table = _fit(results, name), results.rows(results.spec.models[name])
    yearly = table.has("year") and len(table.labels("year").levels) > 1
    page = stability_page(fit.stability("year", data=table) if yearly else fit.stability())
    return _reported(page, folder, f"{name}-stability.html")


def _reported(page: Page, folder: Path, file: str) -> Shown:
    write_text(folder / "reports" / file, render(page))
    return {"title": page.title, "blocks": shown.conclusion(page), "file": f"reports/{file}"}
