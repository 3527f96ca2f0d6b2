"""`Fit.stability`: each term refitted on each year, or on two halves of the book."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmcred._arrays import group_sum
from glmcred._files import PathLike
from glmcred._messages import counted, listing, quietly, suggestion, warn
from glmcred._text import Summary
from glmcred.assessment.holding_out import subset
from glmcred.errors import ModelError, ModelWarning
from glmcred.fitting.result import Fit, fitted_of
from glmcred.io.data import Data
from glmcred.linalg.threads import one_thread
from glmcred.selection.parts import fit_parts, parts_of
from glmcred.selection.verdicts import Judge, TermLines, Verdict


@dataclass(frozen=True, eq=False)
class Stability:
    """The result of `Fit.stability`."""

    verdicts: pd.DataFrame
    """A row for each term.

    `verdict` is "stable", "changes", "unconfirmed", "flat" or "untested", and `reason` says why in
    a sentence. `effect` is how far the term moves a price from the average, and `gap` how far a
    part's relativity is from the whole book's. Both are root mean squares over the exposure, of the
    log. `p_change` is small if the parts differ by more than chance, and `p_pattern` if each part's
    claims follow the relativities of the others.
    """
    parts: pd.DataFrame
    """A row for each part, with its `rows`, its `exposure` and its observed `rate`."""
    description: str
    """What the parts are, such as "each year"."""
    notes: list[str]
    """Of parts that could not be fitted, and of a search's terms."""
    formula: str
    """The formula that was refitted."""
    measure: str = field(repr=False)
    lines: dict[str, TermLines] = field(repr=False)
    """For the rest of the library: what a relativity is called, and each term's table."""

    @property
    def conclusion(self) -> str:
        """The verdicts in a few sentences."""
        if self.verdicts.empty:
            return "The fit has one rate for all, so it has no term that could change."
        named = self.verdicts.groupby("verdict").groups
        count = len(named.get("stable", ()))
        text = (
            f"Refitted on {self.description}, {count} of {counted(len(self.verdicts), 'term')} "
            f"{'is' if count == 1 else 'are'} stable."
        )
        remarks = {
            "changes": "Changing by more than chance",
            "unconfirmed": "Not confirmed, so perhaps noise",
            "flat": "Flat",
            "untested": "Not tested",
        }
        others = (f"{t}: {listing(named[v], 8)}." for v, t in remarks.items() if v in named)
        return " ".join([text, *others])

    def table(self, term: str) -> pd.DataFrame:
        """Lay one term's relativities side by side.

        Args:
            term: The term's name, or the column that it reads.

        Returns:
            A row for each level or value, with its `exposure`, and its relativity in the fit to
            `all` the rows and in each part. Each is against the average of the whole book. It is
            missing where a part has no estimate.
        """
        return self.lines[named_term(self, term)].table.copy()

    def summary(self) -> Summary:
        """Describe the result.

        Returns:
            The conclusion, and each term's verdict with its reason.
        """
        lines = [textwrap.fill(self.conclusion, 100), ""]
        for name, row in self.verdicts.iterrows():
            text = f"{name}: {row.verdict}. {row.reason}"
            lines.append(textwrap.fill(text, 100, subsequent_indent="    "))
        lines += [f"\n{textwrap.fill(note, 100)}" for note in self.notes]
        return Summary("\n".join(lines))

    def to_html(self, path: PathLike | None = None) -> str:
        """Write the verdicts, and a chart of each term.

        Args:
            path: The file to write, if any.

        Returns:
            The page, which is self-contained.
        """
        from glmcred.report.html import stability_report

        return stability_report(self, path)

    def __repr__(self) -> str:
        counts = self.verdicts.verdict.value_counts()
        said = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
        return f"<Stability on {self.description}: {said or 'no terms'}>"


def named_term(result: Stability, name: str) -> str:
    """The term of that name, or the only one whose table is by that column."""
    by_column = [term for term, lines in result.lines.items() if lines.table.index.name == name]
    if name in result.lines or len(by_column) == 1:
        return name if name in result.lines else by_column[0]
    hint = suggestion(name, list(result.lines))
    raise ModelError(f"{name!r} is not one of the terms: {listing(result.lines, 30)}.{hint}")


def stability(fit: Fit, by: str | None, data: Data | None) -> Stability:
    """See `Fit.stability`."""
    fitted = fitted_of(fit)
    parts = parts_of(fitted, by, data)
    with one_thread():
        fits, notes = fit_parts(fitted, parts)
        for note in notes:
            warn(note, ModelWarning)
        used, names = np.isin(parts.codes, list(fits)), [parts.names[at] for at in fits]
        book, part = subset(fitted.portfolio, used), np.searchsorted(list(fits), parts.codes[used])
        with quietly():
            judge = Judge(fit, dict(zip(names, fits.values(), strict=True)), book, part)
            judged = {term.name: judge.judged(term) for term in judge.terms}
    if fit.search:
        notes.append(
            "The search chose these terms on all the rows, so the parts tend to agree on them. "
            "Its held-out figures are the stricter test."
        )
    rows = book.observations
    exposure = group_sum(part, rows.weight)
    sizes = {"rows": group_sum(part, rows.count).astype(int), "exposure": exposure}
    return Stability(
        pd.DataFrame(
            [verdict for verdict, _ in judged.values()],
            pd.Index(list(judged), name="term"),
            Verdict._fields,
        ),
        pd.DataFrame(
            sizes | {"rate": group_sum(part, rows.weighted_rate) / exposure},
            pd.Index(names, name="part"),
        ),
        parts.description,
        notes,
        fit.formula,
        judge.link.effect_name,
        {name: lines for name, (_, lines) in judged.items()},
    )
