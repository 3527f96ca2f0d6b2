"""What every result shares: its table, summary, display and prediction."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import counted, listing, warn
from glmcred._text import Summary
from glmcred.credibility._experience import Experience, Groups
from glmcred.errors import GlmcredWarning, ModelWarning
from glmcred.io.data import Data, as_table
from glmcred.table.table import Table

_SHOWN_ROWS = 40


def _figure(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:,.6g}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """A titled table, with the parameters behind it and any caveats."""

    title: str
    table: pd.DataFrame
    notes: Sequence[str] = ()

    def _parameters(self) -> dict[str, Any]:
        """Numbers, Series or matrices, by the name that the summary gives them."""
        raise NotImplementedError

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def _lines(self) -> dict[str, str]:
        lines = {}
        for name, value in self._parameters().items():
            if isinstance(value, pd.DataFrame):
                for row, column in zip(*np.triu_indices(len(value)), strict=True):
                    pair = dict.fromkeys([value.index[row], value.columns[column]])
                    lines[f"{name}: {' with '.join(pair)}"] = value.iat[row, column]
            elif isinstance(value, pd.Series):
                lines |= {f"{name}: {key}": entry for key, entry in value.items()}
            elif value is not None:
                lines[name] = value
        return {name: _figure(value) for name, value in lines.items()}

    def summary(self) -> Summary:
        """The parameters, the table (its ends, if long) and the notes, as text.

        Returns:
            The text, which a notebook shows as it is.
        """
        lines = self._lines()
        left, right = max(map(len, lines)), max(map(len, lines.values()))
        parts = [
            self.title,
            "\n".join(f"{name:<{left}}  {value:>{right}}" for name, value in lines.items()),
            *(
                table.to_string(
                    max_rows=_SHOWN_ROWS, float_format=_figure, show_dimensions="truncate"
                )
                for table in self._tables()
            ),
            "\n".join(textwrap.fill(f"Note: {note}", 100) for note in self.notes),
        ]
        return Summary("\n\n".join(part for part in parts if part))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        parameters = pd.Series(self._lines()).to_frame().to_html(header=False)
        tables = "".join(
            table.to_html(max_rows=_SHOWN_ROWS, float_format=_figure, show_dimensions="truncate")
            for table in self._tables()
        )
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return f"<div><h4>{html.escape(self.title)}</h4>{parameters}{tables}{notes}</div>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Report):
    """A fitted model: `table` has a row for each group, and `notes` the caveats."""

    _groups: Groups

    @overload
    def predict(self, data: None = None) -> pd.Series: ...
    @overload
    def predict(self, data: Data) -> Any: ...
    def predict(self, data: Data | None = None) -> Any:
        """The premium of each group; or, as an array, of each row of `data`.

        A group that was not in the experience gets the premium of one without weight.

        Args:
            data: Rows to price, with the group's columns.

        Returns:
            A Series by group, or an array with one premium per row of `data`.
        """
        return self.table["premium"].copy() if data is None else self._predict(as_table(data))

    def _predict(self, table: Table) -> Floats:
        return self._groups.look_up(table, self.table["premium"], self._newcomer())

    def _newcomer(self) -> Any:
        """The premium of a group without experience."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Credibility(Result):
    """The result of a model with one collective premium, and one variance of each kind."""

    collective: float
    within: float
    between: float

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.within, self.between)

    def _newcomer(self) -> float:
        return self.collective


def contents_of(result: Report) -> tuple[dict[str, str], list[pd.DataFrame]]:
    """A result's parameters as text, and its tables, for the command line to lay out."""
    return result._lines(), result._tables()


def structure(collective: Any, within: Any, between: Any) -> dict[str, Any]:
    """The structural parameters, as summaries name them."""
    return {"Collective": collective, "Within variance": within, "Between variance": between}


def report(notes: list[str], message: str, category: type[GlmcredWarning] = ModelWarning) -> None:
    """Warn now, and keep the message for the summary."""
    notes.append(message)
    warn(message, category)


def flag_negative(experience: Experience, premiums: Any, notes: list[str]) -> None:
    """A linear model that is no plain average of the ratios can price losses below zero."""
    below = experience.groups.index[np.asarray(premiums) < 0]
    if len(below) and experience.ratio.min() >= 0:
        report(
            notes,
            f"The premium is negative for {counted(len(below), 'group')} ({listing(below)}), "
            f"though {experience.column!r} never is. A multiplicative model, from glmcred.fit, "
            "stays positive.",
        )


def truncate(estimate: float, name: str, notes: list[str]) -> float:
    """A variance estimate, set to zero and reported if negative."""
    if estimate < 0:
        report(
            notes,
            f"The between variance of {name} is estimated as negative ({estimate:.6g}) and set to "
            "zero: the experience varies no more than chance explains, and earns no credibility.",
        )
    elif estimate == 0:
        notes.append(f"The between variance of {name} is zero: its experience has no credibility.")
    return max(float(estimate), 0.0)
