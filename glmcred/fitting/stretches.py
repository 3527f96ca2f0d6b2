"""The part of a number or an ordered factor that a constraint covers, as in age[18-35]."""

from __future__ import annotations

import re

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.errors import ConstraintError
from glmcred.formula.factors import Categorical
from glmcred.table.bands import Band, parse_band, parse_bands


def values_within(name: str, values: Floats, stretch: str) -> Floats:
    """Of a curve's rising values, those in a stretch, with its ends where they lie among them."""
    band = _band(name, stretch)
    ends = [end for end, held in zip(band[:2], band[2:4], strict=True) if held]
    inside = values[(values >= band.start) & (values < band.end)]
    inside = np.union1d(inside, [end for end in ends if values[0] <= end <= values[-1]])
    if len(inside) < 2:
        raise ConstraintError(
            f"{stretch} does not cover two values of {name}, which runs from {values[0]:g} to "
            f"{values[-1]:g}"
        )
    return inside


def levels_within(factor: Categorical, order: list[str], stretch: str) -> list[str]:
    """Of levels in rising order, those from one to another, or the bands that meet a stretch."""
    named = [
        order[order.index(first) : order.index(last) + 1]
        for dash in re.finditer(r"-|–|\bto\b", stretch)
        if (first := stretch[: dash.start()].strip()) in order
        and (last := stretch[dash.end() :].strip()) in order
    ]
    if named:
        inside = named[0]
    elif all(bands := parse_bands(order)):
        band = _band(factor.name, stretch)
        pairs = zip(order, filter(None, bands), strict=True)
        inside = [level for level, span in pairs if span.start < band.end and span.end > band.start]
    else:
        raise ConstraintError(
            f"a stretch of {factor.name} runs from one level to another, as in "
            f"[{order[0]} to {order[-1]}]"
        )
    if len(inside) < 2:
        raise ConstraintError(
            f"{stretch} does not cover two levels of {factor.name}, whose order is "
            f"{listing(order, 12)}"
        )
    return inside


def _band(name: str, stretch: str) -> Band:
    band = parse_band(stretch)
    if band is None:
        raise ConstraintError(f"{stretch!r} is no stretch of {name}. Write it as 18-35, 60+ or <25")
    return band
