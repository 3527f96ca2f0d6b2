"""What `indicate` returns."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmcred._files import PathLike
from glmcred._text import Summary
from glmcred.assessment.perils import lacking_perils
from glmcred.errors import ModelError
from glmcred.io.data import as_table
from glmcred.ratemaking import exhibits
from glmcred.ratemaking.exhibits import Workings
from glmcred.ratemaking.large_claims import above_thresholds
from glmcred.ratemaking.prices import untaxed_share
from glmcred.ratemaking.rerating import policy_exposure
from glmcred.ratemaking.timeline import date_text
from glmcred.ratemaking.wording import in_words
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.insured import warn_of_missing_covers

_WIDENED = 2.0  # An interval of twice the width that chance gives is mostly the years' scatter.


@dataclass(frozen=True, eq=False, repr=False)
class Indication:
    """The change of rates that the experience calls for, and how it was found.

    Attributes:
        change: The indicated change, such as 0.06 for 6% more. It is NaN without premium.
        interval: Its 95% interval. It allows for chance in the claims, for the years' scatter and
            for the error of estimated factors and trends, but not for a future unlike the past.
            It is that of the book's own experience, widened if need be to hold `change`.
        premium: The average premium that is needed, for a unit of exposure and before tax.
        loss_ratio: The losses and their handling under the new rates, over today's rates.
        z: The credibility of the book's own experience.
        complement: The change that takes the rest of the weight.
        exhibit: By peril and year, the `losses` in the data, the factor of each step, and the
            `projected` losses.
        premium_exhibit: By year, the `earned` premium, its factors, and the `projected` premium.
        trends: By peril and measure, the yearly `rate` in the data, with its 95% interval.
        large_claims: By peril, the cost above each of some thresholds, and the `load` for it.
        waterfall: The steps from the loss ratio in the data to the premium that is needed.
        sensitivity: The change under each other assumption, the largest `move` first.
        assumptions: What was assumed, in words.
        notes: What was decided or found, in sentences.
    """

    change: float
    interval: tuple[float, float]
    premium: float
    loss_ratio: float
    z: float
    complement: float
    exhibit: pd.DataFrame
    premium_exhibit: pd.DataFrame
    trends: pd.DataFrame
    large_claims: pd.DataFrame
    waterfall: pd.DataFrame
    sensitivity: pd.DataFrame
    assumptions: dict[str, str]
    notes: list[str]
    _work: Workings

    def __repr__(self) -> str:
        return f"<Indication: {self.conclusion.partition('. ')[0]}>"

    @property
    def conclusion(self) -> str:
        """The result, in a few sentences."""
        work = self._work
        start, projection = date_text(work.assumed.effective), work.projection
        if np.isnan(self.change):
            scale = self.premium / projection.needed
            lower, upper = projection.needed_within(projection.margin) * scale
            return (
                f"From {start} the average premium must be {self.premium:,.2f}. The 95% interval "
                f"runs from {lower:,.2f} to {upper:,.2f}."
            )
        room = (
            1
            - work.assumed.variable
            - work.assumed.profit
            - projection.expenses / projection.current
        )
        way, (lower, upper) = "rise" if self.change >= 0 else "fall", self.interval
        text = (
            f"From {start} the rates must {way} by {abs(self.change):.1%}. The 95% interval runs "
            f"from {lower:+.1%} to {upper:+.1%}. At today's rates the loss ratio would be "
            f"{self.loss_ratio:.1%}, where the expenses and profit leave room for "
            f"{room:.1%}."
        )
        if projection.margin > _WIDENED * projection.chance_margin:
            low, high = projection.needed_within(projection.chance_margin) / projection.current - 1
            text += (
                " The interval is wide because the years differ by more than chance explains, so "
                f"find out why. Chance alone would give {low:+.1%} to {high:+.1%}."
            )
        if self.z < 1:
            text += (
                f" The book's own claims indicate {projection.own_change:+.1%}, with a credibility "
                f"of {self.z:.0%}; the rest of the weight goes to {self.complement:+.1%}."
            )
        return text

    def summary(self) -> Summary:
        """Describe the indication.

        Returns:
            The conclusion, the way to it, the largest sensitivities and the notes, as text.
        """
        forms = ("{:,.2f}", "{:+,.2f}") if np.isnan(self.change) else ("{:.1%}", "{:+.1%}")
        level, move = (form.format for form in forms)
        steps = self.waterfall.rename_axis(None).to_string(formatters=[move, level])
        others = self.sensitivity.head().rename_axis(None)
        shown = others.to_string(formatters=[level if np.isnan(self.change) else move, move])
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes]
        parts = [textwrap.fill(self.conclusion, 100), steps, shown, "\n".join(notes)]
        return Summary("\n\n".join(filter(None, parts)))

    def applied_to(
        self, tariff: Tariff, *, change: float | None = None, reason: str | None = None
    ) -> Tariff:
        """Set a tariff's level, so that it charges the latest year's policies what is needed.

        Their premium before tax is then that at today's rates times one plus the change. The
        relativities and any premium rules stay as they are.

        Args:
            tariff: A tariff of costs or premiums.
            change: The change that was decided on, if it is not the indicated one.
            reason: Why, for the record of the tariff's steps.

        Returns:
            The tariff at its new level. Its basis holds the trends and the planned loss ratio.
        """
        rows, options = level_options(self, tariff, change)
        options["reason"] = reason or options["reason"]
        return tariff.with_level(rows, **options)

    def to_html(self, path: PathLike | None = None) -> str:
        """Write the report, with the triangles, the trends and the waterfall.

        Args:
            path: Where to write it, if anywhere.

        Returns:
            The report's HTML.
        """
        from glmcred.report.html import indication_report

        return indication_report(self, path)

    def to_excel(self, path: PathLike) -> None:
        """Write the report's tables as a workbook, at full precision.

        Args:
            path: The file, which ends in .xlsx.
        """
        from glmcred.ratemaking.workbook import write_workbook

        write_workbook(self, path)


def workings_of(indication: Indication) -> Workings:
    """For the report."""
    return indication._work


def level_options(
    indication: Indication, tariff: Tariff, change: float | None = None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows and the arguments of the step that sets a tariff to this level."""
    work, untaxed = indication._work, untaxed_share(tariff, "tariff")
    latest, projection = work.experience.latest, work.projection
    if latest is None:
        raise ModelError(
            "This indication rests on totals, so it has no policies to weigh a tariff by. Use "
            "current.scaled(1 + need.change), or tariff.with_level(policies, average=need.premium)."
        )
    table = as_table(latest.rows)
    rows = latest.rows.assign(exposure=policy_exposure(table, latest.key, tariff))
    warn_of_missing_covers(model_of(tariff), as_table(rows))
    if latest.premium is None:
        if change is not None:
            raise ModelError("The book has no premium, so there is nothing for change to move.")
        average, planned = indication.premium, projection.losses / projection.needed
        reason = f"The indicated average premium is {average:,.2f}."
        average *= policy_exposure(table, latest.key).sum() / rows["exposure"].sum()
    else:
        taken = indication.change if change is None else change
        average = (1 + taken) * latest.premium.sum() / rows["exposure"].sum()
        planned = indication.loss_ratio / (1 + taken)
        reason = f"The indicated change is {indication.change:+.1%}."
        reason += f" A change of {taken:+.1%} was chosen." * (change is not None)
    # Monitoring sees only the tariff's own perils, and only the claims that find their cover.
    names = [peril.name for peril in work.experience.perils]
    lacking = lacking_perils(model_of(tariff), names)
    seen = (
        (each.losses / each.unmatched_load)[work.assumed.chosen].sum()
        for name, each in zip(names, projection.perils, strict=True)
        if name not in lacking
    )
    planned *= sum(seen) / projection.losses
    perils = zip(work.experience.perils, projection.perils, strict=True)
    return rows, {
        "average": float(average / untaxed),
        "exposure": "exposure",
        # It also sees claims without their handling, against the price with its tax.
        "loss_ratio": float(planned / (1 + work.assumed.handling) * untaxed),
        "costs_at": date_text(projection.accident_date),
        "trend": {peril.name: float(each.future_rate) for peril, each in perils},
        "reason": reason,
    }


def indication_of(work: Workings, method: str, notes: list[str]) -> Indication:
    experience, projection = work.experience, work.projection
    ends = projection.needed_within(projection.margin) / projection.current - 1
    ends = np.append(ends, projection.change)
    needed = (
        projection.needed
        if projection.premium is None
        else projection.current * (1 + projection.change)
    )
    large = {
        peril.name: above_thresholds(peril, limit)
        for peril, limit in zip(experience.perils, work.limits, strict=True)
    }
    return Indication(
        change=float(projection.change),
        interval=(float(ends.min()), float(ends.max())),
        premium=float(needed / experience.exposure[work.assumed.chosen].sum()),
        loss_ratio=float(projection.losses / projection.current),
        z=projection.z,
        complement=projection.complement,
        exhibit=exhibits.exhibit(work),
        premium_exhibit=exhibits.premium_exhibit(work),
        trends=exhibits.trend_table(exhibits.trend_series(work)),
        large_claims=pd.concat(
            {name: table for name, table in large.items() if len(table)} or large, names=["peril"]
        ),
        waterfall=exhibits.waterfall(work),
        sensitivity=exhibits.sensitivity(work),
        assumptions=in_words(work, method),
        notes=notes,
        _work=work,
    )
