"""Results as tables for a terminal."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from glmcred.cli import terminal

if TYPE_CHECKING:
    import pandas as pd

    from glmcred.assessment import Comparison, Impact
    from glmcred.fitting.result import Fit
    from glmcred.spec.study import Study
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff

_LARGEST = 10
_POINTS = 11
_DETAILS = {
    "changes": "Cells that were changed",
    "cost": "What the edits cost",
    "path": "From the full model to the simplest",
    "suggestions": "Terms that the formula lacks, the best first",
}
_HIDDEN = ("expected", "se", "combined", "flagged")


def show_study(study: Study) -> None:
    spec = study.spec
    if spec.prepare:
        show_text(study.book.summary())
    for position, name in enumerate(spec.names):
        if len(spec.names) > 1 or spec.prepare:
            if position or spec.prepare:
                terminal.say()
            terminal.say(f"== {name} ==", "bold")
        result = study.result(name)
        if name in spec.models:
            show_fit(result)
        elif name in spec.tariffs:
            show_tariff(study.tariff(name))
        elif name in spec.rate_adequacy:
            show_adequacy(result)
        elif name in spec.impact:
            show_impact(result, study.rows(spec.impact[name]), spec.impact[name].by)
        else:
            show_text(result.summary())
        show_details(study.details[name])


def show_text(text: str) -> None:
    for line in text.split("\n"):
        terminal.say(line)


def show_details(details: Mapping[str, pd.DataFrame]) -> None:
    """The tables that a tariff's steps produced."""
    for stem, frame in details.items():
        if stem == "renewals":
            _show_renewals(frame)
        elif stem == "stability":
            shown = frame[["verdict", "effect", "gap"]]
            terminal.table(shown, "Stability of the terms", {"effect": ".3f", "gap": ".3f"})
        elif stem == "search":
            kept = frame[frame["kept"]].drop(columns=["kept", "reason"])
            terminal.table(kept, f"The search kept {len(kept):,} of {len(frame):,} terms")
        else:
            kind, _, model = stem.partition("_")
            terminal.table(frame, _DETAILS[kind] + (f": {model}" if model else ""))


def _show_renewals(rows: pd.DataFrame) -> None:
    import pandas as pd

    groups = {
        "held down by the cap": rows["cap"] == "up",
        "held up by the cap": rows["cap"] == "down",
        "within the cap": (rows["cap"] == "") & (rows["current"] > 0),
        "new business": ~(rows["current"] > 0),
    }
    money = ["current", "uncapped", "premium"]
    lines = {
        name: [int(among.sum()), *rows.loc[among, money].sum(), rows.loc[among, "years"].median()]
        for name, among in groups.items()
        if among.any()
    }
    columns = ["policies", *money, "median years to the full price"]
    frame = pd.DataFrame(list(lines.values()), list(lines), columns)
    terminal.table(frame, "Renewals", dict.fromkeys(columns, ",.0f"))


def show_fit(fit: Fit) -> None:
    from glmcred.fitting import summary
    from glmcred.fitting.result import findings_of, fitted_of

    terminal.facts(summary.facts(fit) | _base_rate(fit.tariff))
    _show_tables(fit.tariff)
    if fitted_of(fit).problem.smooths:
        terminal.table(fit.smooths, "Smooth terms, with their effective degrees of freedom")
    if len(fit.variances) and fitted_of(fit).groups:
        terminal.table(summary.variance_table(fit), "Variation between levels")
    warned = {finding.text for finding in findings_of(fit) if finding.warning}
    terminal.notes(text for text in summary.remarks(fit) if text not in warned)


def show_tariff(tariff: Tariff) -> None:
    state = {} if tariff.converged else {"Converged": "NO"}
    terminal.facts({"Formula": tariff.formula} | state | _base_rate(tariff))
    _show_tables(tariff)
    terminal.notes(tariff.notes)


def show_comparison(comparison: Comparison) -> None:
    terminal.say(comparison.summary().partition("\n")[0], "bold")
    for text in comparison.conclusion.split("\n\n"):
        terminal.say()
        terminal.paragraph(text)
    short = {"cv_deviance": "deviance", "actual_over_expected": "A/E"}
    frame = comparison.table.drop(columns=["status", "converged"]).rename(columns=short)
    terminal.table(frame.rename_axis(None), "Held out", {"edf": ",.1f", "seconds": ",.2f"})
    troubles = (f"{k}: {v}" for k, v in comparison.table["status"].items() if v != "ok")
    terminal.notes([*(t for t in troubles if t not in comparison.conclusion), *comparison.notes])


