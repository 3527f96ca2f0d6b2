"""The steps from a fitted tariff to the premium that is charged."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import glmcred
from glmcred._files import PathLike
from glmcred._messages import counted, warn
from glmcred.errors import ConvergenceWarning, DataError, DataWarning, ModelError
from glmcred.spec.sections import Adjustments, DataSection

if TYPE_CHECKING:
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff

_RULES = ("fixed", "commission", "tax", "minimum", "maximum", "rounding")


def read_data(data: DataSection) -> Table:
    return glmcred.read(data.path, **data.given("path"))


def rows_where(table: Table, condition: str | None) -> Table:
    """The rows for which a condition holds; all of them if there is none."""
    from glmcred.expressions.evaluate import is_boolean, numbers
    from glmcred.expressions.syntax import column_name, read_expression

    if condition is None:
        return table
    node = read_expression(condition)
    if not (is_boolean(node) or column_name(node)):
        raise ModelError(f"where is {condition!r}; it must be a condition, such as 'year == 2025'.")
    values = numbers(node, table)
    if (unknown := values != values).any():
        warn(
            f"{condition!r} cannot be judged for {counted(int(unknown.sum()), 'row')} with a "
            f"missing value ({table.describe_rows(unknown)}). They are left out.",
            DataWarning,
        )
    if not (kept := ~unknown & (values != 0)).any():
        raise DataError(f"No row has {condition}.")
    return table.take(kept)


def open_tariff(path: PathLike) -> Tariff:
    """A saved tariff, or one typed as a table, with a reminder if its fit did not converge."""
    path = os.path.expanduser(path)
    typed = path.lower().endswith((".csv", ".xlsx"))
    tariff = glmcred.Tariff.from_file(path) if typed else glmcred.load(path)
    if not tariff.converged:
        warn(f"The fit behind {path} did not converge.", ConvergenceWarning)
    return tariff


def check_steps(steps: Adjustments) -> None:
    """Refuse keys that contradict each other, or that mean nothing alone."""
    given = steps.given()
    if steps.loss_ratio is not None and {"safety", "expense"} & set(given):
        raise ModelError(
            "A target loss ratio already allows for safety and expenses, and loadings on top "
            "would miss it. Give one or the other."
        )
    partners = {"share": "move_from", "base_decimals": "decimals"}
    for key, needed in (partners | dict.fromkeys(("down", "up", "target"), "current")).items():
        if key in given and needed not in given:
            raise ModelError(f"{key} goes with {needed}, which is not given.")


def adjusted(
    tariff: Tariff,
    steps: Adjustments,
    experience: Callable[[], Table],
    renewals: Callable[[], Table],
    find: Callable[[str], Tariff] = open_tariff,
) -> Tariff:
    """Take the steps in the order of their keys. Data is read only by a step that needs it."""
    check_steps(steps)
    for term, count in (steps.groups or {}).items():
        tariff = tariff.with_groups(term, count)
    if steps.move_from is not None:
        tariff = tariff.moved_from(find(steps.move_from), **steps.picked("share"))
    if steps.bases:
        tariff = tariff.rebased(steps.bases)
    if steps.edits:
        tariff = tariff.edited(steps.edits)
    if steps.loss_ratio is not None or steps.balance:
        tariff = tariff.balanced_to(experience(), **steps.picked("loss_ratio", "invalid"))
    if steps.scale is not None:
        tariff = tariff.scaled(steps.scale)
    if loadings := steps.picked("safety", "expense"):
        tariff = tariff.with_loadings(**loadings)
    if rounding := steps.picked("decimals", "base_decimals"):
        tariff = tariff.rounded(**rounding)
    if rules := steps.picked(*_RULES):
        tariff = tariff.with_premium(**rules)
    if cap := steps.picked("current", "down", "up", "target"):
        tariff = tariff.with_renewal_cap(renewals(), **cap, **steps.picked("unseen"))
    return tariff
