"""The running account of what each step did to the totals."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._messages import counted, warn
from glmcred.errors import DataWarning
from glmcred.table.carry import mention
from glmcred.table.origin import Mention
from glmcred.table.table import Table

OPENING, CLOSING = "In the extracts", "Prepared"

K = TypeVar("K")
Said = tuple[str, bool] | None
"""A note, and whether to warn of it; or nothing."""


@dataclass
class Journal:
    """Signed changes by step. Those to claims and amounts are kept for each peril."""

    perils: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    cover: dict[str, dict[str, float]] = field(default_factory=dict)
    costs: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    waiting: dict[tuple[Hashable, ...], dict[str, Any]] | None = None
    """In one part of the keys, the figures of each note, which is worded once all are in."""

    def note(self, text: str, *, loud: bool = False) -> None:
        """Record a sentence for the user, and with `loud` warn of it too."""
        self.tell(_as_it_is, text, loud)

    def doubt(self, text: str, table: Table, rows: Any, *, loud: bool = True) -> None:
        """A note on any rows. In its text, {rows} names them and {count} counts them."""
        self.tell(_of_rows, text, loud, rows=mention(table, rows))

    def tell(self, words: Callable[..., Said], *settings: Hashable, **figures: Any) -> None:
        """A note that `words` makes of some settings, and of figures that add up over parts."""
        if self.waiting is not None:
            self.waiting[words, *settings] = figures
        elif said := words(*settings, **figures):
            self.notes.append(said[0])
            if said[1]:
                warn(said[0], DataWarning)

    def take_in(self, parts: Sequence["Journal"]) -> None:
        """Add up the journals of the parts, and word their notes."""
        self.cover |= _added([part.cover for part in parts])
        costs = [{step: dict(enumerate(line)) for step, line in p.costs.items()} for p in parts]
        self.costs |= {step: (line[0], line[1]) for step, line in _added(costs).items()}
        notes: dict[Any, Any] = _added([part.waiting or {} for part in parts])
        for (words, *settings), figures in notes.items():
            self.tell(words, *settings, **figures)

    def cover_now(self, step: str, **totals: float) -> None:
        """Record a step by the rows, exposure and premium that are left after it."""
        changes = {}
        for name, total in totals.items():
            change = total - sum(line[name] for line in self.cover.values())
            # Sums of the same figures in another order differ in their last digits.
            changes[name] = change if abs(change) > 1e-14 * abs(total) else 0.0
        self.cover[step] = changes

    def cost(self, step: str, peril: Ints, claims: float | Floats, amounts: Floats) -> None:
        """Record a step that adds `claims` and an amount for each of some claims."""
        size = max(len(self.perils), 1)
        counts, sums = (
            np.array([(values if size == 1 else values[peril == at]).sum() for at in range(size)])
            for values in (np.broadcast_to(np.asarray(claims, float), len(peril)), amounts)
        )
        self.costs[step] = counts, sums

    def frame(self, closing: dict[str, float], peril: int | None = None) -> pd.DataFrame:
        """The steps, above totals that were taken from the finished tables."""
        lines = {
            step: dict(line)
            for step, line in self.cover.items()
            if peril is None and (step == OPENING or any(line.values()))
        }
        chosen = slice(None) if peril is None else slice(peril, peril + 1)
        for step, (counts, sums) in self.costs.items():
            line = {"claims": counts[chosen].sum(), "amount": sums[chosen].sum()}
            if step == OPENING or any(line.values()):
                lines.setdefault(step, {}).update(line)
        lines[CLOSING] = closing
        frame = pd.DataFrame(
            list(lines.values()), pd.Index(list(lines), name="step"), list(closing)
        )
        frame = frame.astype(np.float64).fillna(0.0)
        # Developed claims need not be whole.
        whole = [
            name for name in ("rows", "claims") if name in frame and not (frame[name] % 1).any()
        ]
        return frame.astype(dict.fromkeys(whole, np.int64))


def _as_it_is(text: str, loud: bool) -> Said:
    return text, loud


def _of_rows(text: str, loud: bool, *, rows: Mention) -> Said:
    text = text.replace("{count}", counted(rows.count, "row")).replace("{rows}", str(rows))
    return (text, loud) if rows.count else None


def _added(parts: Sequence[dict[K, dict[Any, Any]]]) -> dict[K, dict[Any, Any]]:
    """Each line's figures, summed. A line that some parts lack follows the one before it."""
    order: list[K] = []
    sums: dict[K, dict[Any, Any]] = {}
    for part in parts:
        place = 0
        for line, figures in part.items():
            if line in sums:
                sums[line] = {name: sums[line][name] + value for name, value in figures.items()}
            else:
                sums[line] = figures
                order.insert(place, line)
            place = order.index(line) + 1
    return {line: sums[line] for line in order}
