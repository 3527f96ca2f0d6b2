"""The running account of what each step did to the totals."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._messages import warn
from glmcred.errors import DataWarning

OPENING, CLOSING = "In the extracts", "Prepared"


@dataclass
class Journal:
    """Signed changes by step. Those to claims and amounts are kept for each peril."""

    perils: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    cover: dict[str, dict[str, float]] = field(default_factory=dict)
    costs: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    def note(self, text: str, *, loud: bool = False) -> None:
        """Record a sentence for the user, and with `loud` warn of it too."""
        self.notes.append(text)
        if loud:
            warn(text, DataWarning)

    def cover_now(self, step: str, **totals: float) -> None:
        """Record a step by the rows, exposure and premium that are left after it."""
        changes = {}
        for name, total in totals.items():
            change = total - sum(line[name] for line in self.cover.values())
            # Sums of the same figures in another order differ in their last digits.
            changes[name] = change if abs(change) > 1e-14 * abs(total) else 0.0
        if step == OPENING or any(changes.values()):
            self.cover[step] = changes

    def cost(self, step: str, peril: Ints, claims: float | Floats, amounts: Floats) -> None:
        """Record a step that adds `claims` and an amount for each of some claims."""
        size = max(len(self.perils), 1)
        counts = np.bincount(peril, np.full(len(peril), claims), size).astype(np.float64)
        sums = np.array(
            [(amounts if size == 1 else amounts[peril == at]).sum() for at in range(size)]
        )
        if step == OPENING or counts.any() or sums.any():
            self.costs[step] = counts, sums

    def frame(self, closing: dict[str, float], peril: int | None = None) -> pd.DataFrame:
        """The steps, above totals that were taken from the finished tables."""
        lines = {step: dict(line) for step, line in self.cover.items() if peril is None}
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
