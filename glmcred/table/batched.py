"""A table whose rows stay in their batches."""

from __future__ import annotations

from typing import Any

from glmcred._batched import InBatch, RowArray, refuse_rows
from glmcred.table.table import Table


class BatchedTable:
    """It knows its columns. A `row_wise` or `additive` function gets each batch's `Table`."""

    def __init__(self, header: Table, tables: RowArray) -> None:
        self.header, self.row_array = header, tables

    def in_batch(self, own: InBatch) -> Table:
        table: Table = own(self.row_array)
        return table

    def __len__(self) -> int:
        return len(self.row_array)

    def __getattr__(self, name: str) -> Any:
        if name in ("columns", "has", "resolve", "source", "notes"):
            return getattr(self.header, name)
        if not name.startswith("_") and hasattr(Table, name):
            refuse_rows()
        raise AttributeError(name)
