"""The moves that make and change models, and what the page shows of one."""

from __future__ import annotations

import copy
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import check_choice
from glmcred.errors import ModelError
from glmcred.formula.reader import FormulaReader
from glmcred.report.tables import make_table
from glmcred.spec.sections import SEARCH_KEYS
from glmcred.workbench import shown
from glmcred.workbench.results import Results
from glmcred.workbench.scores import Score
from glmcred.workbench.shown import Shown
from glmcred.workbench.subjects import SELECTED, selected_name
from glmcred.workbench.work import Plain

FAMILIES = [
    "poisson",
    "negative_binomial",
    "gamma",
    "tweedie",
    "inverse_gaussian",
    "lognormal",
    "binomial",
    "gaussian",
]
TERMS = {
    "": "what suits it",
    "C({0})": "a level for each value",
    "s({0})": "a curve",
    's({0}, shape="smooth")': "a smooth curve",
    "band": "five bands",
    "{0}": "a straight line",
    "(1 | {0})": "levels with credibility",
    "geo({0})": "a map",
}
_MANY_LEVELS = 25  # Beyond this, some levels are thin enough to need credibility.
_FEW_VALUES = 8  # A number with no more values than this has too few for a curve.
_BANDS = 5  # a first cut, whose edges the user then moves


def _written(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def _split(formula: str) -> tuple[str, list[str]]:
    """The response, and the terms as the user wrote them."""
    reader = FormulaReader(formula)
    tilde = (reader.outside_brackets("~", 0, len(formula)) or [-1])[0]
    signs = [tilde, *reader.outside_brackets("+", tilde + 1, len(formula)), len(formula)]
    terms = [formula[a + 1 : b].strip() for a, b in pairwise(signs)]
    return formula[: max(tilde, 0)].strip(), [term for term in terms if term not in ("", "1")]


def formula_of(results: Results, name: str) -> str:
    """For a search, the formula that it found."""
    outcome, model = results.known(name), results.spec.models[name]
    return str(outcome.value.search.formula) if outcome and model.search else model.formula


def _model(plain: Plain, name: str) -> dict[str, Any]:
    check_choice("The model", name, plain.get("models", {}))
    model: dict[str, Any] = plain["models"][name]
    return model


def candidates_of(results: Results) -> list[str]:
    """The columns that can be rated by: no key, no date, and nothing that is known only later."""
    return [name for name in results.shared.look.tables if results.table.kind(name) != "date"]


def rating_columns(results: Results, name: str) -> list[str]:
    """The candidates that are known when a price is quoted, as far as their names tell."""
    section = results.spec.models[name]
    roles = {_split(section.formula)[0].strip("`"), section.exposure, section.cluster, "year"}
    roles |= {each.current for each in results.spec.rate_change.values()}
    return [c for c in candidates_of(results) if c not in roles and "premium" not in c.casefold()]


def describe(results: Results, name: str, scores: dict[str, Score]) -> Shown:
    section, outcome = results.spec.models[name], results.known(name)
    response, terms = _split(formula := formula_of(results, name))
    score, candidates = scores.get(results.key(name)), candidates_of(results)
    earlier = [each for each in list(scores.values()) if each.name == name and not each.problem]
    held_out = f"{score.explained:z.2%}" if score and not score.problem else "…"
    remark = "of the deviance, on held-out rows"
    if score and score in earlier[1:]:
        points = 100 * (score.explained - earlier[earlier.index(score) - 1].explained)
        remark += f"; {points:+z.2f} points on the fit before"
    figures = [["Explained", held_out, score.problem if score and score.problem else remark]]
    figures.append(
        ["Gini", f"{score.gini:z.3f}" if held_out != "…" and score else "…", "on held-out rows"]
    )
    if outcome:
        fit = outcome.value
        figures.append(["Parameters", f"{fit.edf:,.1f}", f"effective, on {fit.nobs:,} rows"])
        figures += [] if fit.converged else [["Converged", "NO", "Do not price from this fit."]]
    frame = pd.DataFrame(
        [(s.formula, 100 * s.explained, s.gini) for s in earlier[::-1]],
        columns=["formula", "explained, %", "Gini"],
    )
    history = make_table(
        frame, "The fits so far, the latest first", decimals={"explained, %": 2, "Gini": 3}
    )
    prepare = results.spec.prepare
    cluster = (
        ":".join(prepare.key) if prepare and section.cluster in (None, True) else section.cluster
    )
    return {
        "formula": formula,
        "terms": terms,
        "response": response.strip("`"),
        "family": section.family or "gaussian",
        "exposure": section.exposure or "",
        "cluster": cluster or "",
        "candidates": candidates,
        "ticked": rating_columns(results, name),
        "has_levels": bool(outcome) and "|" in formula,
        "figures": figures,
        "score": {"short": f"{held_out} explained"} if held_out != "…" else None,
        "scores": shown.table(history) if len(earlier) > 1 else None,
    }


def new_model(results: Results) -> Shown:
    """A frequency first, and then a severity."""
    roles, families = results.shared.look.roles, [m.family for m in results.spec.models.values()]
    name, role, family, exposure = "frequency", "claims", "poisson", roles.get("exposure")
    if "poisson" in families and "amount" in roles:
        name, role, family, exposure = "severity", "amount", "gamma", roles.get("claims")
    cluster = ":".join(results.spec.prepare.key) if results.spec.prepare else ""
    return {
        "name": _free_name(results, name),
        "response": roles.get(role),
        "family": family,
        "exposure": exposure,
        "cluster": cluster,
    }


def _free_name(results: Results, stem: str) -> str:
    names = (stem if number == 1 else f"{stem}_{number}" for number in range(1, 10**6))
    return next(name for name in names if name not in results.spec.names)


def check_new(results: Results, name: str) -> None:
    if not name or name in results.spec.names or name.endswith(SELECTED):
        raise ModelError(
            f"The name {name!r} is taken. Choose another." if name else "Give it a name."
        )


def add_model(plain: Plain, results: Results, name: str, **settings: str) -> None:
    check_new(results, name)
    plain.setdefault("models", {})[name] = {"formula": "~ 1"}
    _settle(plain["models"][name], results, **settings)


def set_model(plain: Plain, results: Results, name: str, **settings: str) -> None:
    _settle(_model(plain, name), results, **settings)


def _settle(
    model: dict[str, Any], results: Results, response: str, family: str, exposure: str, cluster: str
) -> None:
    response = _written(response) if results.table.has(response) else response
    model["formula"] = f"{response} ~ {' + '.join(_split(model['formula'])[1]) or '1'}"
    if family != model.get("family"):
        model.pop("power", None)
    model |= {"family": family, "exposure": exposure, "cluster": cluster or False}
    for key in ["exposure"] * (not exposure) + ["cluster"] * (
        not (cluster or results.spec.prepare)
    ):
        del model[key]


def set_formula(plain: Plain, results: Results, name: str, formula: str) -> None:
    model = _model(plain, name)
    for key in ("search", *SEARCH_KEYS):  # Once a term is chosen by hand, the search is over.
        model.pop(key, None)
    model["formula"] = " ".join(formula.split("\n")).strip()
    places = next((m.places for m in results.spec.models.values() if m.places), None)
    if "geo(" not in formula:
        model.pop("places", None)
    elif places:
        model.setdefault(
            "places", next(m["places"] for m in plain["models"].values() if "places" in m)
        )


def change_term(plain: Plain, results: Results, name: str, old: str, new: str) -> None:
    """With no `old` the term is added, and with no `new` it is dropped."""
    _model(plain, name)
    response, terms = _split(formula_of(results, name))
    if old:
        check_choice("The term", old, terms)
    elif new in terms:
        raise ModelError(f"The model has {new} already.")
    terms = [new.strip() if term == old else term for term in terms] + [new] * (not old)
    set_formula(plain, results, name, f"{response} ~ {' + '.join(filter(None, terms)) or '1'}")


def add_column(
    plain: Plain, results: Results, name: str, column: str, kind: str, other: str
) -> None:
    check_choice("The kind of term", kind, TERMS)
    table, written = results.table, _written(column)
    is_curve = [
        table.kind(c) == "number" and len(table.labels(c).levels) > _FEW_VALUES
        for c in (column, other or column)
    ]
    if other and kind == "(1 | {0})":
        term = f"(1 | {written}/{_written(other)})"
    elif other:
        pair = [
            _written(c) if curved or table.kind(c) != "number" else f"C({_written(c)})"
            for c, curved in zip((column, other), is_curve, strict=True)
        ]
        term = f"ti({', '.join(pair)})" if any(is_curve) else ":".join(pair)
    elif kind == "band":
        edges = np.nanquantile(table.numbers(column), np.arange(1, _BANDS) / _BANDS, method="lower")
        term = f"band({written}, [{', '.join(dict.fromkeys(f'{edge:.6g}' for edge in edges))}])"
    elif kind:
        term = kind.format(written)
    elif table.kind(column) == "number":
        term = f"s({written})" if is_curve[0] else f"C({written})"
    else:
        term = f"(1 | {written})" if len(table.labels(column).levels) > _MANY_LEVELS else written
    change_term(plain, results, name, "", term)


def search(plain: Plain, results: Results, name: str, candidates: list[str]) -> None:
    """A column that is now a multi-level factor or a map keeps that term."""
    if not candidates:
        raise ModelError("Tick at least one column.")
    model = _model(plain, name)
    response, terms = _split(formula_of(results, name))
    kept = [term for term in terms if "|" in term or term.startswith(("geo(", "offset("))]
    words = {
        word
        for term in kept
        for word in term.replace("`", " ").translate(str.maketrans("()|/:,", "      ")).split()
    }
    listed = [_written(column) for column in candidates if column not in words]
    model |= {"formula": f"{response} ~ {' + '.join([*listed, *kept])}", "search": True}


def copy_model(plain: Plain, results: Results, name: str) -> None:
    plain["models"][_free_name(results, name)] = copy.deepcopy(_model(plain, name))


def delete(plain: Plain, results: Results, name: str) -> None:
    """A tariff with its steps and its sign-off. One that others are built on is refused."""
    gone = {name, selected_name(results.spec, name)}
    for user, product in results.spec.products.items():
        if user not in gone and gone & {*(product.models or ()), *(product.perils or ())}:
            raise ModelError(f"{user} is built on {name}. Delete {user} first.")
    for key in {"models", "products"} & plain.keys():
        plain[key] = {each: section for each, section in plain[key].items() if each not in gone}
    changes = plain.get("rate_change", {}).items()
    plain["rate_change"] = {
        each: section for each, section in changes if section["proposed"] not in gone
    }
    if gone & set(plain.get("export", {}).get("models", ())):
        del plain["export"]
