"""Results as tables for a terminal."""

from __future__ import annotations

from collections.abc import Collection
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
_HIDDEN = ("expected", "se", "combined", "flagged")


def show_study(study: Study) -> None:
    spec = study.spec
    for position, name in enumerate(spec.names):
        if len(spec.names) > 1:
            if position:
                terminal.say()
            terminal.say(f"== {name} ==", "bold")
        result = study.result(name)
        if name in spec.models:
            show_fit(result)
        elif name in spec.rate_adequacy:
            show_adequacy(result)
        elif name in spec.impact:
            show_impact(result, study.table, spec.impact[name].by)
        else:
            show_tariff(study.tariff(name))


def show_fit(fit: Fit) -> None:
    from glmcred.fitting import summary
    from glmcred.fitting.result import findings_of, fitted_of

    terminal.facts(summary.facts(fit) | _base_rate(fit.tariff))
    _show_tables(fit.tariff)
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
    return frame.set_axis(table.row_names.take(frame.index.to_numpy(dtype=int)))


def show_written(paths: Collection[Path]) -> None:
    if paths:
        terminal.say()
    for path in paths:
        terminal.say(f"Wrote {path}")


def _base_rate(tariff: Tariff) -> dict[str, str]:
    from glmcred.tariff.core import model_of

    name = model_of(tariff).link.base_name
    return {name: f"{tariff.base_rate:,.6g}"}


def _show_tables(tariff: Tariff) -> None:
    import pandas as pd

    tables = tariff.tables
    slopes = [
        n for n, t in tables.items() if list(t.index) == [n] and "per unit of" in t.index.names
    ]
    if slopes:
        together = pd.concat([tables.pop(name) for name in slopes])
        tables["Numbers"] = together.drop(columns=["volume", "observed"])
    for name, whole in sorted(tables.items(), key=lambda item: "z" in item[1]):
        frame = whole.drop(columns=list(_HIDDEN), errors="ignore")
        title = name
        frame["note"] = ["no estimate" if flagged else None for flagged in whole["flagged"]]
        if "z" in frame and len(frame) > _LARGEST:
            title = f"{name}: the {_LARGEST} largest of {len(frame):,} levels"
            frame = frame.nlargest(_LARGEST, "volume")
        frame = frame.dropna(axis=1, how="all")
        if frame.index.names == [name]:
            frame = frame.rename_axis("level")
        formats = dict.fromkeys(("relativity", "lower", "upper"), ",.4f")
        terminal.table(frame, title, {"z": ".2f"} | (formats if "relativity" in frame else {}))
