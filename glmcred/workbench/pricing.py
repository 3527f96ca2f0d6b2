"""The moves from the models to a premium, and the forms that make them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import check_choice, quietly
from glmcred.errors import GlmcredError, ModelError
from glmcred.report.indication_page import headline
from glmcred.report.page import Block, Notes, Text
from glmcred.report.tables import make_table
from glmcred.spec.steps import rows_where
from glmcred.spec.study_steps import INDICATION
from glmcred.tariff.basis import is_earned
from glmcred.workbench import shown
from glmcred.workbench.modelling import check_new
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown, typed_number, typed_numbers
from glmcred.workbench.stepping import own_steps, replace_step, steps_of
from glmcred.workbench.subjects import SELECTED, Subject, selected_name
from glmcred.workbench.work import Plain

_RULES = {
    "fixed": "Expense per policy", "commission": "Commission", "tax": "Tax", "minimum": "Minimum",
    "maximum": "Maximum", "rounding": "Round to",
}  # fmt: skip
_CAP = {"down": "Largest fall", "up": "Largest rise"}
_SHARES = {
    "fixed": "Fixed expenses", "variable": "Variable expenses", "profit": "Profit",
    "handling": "Claims handling", "trend": "Trend, or estimate it",
}  # fmt: skip
_MOST_CHOICES = 300  # levels; a longer list is quicker typed than scrolled


def _field(key: str, label: str, value: Any = "", **more: Any) -> Shown:
    value = f"{value:.10g}" if isinstance(value, float) else value
    return {"key": key, "label": label, "value": value} | more


def _fields(labels: dict[str, str], values: dict[str, Any]) -> list[Shown]:
    return [_field(key, label, values.get(key, "")) for key, label in labels.items()]


def price(results: Results, subject: str) -> Shown:
    tariff, table = Subject(results, subject), results.table
    steps: dict[str, Any] = {}
    for step in own_steps(results, tariff.holder):
        steps[step["do"]] = steps.get(step["do"], {}) | step
    level, cap, change = (
        steps.get("with_level", {}),
        steps.get("with_renewal_cap", {}),
        tariff.change,
    )
    amounts = [name for name in table.columns if table.kind(name) == "number"]
    none, annual = [["", "none"]], [name for name in amounts if not is_earned(table, name)]
    view: Shown = {
        "set_rules": _fields(_RULES, steps.get("with_premium", {})),
        "set_cap": [
            _field("current", "Column", cap.get("current", ""), choices=none + annual),
            *_fields(_CAP, cap),
            _field("off_balance", "Keep the total", cap.get("off_balance", True)),
            _field("ceiling", "No dearer than new business", cap.get("ceiling", False)),
        ],
        "set_current": [
            _field(
                "current",
                "Tariff or column",
                change.current if change else "",
                choices=[*none, *results.spec.imports, *amounts],
            ),
            _field("where", "Only rows where", (change and change.where) or "", long=True),
        ],
        "set_rate_level": [_field("average", "Average premium", level.get("average", ""))],
        "level_hint": "Type the average premium to reach. To have it indicated, start on a "
        "spec that "
        "prepares raw extracts.",
    }
    if results.book is None:
        return view
    name = next(iter(results.spec.indication), None)
    given = results.spec.indication[name].given() if name else {}
    changes = ", ".join(
        f"{date} = {size:g}" for date, size in given.get("rate_changes", {}).items()
    )
    shares = {k: v for k, v in _SHARES.items() if isinstance(given.get(k, 0.0), float)}
    view["level_hint"] = (
        "The indication says by how much the rates must change. Past changes are written as "
        "2024-10-01 = 0.12, with commas between them."
    )
    view["indicate"] = [
        _field("effective", "New rates from", given.get("effective", "")),
        *_fields(shares, given),
        _field("rate_changes", "Past changes of rates", changes, long=True),
        _field("unmatched", "Load for unmatched claims", given.get("unmatched", False)),
    ]
    if name and (outcome := results.known(name)):
        need = outcome.value
        view["indication"] = shown.blocks(
            [Text(need.conclusion), *headline(need), Notes("Notes", need.notes)]
        )
        view["set_rate_level"] = [
            _field("change", "Change, if not as indicated", level.get("change", ""))
        ]
    return view


def combine(plain: Plain, results: Results, name: str, how: str, parts: list[str]) -> None:
    check_new(results, name := name.strip())
    check_choice("how", how, ("models", "perils"))
    if len(set(parts)) < 2:
        raise ModelError("Choose at least two different tariffs.")
    holders = [selected_name(results.spec, part) for part in parts]
    product: dict[str, Any] = {how: holders}
    if how == "perils" and holders != parts:
        product["peril_names"] = {each: each.removesuffix(SELECTED) for each in holders}
    plain.setdefault("products", {})[name] = product


def set_rules(plain: Plain, results: Results, subject: str, **typed: str) -> None:
    replace_step(plain, results, subject, "with_premium", typed_numbers(typed))


def set_cap(
    plain: Plain,
    results: Results,
    subject: str,
    current: str,
    off_balance: bool,
    ceiling: bool,
    **typed: str,
) -> None:
    keys: dict[str, Any] = typed_numbers(typed)
    if keys and not current:
        raise ModelError("Choose the column that holds today's annual premium.")
    keys |= {"off_balance": False} if not off_balance else {}
    keys |= {"ceiling": True} if ceiling else {}
    replace_step(
        plain, results, subject, "with_renewal_cap", {"current": current} | keys if current else {}
    )


def set_rate_level(plain: Plain, results: Results, subject: str, **typed: str) -> None:
    keys: dict[str, Any] = typed_numbers(typed)
    if "change" in typed:
        keys[INDICATION] = next(iter(results.spec.indication))
    replace_step(plain, results, subject, "with_level", keys)


def indicate(
    plain: Plain, results: Results, effective: str, rate_changes: str, unmatched: bool, **typed: str
) -> None:
    name = next(iter(results.spec.indication), "level")
    section = plain.setdefault("indication", {}).setdefault(name, {})
    for key in (*typed, "rate_changes"):
        section.pop(key, None)
    pairs = [part.partition("=") for part in rate_changes.split(",") if part.strip()]
    changes = {
        date.strip(): typed_number(f"The change of {date.strip()}", size) for date, _, size in pairs
    }
    section |= {
        "effective": effective.strip(),
        "unmatched": bool(unmatched),
        **typed_numbers(typed),
    }
    section |= {"rate_changes": changes} if changes else {}


def sign_off_section(plain: Plain, results: Results, subject: str) -> dict[str, Any]:
    """The section that sets a subject against today's prices, which is made if there is none."""
    tariff, sections = Subject(results, subject), plain.setdefault("rate_change", {})
    if existing := [each for each in sections.values() if each["proposed"] == tariff.holder]:
        return existing[0]  # type: ignore[no-any-return]
    others = _todays_prices(next(iter(sections.values()), {})) if tariff.is_money else {}
    name = "sign_off" if "sign_off" not in results.spec.names else f"sign_off_{subject}"
    sections[name] = others | {"proposed": tariff.holder}
    return sections[name]  # type: ignore[no-any-return]


