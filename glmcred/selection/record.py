"""What a search tried, what it kept, and how well it does on rows that it never saw."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmcred._text import Summary
from glmcred.assessment.holding_out import HeldOutRates
from glmcred.fitting.result import Fit
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio

TOO_LITTLE = "gains too little"


@dataclass
class Tried:
    """What became of one term."""

    kind: str
    round: int = 0
    gain: float = np.nan
    edf: float = np.nan
    kept: bool = False
    reason: str = ""


class HeldOutSearch(NamedTuple):
    """A second search, as judged on the fifth of the rows that it did not see."""

    deviances: pd.DataFrame
    rates: HeldOutRates


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """The record of `glmcred.search`, which is its fit's `search`."""

    candidates: str
    """The formula that was given."""
    formula: str
    """The formula that was found."""
    tried: pd.DataFrame
    """A row for each term, those kept first.

    `gain` is the log of the marginal likelihood that the term adds, given the terms that were in
    the model. It is measured on the rows that were searched, and is net of what noise would give.
    `round` is 0 for a main effect, and for an interaction the round that last looked at it.
    """
    warnings: list[str]
    """Of columns that look like identifiers or leaks, and of doubtful terms."""
    _validate: Callable[[], HeldOutSearch] = field(repr=False)
    plan: Plan = field(repr=False)
    run: Callable[[Plan, Portfolio], Fit] = field(repr=False)
    """For the rest of the library: the candidates' plan, and the same search of other rows."""
    _held_out: list[HeldOutSearch] = field(default_factory=list, repr=False)

    def held_out(self) -> pd.DataFrame:
        """Repeat the whole search without a fifth of the rows, and price that fifth.

        A cluster's rows stay together. It takes as long as another search, and the result is kept.

        Returns:
            For one rate for all, the main effects alone, and the model with its interactions: the
            `deviance` of the rows held out, and the share of the first that is `explained`.
        """
        return second_search(self).deviances.copy()

    def summary(self) -> Summary:
        """Describe the search.

        Returns:
            The formula, the terms kept, and the main ones left out. The held-out figures are there
            once `held_out` has been called.
        """
        tried = self.tried
        out = tried[~tried.kept]
        pairs = out.kind == "interaction"
        shown = pd.concat([out[~pairs], out[pairs].head(5)])
        lines = [textwrap.fill(self.formula, 100, subsequent_indent="    ")]
        tables = {
            "Kept, with the log-likelihood that each gains on the rows searched": tried[tried.kept],
            f"Left out: {len(out)} terms, of which the best 5 interactions are shown"
            if len(shown) < len(out)
            else "Left out": shown,
        }
        for title, table in tables.items():
            if len(table):
                table = table.drop(columns="kept").rename_axis(None)
                lines += ["", title, table.to_string(float_format="{:,.1f}".format, na_rep="")]
        if self._held_out:
            formats = {"deviance": "{:,.1f}".format, "explained": "{:.2%}".format}
            table = self.held_out().rename_axis(None).to_string(formatters=formats)
            lines += ["", "On a fifth of the rows, held out from a second search", table]
        if self.warnings:
            lines += ["", "Warnings"]
            lines += [
                textwrap.fill(f"- {text}", 100, subsequent_indent="  ") for text in self.warnings
            ]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return f"<SearchRecord of {len(self.tried)} terms, {int(self.tried.kept.sum())} kept>"


def second_search(record: SearchRecord) -> HeldOutSearch:
    """For the rest of the library: what is behind `held_out`, which is worked out once."""
    if not record._held_out:
        record._held_out.append(record._validate())
    return record._held_out[0]
