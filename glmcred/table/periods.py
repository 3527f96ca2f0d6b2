"""The labels of years, quarters and months, as exhibits print them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from glmcred._arrays import Floats
from glmcred.table.dates import month_start, parse_dates
from glmcred.table.levels import label

_YEAR = r"(?P<year>(?:19|2[01])\d\d)"
_ONE_YEAR = re.compile(rf"(?i:[A-Z]Y|UWY|year)?\W?{_YEAR}(?:[-/](?P<next>\d\d|\d{{4}}))?")
_QUARTER_FORMS = (
    re.compile(rf"{_YEAR}\W?[QT]?(?P<part>[1-4])", re.IGNORECASE),
    re.compile(rf"[QT](?P<part>[1-4])\W?{_YEAR}", re.IGNORECASE),
)
_MONTH_FORMS = (
    re.compile(rf"{_YEAR}-(?P<part>\d\d?)"),
    re.compile(r"(?P<part>[^\W\d]{3,9})[- ](?P<year>\d\d)"),
)


def period_days(labels: Iterable[object]) -> Floats | None:
    """The first day of each period, or each date's own day. None unless all are of one form.

    The forms are those of 2024, AY2024, 2024/25, 2024Q1, Q1 2024, 202401, Jan-24 and any date.
    """
    texts = [
        "-".join(map(label, each)) if isinstance(each, tuple) else label(each) for each in labels
    ]
    dates = parse_dates(_as_dates(texts))
    known = dates.distinctive | ~np.isnan([month_start(text) for text in texts])
    return dates.days if texts and known.all() and not np.isnan(dates.days).any() else None


def _as_dates(texts: Sequence[str]) -> Sequence[str]:
    def matches(form: re.Pattern[str]) -> list[re.Match[str]]:
        found = [match for text in texts if (match := form.fullmatch(text))]
        return found if len(found) == len(texts) else []

    # Years come first, since 2010-11 and 2011-12 could also be months.
    years = matches(_ONE_YEAR)
    if years and all(str(int(each["year"]) + 1).endswith(each["next"] or "") for each in years):
        return [f"{each['year']}-01-01" for each in years]
    for quarters in filter(None, map(matches, _QUARTER_FORMS)):
        return [f"{each['year']}-{3 * int(each['part']) - 2}-01" for each in quarters]
    for months in filter(None, map(matches, _MONTH_FORMS)):
        form = "{year}-{part}-01" if months[0]["part"].isdecimal() else "1 {part} {year}"
        return [form.format_map(each.groupdict()) for each in months]
    return texts
