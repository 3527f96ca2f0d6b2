"""The sign-off's sections on each rating factor, and on each step from the fit to the premium."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from glmcred.assessment.by_factor import FactorTable, FactorTables, TodaysPrices
from glmcred.assessment.noise import discoveries
from glmcred.assessment.sign_off import RateChange
from glmcred.assessment.step_costs import deviance_costs, risk_stages, touched
from glmcred.charts.changes import bar_chart
from glmcred.charts.marks import BLUE, GREY, ORANGE
from glmcred.charts.selections import selection_chart
from glmcred.expressions.syntax import columns_of
from glmcred.report.page import Block, Heading, Pairs, Text, Words
from glmcred.report.tables import HtmlTable, figure_text, make_table
from glmcred.tariff import operations
from glmcred.tariff.along import Axes
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.entries import as_typed, columns_read, input_node

_CHANGE, _AGAINST, _COST = "change, %", "against current, %", "cost in deviance"
_COST_NOTE = (
    "The cost is the rise in scaled deviance on the experience, with each peril balanced to its "
    "claims. About 4 for one relativity is at the edge of chance."
)
_EDITS = (
    operations.Edited,
    operations.Reshaped,
    operations.WithMerged,
    operations.WithGroups,
    operations.AveragedOver,
    operations.Times,
)
_MOST_BARS = 25  # steps; more would not fit on a page


class Judgements:
    """The steps of a proposed tariff, and what they made of each factor."""

    def __init__(self, change: RateChange) -> None:
        self.change, self.review = change, change._review
        self.steps, self.models = map(
            list, zip(*risk_stages(model_of(change.proposed)), strict=True)
        )
        experience = self.review.experience
        self.table = change._policies if experience is None else experience

    @cached_property
    def factors(self) -> dict[str, list[str]]:
        """Each input of the tariff, as fitted or as selected, with the columns that it reads."""
        ends = self.models[-1], self.models[0]
        return {name: list(columns_of(input_node(name, ends))) for name in Axes(*ends).names}

    @cached_property
    def _prices_the_fit(self) -> bool:
        """Policies to be renewed may lack a column that the tariff was averaged over."""
        return self.table is not None and all(map(self.table.has, columns_read(self.models[0])))

    def rationale(self, name: str) -> str:
        said = self.review.rationale
        keys = dict.fromkeys([as_typed(name), *self.factors[name]])
        return "\n".join(said[key] for key in keys if said.get(key, "").strip())

    @cached_property
    def edits(self) -> dict[int, set[str]]:
        """By its place among the steps, the factors that each edit changed."""
        pairs = enumerate(zip(self.steps[1:], pairwise(self.models), strict=True), 1)
        return {
            at: touched(*pair) for at, (step, pair) in pairs if isinstance(step.operation, _EDITS)
        }

    @property
    def unexplained(self) -> int:
        """The number of edits that give no reason."""
        return sum(not self.steps[at].operation.reason for at in self.edits)

    @cached_property
    def _steps(self) -> pd.DataFrame:
        """A row for the fit, and one for each step."""
        rows = [("fit" if self.models[0].sources else "tables", "", "")]
        for step in self.steps[1:]:
            asked = step.operation
            signed = asked and ", ".join(filter(None, [asked.author, asked.date]))
            reason = (asked and asked.reason) or "Not given."
            rows.append((step.kind, step.description, reason + (f" ({signed})" if signed else "")))
        frame = pd.DataFrame(rows, columns=["step", "description", "reason"])
        if (totals := self.change.steps) is not None:
            frame["total"], frame[_CHANGE] = totals["total"], 100 * totals["change"]
        if self.table is not None and self._prices_the_fit:
            frame[_COST] = deviance_costs(self.models, self.table)
        return frame.dropna(axis=1, how="all")

    def _step_table(self, frame: pd.DataFrame, title: str = "") -> HtmlTable:
        decimals = dict.fromkeys([_CHANGE, _AGAINST, _COST], 1)
        return make_table(
            frame, title, _COST_NOTE * (_COST in frame and not title), decimals=decimals
        )

    def step_blocks(self) -> list[Block]:
        frame, impact = self._steps.copy(), self.change.impact
        fitted = bool(self.models[0].sources)
        frame.loc[0, "description"] = "The rates as fitted." if fitted else "The tables as given."
        # Beside four columns of figures, there is room for one of sentences.
        reasons = frame.pop("reason")
        frame["description"] += (" Reason: " + reasons).where(reasons != "", "")
        if impact is None or "total" not in frame:
            return [self._step_table(frame)] * (len(frame) > 1)
        current = float(impact.rows["current"].sum())
        levels = frame["total"].to_numpy() / current - 1
        frame.insert(len(frame.columns) - (_COST in frame), _AGAINST, 100 * levels)
        text = f"Each step is applied to the same policies, which now pay {figure_text(current)}."
        blocks: list[Block] = [Text(text), self._step_table(frame)]
        if 1 < len(frame) <= _MOST_BARS:
            starts, ends = np.concatenate([[0], levels[:-1], [0]]), np.append(levels, levels[-1])
            colours = [GREY, *(ORANGE if rise else BLUE for rise in np.diff(levels) > 0), GREY]
            names, across = [*frame["step"], "proposed"], "total against the current premium"
            blocks.append(bar_chart(names, starts, ends, "Step by step", across, colours=colours))
        return blocks

    @property
    def misfits(self) -> list[str]:
        """The factors along which the claims do not follow the fitted relativities."""
        tests = np.array([table.p_value for table in self._tables.values()])
        beyond = zip(self._tables, discoveries(tests), strict=True)
        return [as_typed(name) for name, alert in beyond if alert]

    def factor_blocks(self) -> list[Block]:
        tables, blocks = self._tables, list[Block]()
        for name in self.factors:
            blocks += [Heading(as_typed(name)), Words("Rationale", self.rationale(name))]
            blocks += self._relativities(tables[name], name) if name in tables else []
            if edits := [at for at, names in self.edits.items() if name in names]:
                frame = self._steps.iloc[edits].drop(columns=["step", "total"], errors="ignore")
                blocks.append(self._step_table(frame, "Edits"))
        named = {
            key for name, columns in self.factors.items() for key in (as_typed(name), *columns)
        }
        if others := {k: v for k, v in self.review.rationale.items() if k not in named}:
            blocks += [Heading("Other columns"), *(Words(*each) for each in others.items())]
        return [Text(self._legend()), *blocks] if tables and blocks else blocks

    @cached_property
    def _tables(self) -> dict[str, FactorTable]:
        if self.table is None:
            return {}
        change, today = self.change, None
        current = model_of(change.current) if isinstance(change.current, Tariff) else None
        if change._table is not None and change.impact is not None:
            today = TodaysPrices(change._table, change.impact.rows["current"].to_numpy())
        fitted = self.models[0 if self._prices_the_fit else -1]
        tables = FactorTables(fitted, self.models[-1], current, self.table, today)
        return {name: tables.of(name) for name in tables.axes.names}

    def _legend(self) -> str:
        text = "Each factor is shown for the typical policy"
        text += ", with all its perils together." if self.models[-1].perils else "."
        text += (
            " Selected is what the proposed tariff charges, before any premium rules. Observed is "
            "the fitted relativity times actual over expected, so it allows for the other factors; "
            "its bars are 95% intervals. A band's figures are averages by exposure."
        )
        if isinstance(self.change.current, str):
            return text + (
                " Current is what today's premiums imply, at the average of the fitted "
                "relativities. Fixed expenses in those premiums make it flatter."
            )
        return text + " Current is put at the fitted average." * (self.change.current is not None)

    def _relativities(self, factor: FactorTable, name: str) -> list[Block]:
        if factor.rows.empty:
            return [Text("It has no value in any row.")]
        if not (self.models[0].sources and self._prices_the_fit):  # Typed tables were never fitted.
            rows, points = (each.drop(columns="fitted") for each in (factor.rows, factor.points))
            factor = factor._replace(rows=rows, points=points)
        frame = factor.rows.drop(columns=["at", "lower", "upper"], errors="ignore")
        link = self.models[-1].link
        decimals = {} if link.additive else dict.fromkeys(frame.columns[1:], 2)
        table = make_table(
            frame.rename_axis("value" if factor.ordered else "level"),
            note=" ".join(factor.notes),
            decimals=decimals | {"exposure": int(frame["exposure"].max() < 100)},
        )
        return [Pairs([selection_chart(factor, as_typed(name), link.effect_name), table])]
