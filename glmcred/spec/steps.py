"""The steps from a fitted tariff to the premium that is charged."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import glmcred
from glmcred._files import PathLike
from glmcred._messages import counted, warn
from glmcred.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    GlmcredError,
    ModelError,
    SpecError,
)
from glmcred.spec.sections import Adjustments, DataSection
from glmcred.tariff import operations as op
from glmcred.tariff.operations import Operation

if TYPE_CHECKING:
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff

_RULES = ("fixed", "commission", "tax", "minimum", "maximum", "rounding")
_CAP = ("down", "up", "down_amount", "up_amount", "off_balance", "ceiling", "target")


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
    typed = path.lower().endswith((".csv", ".xlsx", ".zip")) or os.path.isdir(path)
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
    for key, needed in (partners | dict.fromkeys(_CAP, "current")).items():
        if key in given and needed not in given:
            raise ModelError(f"{key} goes with {needed}, which is not given.")


def operations_of(steps: Adjustments) -> list[Operation]:
    """The operations that a section's keys stand for, in their order, and then its own `steps`."""
    check_steps(steps)
    given = steps.given()
    listed: list[Operation] = []
    listed += [op.WithGroups(term=term, groups=n) for term, n in (steps.groups or {}).items()]
    if steps.move_from is not None:
        listed.append(op.MovedFrom(current=steps.move_from, **steps.picked("share")))
    if steps.bases:
        listed.append(op.Rebased(bases=steps.bases))
    if steps.edits:
        listed.append(op.Edited(changes={**steps.edits}))
    if "average_over" in given:
        listed.append(op.AveragedOver(column=given["average_over"]))
    if steps.loss_ratio is not None or steps.balance:
        listed.append(op.BalancedTo(**steps.picked("loss_ratio", "invalid")))
    if steps.scale is not None:
        listed.append(op.Scaled(factor=steps.scale))
    if loadings := steps.picked("safety", "expense"):
        listed.append(op.WithLoadings(**loadings))
    if rounding := steps.picked("decimals", "base_decimals"):
        listed.append(op.Rounded(**rounding))
    if rules := steps.picked(*_RULES):
        listed.append(op.WithPremium(**rules))
    if cap := {key: given[key] for key in ("current", *_CAP) if key in given}:
        listed.append(op.WithRenewalCap(**cap, **steps.picked("unseen")))
    if "tabulate" in given:
        listed.append(op.TabulatedStep(tolerance=given["tabulate"]))
    return listed + read_steps(getattr(steps, "steps", None) or [])


def read_steps(tables: Sequence[Mapping[str, Any]]) -> list[Operation]:
    """A list of steps as a spec writes them."""
    listed = []
    for number, table in enumerate(tables, 1):
        with _naming(f"Step {number}"):
            listed.append(op.from_plain(table))
    return listed


def load_steps(path: PathLike) -> list[Operation]:
    """The [[steps]] of a TOML file. A tariff that one names is found from the file's folder."""
    file = Path(os.path.expanduser(path))
    try:
        content = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SpecError(f"The steps in {path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise SpecError(f"{path} is not valid TOML in UTF-8: {str(error)[:200]}.") from None
    tables = content.pop("steps", None)
    if content or not (
        tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)
    ):
        raise SpecError(f"{path} must hold only steps, each under the heading [[steps]].")
    return read_steps([with_files(table, lambda name: str(file.parent / name)) for table in tables])


def tariffs_named(tables: Sequence[Mapping[str, Any]] | None) -> list[str]:
    """The other tariffs that some steps take, by name or by file."""
    return [table[key] for table in tables or () if (key := _tariff_key(table))]


def with_files(table: Mapping[str, Any], locate: Callable[[str], str]) -> dict[str, Any]:
    """A step, with the name of any tariff that it takes passed through `locate`."""
    key = _tariff_key(table)
    return {**table, key: locate(table[key])} if key else dict(table)


def _tariff_key(table: Mapping[str, Any]) -> str | None:
    key = op.TARIFF_KEYS.get(op.OPERATIONS.get(str(table.get("do")), object))
    return key if key and isinstance(table.get(key), str) else None


def take_step(
    tariff: Tariff,
    operation: Operation,
    experience: Callable[[], Table],
    renewals: Callable[[], Table],
    find: Callable[[str], Tariff] = open_tariff,
) -> Tariff:
    """The tariff after one operation. Data is read only by a step that needs it."""
    from glmcred.tariff.core import after

    return after(tariff, operation, experience, renewals, find)


def adjusted(
    tariff: Tariff,
    steps: Adjustments,
    experience: Callable[[], Table],
    renewals: Callable[[], Table],
    find: Callable[[str], Tariff] = open_tariff,
    further: Sequence[Operation] = (),
) -> Tariff:
    """Take a section's steps in order, and then any `further` ones."""
    operations = [*operations_of(steps), *further]
    keyed = len(operations) - len(getattr(steps, "steps", None) or further)
    for number, operation in enumerate(operations, 1 - keyed):
        with _naming(f"Step {number}, {op.name_of(operation)}") if number > 0 else nullcontext():
            tariff = take_step(tariff, operation, experience, renewals, find)
    return tariff


@contextmanager
def _naming(step: str) -> Iterator[None]:
    try:
        yield
    except GlmcredError as error:
        raise type(error)(f"{step}: {error}") from error
