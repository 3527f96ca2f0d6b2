"""The outcome of a test."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass

from scipy.special import chdtrc


@dataclass(frozen=True, kw_only=True, repr=False)
class HypothesisTest:
    """A test's statistic and p-value. Both are NaN where `notes` explains that there is no test."""

    test: str
    statistic: float = math.nan
    df: int | None = None
    """None for a statistic that is standard normal."""
    pvalue: float = math.nan
    observed: float | None = None
    """For a check of a fit: Pearson's χ², or the number of zeros."""
    expected: float | None = None
    """What the fit expects of `observed`."""
    notes: tuple[str, ...] = ()

    @property
    def ratio(self) -> float | None:
        """Observed over expected."""
        if self.observed is None or self.expected is None:
            return None
        return self.observed / self.expected if self.expected > 0 else math.nan

    def _figures(self) -> dict[str, str]:
        names = ("observed", "expected", "ratio", "statistic", "df", "pvalue")
        values = {name: getattr(self, name) for name in names}
        return {
            name: f"{value:,.1f}" if abs(value) >= 1000 else f"{value:.4g}"
            for name, value in values.items()
            if value is not None and not math.isnan(value)
        }

    def __repr__(self) -> str:
        figures = (f"  {name:<11}{value}" for name, value in self._figures().items())
        return "\n".join([self.test, *figures, *self.notes])

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{k}</th><td>{v}</td></tr>" for k, v in self._figures().items())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{html.escape(self.test)}</caption>{rows}</table>{notes}"


def ratio_pvalue(statistic: float, df: int, *, boundary: bool) -> float:
    """The tail of χ² on `df`, or at a boundary of its even mixture with χ² on `df` − 1.

    The mixture is right for one variance with its covariances, and is an upper bound for several.
    """
    # Below this, a statistic is the optimisers' rounding, and at a boundary the tail jumps there.
    if statistic < 1e-5:
        return 1.0
    tail = float(chdtrc(df, statistic))
    if not boundary:
        return tail
    return (tail + (float(chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2
