"""An indication's tables as a workbook."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from glmcred._files import PathLike, replacing
from glmcred.ratemaking.indication import Indication, workings_of
from glmcred.tariff.export.worksheets import write_text

_WIDTH, _TEXT_WIDTH = 15, 40  # characters: an amount in billions, and a step's name
_LARGE = 100  # Above this a figure is an amount, and below it a factor or a share.


def write_workbook(indication: Indication, path: PathLike) -> None:
    with replacing(path) as scratch, xlsxwriter.Workbook(scratch) as workbook:
        bold = workbook.add_format({"bold": True})
        formats = [workbook.add_format({"num_format": form}) for form in ("0.0000", "#,##0")]
        for name, tables in _sheets(indication).items():
            sheet, row = workbook.add_worksheet(name), 0
            sheet.set_column(0, 0, _TEXT_WIDTH)
            sheet.set_column(1, 100, _WIDTH)
            for title, frame in tables.items():
                write_text(sheet, row, 0, title, bold)
                for at, cells in enumerate(_rows(frame)):
                    for column, cell in enumerate(cells):
                        if at and isinstance(cell, Real) and not isinstance(cell, bool):
                            if math.isfinite(cell):
                                form = formats[abs(float(cell)) >= _LARGE or cell % 1 == 0]
                                sheet.write_number(row + 1 + at, column, cell, form)
                        else:
                            write_text(sheet, row + 1 + at, column, str(cell), None if at else bold)
                row += len(frame) + 3


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    yield [*(name or "" for name in frame.index.names), *frame.columns]
    for labels, cells in zip(frame.index, frame.itertuples(index=False), strict=True):
        plain = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
        yield [*map(str, labels if isinstance(labels, tuple) else [labels]), *plain]


def _sheets(indication: Indication) -> dict[str, dict[str, pd.DataFrame]]:
    figures = {
        "Indicated change": indication.change,
        "95% interval, lower end": indication.interval[0],
        "95% interval, upper end": indication.interval[1],
        "Average premium needed": indication.premium,
        "Loss ratio at today's rates": indication.loss_ratio,
    }
    notes = pd.DataFrame({"note": indication.notes}, range(1, len(indication.notes) + 1))
    triangles = {}
    for (peril, measure), ladder in workings_of(indication).experience.ladders.items():
        name = f"{'Cumulative amounts' if measure == 'amount' else 'Numbers of claims'} {peril}"
        triangles[name] = ladder.triangle
        triangles[f"{name}: factors to the next age"] = ladder.averages
        triangles[f"{name}: ultimates"] = ladder.table
    sheets = {
        "Indication": {
            indication.conclusion: pd.Series(figures).dropna().to_frame("value"),
            "From the data to the change": indication.waterfall,
            "Assumptions": pd.Series(indication.assumptions).to_frame("assumed"),
            "Notes": notes,
        },
        "Exhibit": {"Premium": indication.premium_exhibit, "Losses": indication.exhibit},
        "Sensitivity": {"Under other assumptions": indication.sensitivity},
        "Trends": {"Yearly trends in the data, with 95% intervals": indication.trends},
        "Large claims": {"The cost above each threshold": indication.large_claims},
        "Triangles": triangles,
    }
    filled = {name: {k: v for k, v in tables.items() if len(v)} for name, tables in sheets.items()}
    return {name: tables for name, tables in filled.items() if tables}