def show_adequacy(frame: pd.DataFrame) -> None:
    shares = [name for name in frame if name.endswith("_ratio") and "relative" not in name]
    money = dict.fromkeys(("premium", "losses", "expenses", "fair_premium"), ",.0f")
    formats = (
        money | dict.fromkeys(shares, ".1%") | {"cross_subsidy": "+,.0f", "rate_change": "+.1%"}
    )
    if frame["premium"].sum() < 10_000:  # as when the amounts are in millions
        formats = {name: form for name, form in formats.items() if form.endswith("%")}
    later = frame.columns[frame.columns.get_loc("relative_loss_ratio") :]
    terminal.table(frame.drop(columns=later), "Loss ratios", formats)
    terminal.table(frame[later], "Cross-subsidy: a segment above 0 pays for the others", formats)


def show_impact(impact: Impact, table: Table, by: list[str] | None) -> None:
    segments = impact.segments(by) if by else None  # a wrong name is refused before any output
    for line in impact.summary().split("\n\n")[0].splitlines():
        terminal.paragraph(line)
    formats = dict.fromkeys(("change", "lowest", "highest"), "+.1%") | {"share": ".1%"}
    terminal.table(impact.distribution(), "Changes of price", formats)
    if segments is not None:
        terminal.table(segments, "Segments, the largest move first", formats)
    if len(moved := movers(impact, table, 5)):
        terminal.table(moved[["current", "proposed", "change"]], "The largest moves", formats)


def movers(impact: Impact, table: Table, count: int) -> pd.DataFrame:
    """The rows that move most, under their numbers in the file."""
    frame = impact.movers(count)
    if table.index is not None:  # a prepared book, whose rows keep their numbers
        return frame.rename_axis("row")
    return frame.set_axis(table.row_names.take(frame.index.to_numpy(dtype=int)))


def show_written(paths: Collection[Path]) -> None:
    if paths:
        terminal.say()
    for path in paths:
        terminal.say(f"Wrote {path}")


def _base_rate(tariff: Tariff) -> dict[str, str]:
    from glmcred.tariff.core import model_of

    model = model_of(tariff)
    typical = {"Typical policy": f"{tariff.typical_rate:,.6g}"}
    if model.perils:
        by_peril = {
            f"  {name}": f"{peril.typical_rate:,.6g}" for name, peril in tariff.perils.items()
        }
        return typical | by_peril
    # With numbers in the tariff, the base rate is that of a policy in which they are all 0.
    return {model.link.base_name: f"{tariff.base_rate:,.6g}"} | (typical if model.numbers else {})


def _own_tables(tariff: Tariff) -> dict[str, pd.DataFrame]:
    """The tables but for those of perils. A curve stands for its coefficients, at a few values."""
    import numpy as np

    from glmcred.tariff.core import model_of, terms_of
    from glmcred.tariff.curves import Curve, curve_columns, numbers_of

    model, tables, drawn = model_of(tariff), {}, set()
    for column in curve_columns(model):
        terms = Curve(model, column).terms
        if any(term.smoothing or len(term.columns) > 1 for term in terms) or any(
            number.basis for term in terms for number in numbers_of(model, term)
        ):
            drawn |= {id(term) for term in terms}
            curve = tariff.curve(column).drop(columns=["volume", "observed"], errors="ignore")
            values = curve.index.get_level_values(-1)
            points = values.unique()
            shown = points[np.linspace(0, len(points) - 1, _POINTS).round().astype(int)]
            tables[f"The curve of {column}"] = curve[values.isin(shown)]
    # An interaction's grid is too large for a terminal, and is in the report.
    return {
        name: tariff.table(name)
        for name, (_, term) in terms_of(tariff).items()
        if id(term) not in drawn and not (term.smoothing and term.smoothing.kind == "interaction")
    } | tables


def _show_tables(tariff: Tariff) -> None:
    import pandas as pd

    tables = _own_tables(tariff)
    slopes = [
        n for n, t in tables.items() if list(t.index) == [n] and "per unit of" in t.index.names
    ]
    if slopes:
        together = pd.concat([tables.pop(name) for name in slopes])
        tables["Numbers"] = together.drop(columns=["volume", "observed"])
    for name, whole in sorted(tables.items(), key=lambda item: "z" in item[1]):
        frame = whole.drop(columns=list(_HIDDEN), errors="ignore")
        title = name
        if "flagged" in whole:
            frame["note"] = ["no estimate" if flagged else None for flagged in whole["flagged"]]
        if "z" in frame and len(frame) > _LARGEST:
            title = f"{name}: the {_LARGEST} largest of {len(frame):,} levels"
            frame = frame.nlargest(_LARGEST, "volume")
        if "volume" in frame and not frame["volume"].any():  # as in a tariff that was typed in
            frame = frame.drop(columns=["volume", "observed"])
        frame = frame.dropna(axis=1, how="all")
        if frame.index.names == [name]:
            frame = frame.rename_axis("level")
        formats = dict.fromkeys(("relativity", "lower", "upper"), ",.4f")
        terminal.table(frame, title, {"z": ".2f"} | (formats if "relativity" in frame else {}))
