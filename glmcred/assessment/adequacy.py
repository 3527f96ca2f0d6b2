"""Whether each segment's premium covers its costs, and which segments pay for which."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import check_choice, listing
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.assessment.segments import By, amounts, portfolio_table, segments
from glmcred.errors import DataError
from glmcred.io.data import Data
from glmcred.portfolio.experience import Unseen
from glmcred.table.table import Table
from glmcred.tariff.core import model_of


def rate_adequacy(
    data: Data,
    *,
    premium: str,
    losses: str | AnyModel,
    by: By = None,
    expenses: str | None = None,
    mix: By | AnyModel = None,
    unseen: Unseen = "error",
) -> pd.DataFrame:
    """Show whether each segment's premium covers its costs, and which segments pay for which.

    For example, `by="insurer", mix="business_type"` tells an insurer that chose good risks from one
    that handles them well. Observed losses are noisy in a small segment, so prefer expected ones
    there. A segment whose premium is not above zero has no ratios.

    Args:
        data: A frame or a file's path, of policies or of totals.
        premium: The column of earned premium.
        losses: The column of losses; or a fit or tariff of the pure premium, for expected losses.
        by: What makes a segment: a column, a condition, a term such as "band(age, [25, 50])", or
            a list of these. Left out, the whole portfolio is one segment.
        expenses: The column of expenses. Adds `expense_ratio` and `combined_ratio`.
        mix: What makes a class of risk, given as `by` is; or a fit or tariff. Adds `mix_index`,
            the relative loss ratio that a segment would have if each class ran at its
            portfolio-wide loss ratio, so that below 1 is favourable; and `performance`, the rest.
        unseen: A tariff's rule for a new level of an ordinary factor: "error" or "base".

    Returns:
        One row per segment, with its totals and loss ratios. `fair_premium` shares the total
        premium out in proportion to losses and expenses. `cross_subsidy` is the premium less that,
        so a segment above 0 pays for others, and `rate_change` is the change that would end it.

    Examples:
        >>> book = {"area": ["Town", "City"], "premium": [100, 100], "losses": [40, 120]}
        >>> table = rate_adequacy(book, premium="premium", losses="losses", by="area")
        >>> table[["loss_ratio", "cross_subsidy", "rate_change"]]
              loss_ratio  cross_subsidy  rate_change
        area
        City         1.2          -50.0          0.5
        Town         0.4           50.0         -0.5
    """
    table = portfolio_table(data)
    columns = {"premium": amounts(table, "premium", premium)}
    columns["losses"] = (
        amounts(table, "losses", losses)
        if isinstance(losses, str)
        else _expected(losses, table, unseen)
    )
    if expenses is not None:
        columns["expenses"] = amounts(table, "expenses", expenses)
    for name in ("premium", "losses"):
        if not columns[name].sum() > 0:
            raise DataError(f"The total of the {name} is {columns[name].sum():,.6g}, not above 0.")
    size = np.abs(columns["premium"])
    cut = segments(table, by, size)
    frame = cut.totals(**columns)
    earned = frame["premium"].where(frame["premium"] > 0)

    def relative(costs: Any) -> Any:
        return costs / earned / (costs.sum() / frame["premium"].sum())

    costs = frame["losses"] + frame.get("expenses", 0.0)
    frame["loss_ratio"] = frame["losses"] / earned
    if expenses is not None:
        frame["expense_ratio"], frame["combined_ratio"] = frame["expenses"] / earned, costs / earned
    frame["relative_loss_ratio"] = relative(frame["losses"])
    frame["fair_premium"] = costs / costs.sum() * frame["premium"].sum()
    frame["cross_subsidy"] = frame["premium"] - frame["fair_premium"]
    frame["rate_change"] = frame["fair_premium"] / earned - 1
    if mix is not None:
        if isinstance(mix, Sequence):
            expected = _at_class_loss_ratios(table, mix, columns["premium"], columns["losses"])
        else:
            expected = _expected(mix, table, unseen)
        frame["mix_index"] = index = relative(cut.total(expected))
        frame["performance"] = frame["relative_loss_ratio"] / index.where(index > 0)
    return frame


def _expected(model: AnyModel, table: Table, unseen: Unseen) -> Floats:
    """Each row's expected total."""
    check_choice("unseen", unseen, ("error", "base"))
    tariff = tariff_of(model)
    totals, weights = tariff.predict(table, total=True, unseen=unseen), model_of(tariff).weights
    return totals * amounts(table, "weights", weights, signed=False) if weights else totals


def _at_class_loss_ratios(table: Table, mix: By, premium: Floats, losses: Floats) -> Floats:
    classes = segments(table, mix, np.abs(premium), "mix")
    earned, lost = classes.total(premium), classes.total(losses)
    if (unearned := (earned <= 0) & (lost != 0)).any():
        raise DataError(
            "These classes of risk have losses but no premium, and so no loss ratio: "
            f"{listing(classes.names[unearned])}. Merge them with others."
        )
    ratios: Floats = np.divide(lost, earned, out=np.zeros(len(lost)), where=earned > 0)
    return premium * ratios[classes.codes]
