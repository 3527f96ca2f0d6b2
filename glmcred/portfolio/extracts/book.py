"""What `prepare` returns."""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from glmcred._arrays import Ints
from glmcred._messages import counted
from glmcred._text import Summary, plain
from glmcred.errors import ModelError
from glmcred.io.data import as_table
from glmcred.io.parquet_folder import ParquetFolder
from glmcred.io.progress import followed
from glmcred.portfolio.development.ladder import ChainLadder
from glmcred.portfolio.extracts.history import ClaimHistory
from glmcred.table.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class PreparedBook:
    """Policies joined with their claims, and the account of how the extracts became them.

    With `into`, the first four attributes are the paths of Parquet folders, and not frames.

    Attributes:
        policies: A row for each stretch of cover, with the extract's columns and `exposure`,
            `claims` and `amount`. With perils, each has its own three, such as `claims_Theft`.
        claims: A row for each claim above zero, with its policy's columns and its own. `claims`
            is 1, `amount` is the cost to fit, and `paid` is the sum of its payments.
        unmatched: The rows of the claims extract that are in neither table, with the `reason`.
        set_aside: The rows of the policy extract that earn nothing, with the `reason`.
        reconciliation: The rows, exposure, premium, claims and amount in the extracts, then the
            change that each step made, and last the totals of `policies`.
        by_peril: The reconciliation of each peril's claims and amount.
        notes: What was decided or found, in sentences.
        key: The columns that identify a policy.
        perils: The perils, if the claims have any.
        policy_rows: For each row of `claims`, the position of its row in `policies`.
        triangles: With `development="estimate"`, the chain ladder of each peril's "amount" and
            "claims", as in `book.triangles["Theft", "amount"]`. Without perils the peril is "all".
    """

    policies: pd.DataFrame
    claims: pd.DataFrame
    unmatched: pd.DataFrame
    set_aside: pd.DataFrame
    reconciliation: pd.DataFrame
    by_peril: dict[str, pd.DataFrame]
    notes: list[str]
    key: tuple[str, ...]
    perils: tuple[str, ...]
    policy_rows: Ints
    triangles: dict[tuple[str, str], ChainLadder] = field(default_factory=dict)
    _history: ClaimHistory | None = None

    def __repr__(self) -> str:
        return (
            f"<PreparedBook of {counted(self._size('policies'), 'row')} with "
            f"{counted(self._size('claims'), 'claim')}, and {self._size('unmatched'):,} unmatched>"
        )

    def _size(self, table: str) -> int:
        return len(getattr(self, table))

    def summary(self) -> Summary:
        """Describe the way from the extracts to the prepared tables.

        Returns:
            The reconciliation and the notes, as text.
        """
        notes = [textwrap.fill(plain(note), 100, subsequent_indent="  ") for note in self.notes]
        return Summary("\n".join([self._shown().to_string(), *[""] * bool(notes), *notes]))

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(plain(note))}</li>" for note in self.notes)
        return f"<div>{self._shown().to_html()}<ul>{notes}</ul></div>"

    def _shown(self) -> pd.DataFrame:
        shown = {}
        for name, values in self.reconciliation.items():
            form = ",.0f" if values.dtype.kind == "i" else ",.2f"
            first, *steps, last = values
            changes = [format(step, f"+{form}") if round(step, 2) else "" for step in steps]
            shown[name] = [format(first, form), *changes, format(last, form)]
        return pd.DataFrame(shown, self.reconciliation.index.rename(None))


@dataclass(frozen=True, eq=False, repr=False)
class StoredBook(PreparedBook):
    """A book whose four tables are folders. Each file holds all the rows of some keys."""

    _sizes: dict[str, int] = field(default_factory=dict)

    def _size(self, table: str) -> int:
        return self._sizes[table]


def policy_parts(book: PreparedBook) -> Iterator[Table]:
    """The prepared policies, in tables that each hold all the rows of some keys."""
    if not isinstance(book, StoredBook):
        yield as_table(book.policies)
        return
    files = ParquetFolder(Path(book.policies)).files
    yield from filter(len, map(as_table, followed(files, "Reading the book", len(files))))


def history_of(book: PreparedBook) -> ClaimHistory:
    """The claims before any trend or cap, for the rate level."""
    if book._history is None:
        raise ModelError("This book was not made by glmcred.prepare, so it has no claims' history.")
    return book._history