def _todays_prices(section: dict[str, Any]) -> dict[str, Any]:
    return {key: section[key] for key in ("current", "where") if key in section}


def set_current(plain: Plain, results: Results, subject: str, current: str, where: str) -> None:
    """The same rows are the ones that a cap is solved on."""
    rows_where(results.table, where.strip() or None)
    if not current:
        plain.pop("rate_change", None)
        return
    section = sign_off_section(plain, results, subject)
    section["current"] = current
    steps_of(plain, results, subject)
    for each in (section, plain["products"][section["proposed"]]):
        each.pop("where", None)
        each |= {"where": where.strip()} if where.strip() else {}


def quote(results: Results, subject: str, values: dict[str, str]) -> Shown:
    """One quote's price, step by step. What is not typed is as in the typical policy."""
    tariff = Subject(results, subject).selected
    typical, first, fields = tariff.typical_policy, results.table.take([0]).to_text_frame(), []
    for name, each in tariff.inputs.iterrows():
        usual = typical.get(name, first[name].iloc[0] if name in first else "")
        if each["kind"] == "number" and isinstance(usual, str) and name in first:  # a band's name
            usual = float(np.nanquantile(results.table.numbers(name), 0.5, method="lower"))
        choices = (
            each["levels"]
            if each["kind"] == "level" and len(each["levels"]) <= _MOST_CHOICES
            else None
        )
        fields.append(
            {
                "name": name,
                "value": values.get(
                    name, f"{usual:.10g}" if isinstance(usual, float) else str(usual)
                ),
                "choices": choices,
            }
        )
    try:
        with quietly() as heard:
            steps = (
                tariff.explain(
                    {each["name"]: [each["value"].strip() or None] for each in fields} or {"_": [0]}
                )
                .iloc[0]
                .dropna()
            )
    except GlmcredError as error:
        return {"fields": fields, "error": str(error), "blocks": []}
    frame = pd.DataFrame({"factor or amount": steps.drop("rate").rename_axis("step")})
    note = (
        "A base rate is multiplied by each relativity. Perils, and the steps after the risk "
        "premium, are amounts that add."
    )
    described: list[Block] = [
        Notes("Take care", [each.text for each in heard]),
        make_table(frame, note=note, decimals={"factor or amount": 4}),
    ]
    return {
        "fields": fields,
        "blocks": [
            {
                "kind": "verdict",
                "text": f"The price is {steps['rate']:,.{2 if steps['rate'] > 10 else 4}f}.",
            },
            *shown.blocks(described),
        ],
    }
