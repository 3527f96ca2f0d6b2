"""Large losses: cap them, and spread the excess back over all the claims."""

from __future__ import annotations

import re

import numpy as np

from glmcred._arrays import Floats
from glmcred._batched import upper_tail
from glmcred._messages import counted
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.tariff.model import Adjustment


def cap_share(cap: str) -> float:
    """The quantile that text such as "99.5%" stands for."""
    percent = re.fullmatch(r"\s*(\d{1,2}(?:\.\d{1,12})?)\s*%\s*", cap)
    if not percent or not float(percent[1]):
        raise ModelError(f"cap is {cap!r}; give an amount, or a quantile such as '99.5%'.")
    return float(percent[1]) / 100


def cap_amounts(
    rate: Floats, volume: Floats, count: Floats | None, cap: float | str, family: Family
) -> tuple[Floats, Adjustment]:
    """Cap single rows (each repeated `count` times), then scale them up to their old total.

    A severity's volume is its claims, so the cap applies to a row's average claim. A pure
    premium's is time, so it applies to the row's amount. Rows with no claims may be left out.
    """
    has_zeros = (
        family.link.multiplicative and not family.unsupported(np.zeros(1), np.ones(1))[0].any()
    )
    repeats = np.ones_like(rate) if count is None else count
    size, claims = (rate * volume, repeats) if has_zeros else (rate, repeats * volume)
    if rate.min(initial=0) < 0 or not rate.any():
        raise ModelError("cap needs amounts of loss: none negative, and some above zero.")
    if isinstance(cap, str):
        paid = np.flatnonzero(size > 0)
        all_claims = claims[paid].sum()
        sizes, counts = upper_tail(size[paid], claims[paid], (1 - cap_share(cap)) * all_claims + 1)
        order = np.argsort(sizes)
        reached = np.cumsum(counts[order]) + (all_claims - counts.sum())
        limit = float(sizes[order[np.searchsorted(reached, cap_share(cap) * reached[-1] - 1e-9)]])
    else:
        limit = float(cap)
    over = size > limit
    if not isinstance(cap, str) and limit < 1 and claims[over].sum() > claims[size > 0].sum() / 2:
        raise ModelError(
            f"cap is an amount, and {limit:g} is below most of the claims. For that quantile, "
            f"write '{100 * limit:g}%'."
        )
    capped = np.where(over, limit / volume if has_zeros else limit, rate)
    total, kept = (float((volume * repeats) @ values) for values in (rate, capped))
    rows = round(float(repeats[over].sum()))
    step = Adjustment(
        kind="cap",
        description=f"Losses are capped at {limit:,.6g} in {counted(rows, 'row')}. The excess, "
        f"{total - kept:,.6g} or {1 - kept / total:.2%} of the total, is spread back by a factor "
        f"of {total / kept:.6g}.",
        figures={"cap": limit, "rows": rows, "excess": total - kept, "loading": total / kept},
    )
    return capped * (total / kept), step
