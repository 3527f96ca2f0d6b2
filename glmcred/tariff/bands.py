"""Whether the rows of a typed table are levels or bands, and the factor that follows."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from msgspec.structs import replace

from glmcred.errors import TariffError
from glmcred.formula.factors import MISSING_LEVEL, Categorical, band_names
from glmcred.table.bands import Band, looks_like_band, parse_bands, spans
from glmcred.table.dates import is_date_in_excel
from glmcred.table.levels import label


def with_bands(factor: Categorical, *, catch_all: bool) -> Categorical:
    """The factor cut into bands, if its levels spell them. `catch_all` says that * is a row."""
    labels = [level for level in factor.levels if level != MISSING_LEVEL]
    bands = dict(zip(labels, parse_bands(labels), strict=True))
    stretches = {text: band for text, band in bands.items() if band and band.low != band.high}
    if stretches or catch_all:
        refuse_dates(factor.name, labels)
    if not stretches:
        if catch_all:
            _refuse_unread(factor.name, bands)
        return _with_bare_numbers(factor, bands)
    try:
        edges = spans(factor.name, labels, gaps=False, error=TariffError)
    except TariffError as error:
        # Labels such as "17-20 yrs" and "Unknown" can be the data's own text. With no * to take
        # it, a quote that holds a number instead is refused.
        dressed = (
            b.unit or re.search(r"\d(?:[km]|,\d\d?\b|, \d+$)", t) for t, b in stretches.items()
        )
        if not catch_all and all(dressed):
            return factor
        raise TariffError(f"{error} {_as_text(factor.name)}") from None
    cuts = sorted({edge for pair in edges.values() for edge in pair if math.isfinite(edge)})
    starting_at = {start: text for text, (start, _) in edges.items()}
    pairs = zip(band_names(cuts), [-math.inf, *cuts], strict=True)
    merged = {name: starting_at[at] for name, at in pairs if starting_at.get(at, name) != name}
    return replace(factor, edges=cuts, merged=merged)


def refuse_dates(name: str, labels: Sequence[str]) -> None:
    """Excel stores a typed 1-3 as a date, and no number would ever match that."""
    if dates := [text for text in labels if is_date_in_excel(text)]:
        raise TariffError(
            f"The table of {name} has the date {dates[0]!r} as a level. Excel turns a band such as "
            f"1-3 into a date: format the cells as text, and type them again. {_as_text(name)}"
        )


def _refuse_unread(name: str, bands: dict[str, Band | None]) -> None:
    """Beside *, a row that no quote can match would go unnoticed."""
    unread = [text for text, band in bands.items() if band is None and looks_like_band(text)]
    # Among names, such as makes of car, one that looks like a band is a name too.
    if unread and 2 * sum(bool(re.search(r"\d", text)) for text in bands) > len(bands):
        raise TariffError(
            f"In the table of {name}, {unread[0]!r} cannot be read as a band, so * would take its "
            f"quotes. Write bands as 18-24, 70+, <25 or [25, 50). {_as_text(name)}"
        )


def _with_bare_numbers(factor: Categorical, bands: dict[str, Band | None]) -> Categorical:
    """The level "2 years" also takes the number 2."""
    units = {band.unit for band in bands.values() if band} - {""}
    bare = {label(b.low): text for text, b in bands.items() if b and re.search(r"[^\d.-]", text)}
    clear = len(bare) + sum(not re.search(r"[^\d.-]", text) for text in bands) == len(bands)
    if len(units) > 1 or not clear or any(number in bands for number in bare):
        return factor
    return replace(factor, merged=bare)


def _as_text(name: str) -> str:
    return f"If the data hold these very labels, name the table C({name})."
