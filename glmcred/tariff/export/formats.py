"""The formats that a tariff is exported in. A new one is a writer and a line in FORMATS."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from glmcred._files import PathLike, write_text
from glmcred._messages import check_choice, listing
from glmcred.errors import TariffError

if TYPE_CHECKING:
    from glmcred.tariff.model import Model


class ExportFormat(NamedTuple):
    """One kind of exported file."""

    write: Callable[..., None]
    """Takes the model, the path, and any of `options` by name."""
    options: tuple[str, ...] = ()
    needs_tables: bool = False
    """Whether it takes only a tariff of look-up tables."""
    folder: bool = False


# Each writer is imported when it is used, since the command line reads FORMATS as it starts.


def _workbook(model: Model, path: PathLike) -> None:
    from glmcred.tariff.export.excel.workbook import write_workbook

    write_workbook(model, path)


def _csv(model: Model, path: PathLike) -> None:
    from glmcred.tariff.export.csv import write_csv

    write_csv(model, path)


def _sql(model: Model, path: PathLike, **options: Any) -> None:
    from glmcred.tariff.export.sql import to_sql

    write_text(path, to_sql(model, session_clock=False, **options))


def _tables(model: Model, path: PathLike, **options: Any) -> None:
    from glmcred.tariff.export.handover.sheets import write_tables

    write_tables(model, path, **options)


def _pmml(model: Model, path: PathLike) -> None:
    from glmcred.tariff.export.handover.pmml import write_pmml

    write_pmml(model, path)


def _onnx(model: Model, path: PathLike) -> None:
    from glmcred.tariff.export.handover.onnx_graph import write_onnx

    write_onnx(model, path)


FORMATS = {
    "xlsx": ExportFormat(_workbook),
    "csv": ExportFormat(_csv),
    "sql": ExportFormat(_sql, ("table", "dialect", "quote")),
    "tables": ExportFormat(_tables, ("effective",), needs_tables=True, folder=True),
    "tables.xlsx": ExportFormat(partial(_tables, workbook=True), ("effective",), needs_tables=True),
    "tables.zip": ExportFormat(_tables, ("effective",), needs_tables=True),
    "pmml": ExportFormat(_pmml, needs_tables=True),
    "onnx": ExportFormat(_onnx, needs_tables=True),
}
"""By name, which is also how the file's name ends."""


def write_export(model: Model, form: str, path: PathLike, **options: Any) -> None:
    """Write a tariff in one of FORMATS.

    Args:
        model: The tariff's records.
        form: The name of the format. An unknown one is an error.
        path: The file to write.
        **options: Any that the format takes. Another is an error.
    """
    check_choice("format", form, FORMATS)
    if unknown := [name for name in options if name not in FORMATS[form].options]:
        raise TariffError(f"An export as {form} takes no {listing(unknown)}.")
    FORMATS[form].write(model, path, **options)
