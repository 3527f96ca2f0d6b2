"""Dates as people write them. A date is held as its number of days since 1970-01-01."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from glmcred._arrays import Bools, Floats
from glmcred.errors import DataError
from glmcred.table.levels import label
from glmcred.table.notation import MISSING_NUMBERS

LAST_SHORT_YEAR = 2029
"""A year of two digits is the latest that is not after this one, as in Excel."""

MAY_BE_DATE = r"\d\D+\d.*\d\d|\d{4}\W*[A-Za-z]{3}.*\d|[年년]"
"""A quick test, which every text that is plainly a date passes and few others do."""

EPOCH = datetime.date(1970, 1, 1).toordinal()
EXCEL_EPOCH = 25_569  # Excel's number for 1970-01-01
# From 1908, so that a year or an age is never taken for a serial, to 2199; and 9999-12-31.
SERIALS, _LAST_SERIAL = (3_000, 109_575), 2_958_465
_RECENT = 3_652  # 1980. Read as Excel's, the day numbers of SAS and R end before it until 2040.
_NO_DATE = {"", "NaT", "0000-00-00", "00000000", "00/00/0000", "00.00.0000", *MISSING_NUMBERS}

# In English, French, German, Spanish, Italian, Dutch, Portuguese and Swedish, without accents.
_MONTH_NAMES = (
    "january janvier januar janner enero gennaio januari janeiro",
    "february fevrier februar febrero febbraio februari fevereiro",
    "march mars marz maerz mrz marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_ERAS = {"民国": 1911, "民國": 1911, "令和": 2018, "平成": 1988, "昭和": 1925}
_NUMERALS = str.maketrans("〇○零一二三四五六七八九元", "0001234567891")

# Written for both Python's and Arrow's regular expressions.
_TIME = (
    r"(?i)(?:,? +(?:at )?|T|:)(?P<half>[上下]午 ?)?"
    r"(?P<hour>[0-9]{1,2})[:时時](?P<minute>[0-9]{2})分?"
    r"(?::?(?P<second>[0-9]{2}(?:[.,][0-9]+)?)秒?)? ?(?P<noon>[AP]\.?M\.?)?"
    r" ?(?:Z|UTC|GMT|[CE]ES?T|BST)?(?:[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_YEAR_FIRST = re.compile(r"([0-9]{4})([-/. ]) ?([0-9]{1,2})\2 ?([0-9]{1,2})\.?")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})")
_COMPACT = re.compile(r"([0-9]{8})(?:[T ]?([0-2][0-9])([0-5][0-9])([0-5][0-9])Z?)?")
_SERIAL = re.compile(r"([1-9][0-9]{3,7})(?:[.,][0-9]+)?")
_MONTH = re.compile(
    r"(?P<year>(?:19|2[01])[0-9]{2}|9999)(?:[-/]|-?M)?(?P<month>0[1-9]|1[0-2])(?:\.0)?"
    r"|(?P<leading>0?[1-9]|1[0-2]|[^\W\d]{3,9}\.?)[-/ ](?P<trailing>(?:19|2[01])[0-9]{2})"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |\(?(?:星期|周|週).\)?$")
_FILLER = re.compile(r"(?<=[0-9])(?:st|nd|rd|th|er)\b|\b(?:of|de|del|the)\b")


class WrittenDate(NamedTuple):
    """The day that a text is, read day first and read month first. NaN where it is none."""

    day_first: float
    month_first: float
    short_year: bool = False
    distinctive: bool = True
    """False for a text that could as well be a code or a number, such as 10-12-14 or 45292."""
    month: bool = False


class Dates(NamedTuple):
    """Texts read as dates. Each array has an entry for each text."""

    days: Floats  # NaN unless the text is one date
    words: Bools  # neither a date nor missing
    ambiguous: Bools  # such as 01/02/2024, where nothing gives the order
    misfits: Bools  # a date only in the other order
    short_years: Bools
    distinctive: Bools
    day_first: bool | None  # the order used, if any text has one


_NOT_A_DATE = WrittenDate(np.nan, np.nan, distinctive=False)


def day_text(days: float) -> str:
    """A number of days since 1970-01-01 as an ISO date."""
    return str(np.datetime64(int(days), "D"))


def day_number(value: object, day_first: bool | None = None, option: str = "The date") -> float:
    """One date, such as an option's value, as days since 1970-01-01."""
    dates = parse_dates([label(value)], day_first)
    if dates.ambiguous[0] or np.isnan(dates.days[0]):
        problem = "could be day or month first" if dates.ambiguous[0] else "is not a date"
        raise DataError(f"{option} {value!r} {problem}. Write it as in '2024-01-31'.")
    return float(dates.days[0])


def is_date_in_excel(text: str) -> bool:
    """Whether a text is a date as Excel stores or shows one: 2025-01-03, 3-Jan or Oct-20."""
    if short := re.fullmatch(r"\d\d?(?:-|\. ?)([^\W\d]{3,4})\.?|([^\W\d]{3,4})\.?-\d\d", text):
        return _written(f"1 {short[1] or short[2]} 2000").distinctive
    return _written(text).distinctive


def are_months(values: Floats) -> Bools:
    """Which numbers could be months, such as 202401."""
    return np.asarray(((values > 1900_00) & (values < 2200_00)) | (values == 9999_12))


def month_start(text: str) -> float:
    """The first day of a month such as 202401, 2024-01, 01/2024 or Jan 2024; NaN for others."""
    if not (month := _MONTH.fullmatch(text.strip())):
        return np.nan
    name = month["month"] or month["leading"]
    if name.isdecimal():
        return _day(int(month["year"] or month["trailing"]), int(name), 1)
    return _with_month_name(f"1 {text.casefold()}").day_first


def doubt_of_serials(numbers: Floats) -> str | None:
    """The end of a sentence, if numbers read as Excel's days are all too long ago to believe."""
    latest = float(np.max(numbers, initial=0, where=numbers < SERIALS[1]))
    if not SERIALS[0] <= latest < _RECENT + EXCEL_EPOCH:
        return None
    return (
        f"holds numbers, which are read as Excel's days, so that the latest is "
        f"{day_text(latest - EXCEL_EPOCH)}. Counted as in R it is {day_text(latest)}, and as in "
        f"SAS or Stata {day_text(latest + _day(1960, 1, 1))}. If so, convert the column to dates."
    )


def days_of_numbers(values: Floats) -> Floats:
    """Numbers such as 20240131 and 202401, and Excel's serials, as days. Others give NaN."""
    months = are_months(values)
    if months.any() and (months | ~(values < 9999_00_00)).all():  # Among days, one is cut short.
        values = np.where(months, 100 * values + 1, values)
    whole = np.floor(values)
    serial = ((whole >= SERIALS[0]) & (whole < SERIALS[1])) | (whole == _LAST_SERIAL)
    days = np.where(serial, whole - EXCEL_EPOCH, np.nan)
    compact = np.flatnonzero((values == whole) & (whole >= 1800_01_01) & (whole <= 9999_12_31))
    digits = whole[compact].astype(np.int64)
    year, month, day = digits // 10_000, digits // 100 % 100, digits % 100
    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = first.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == first)
    days[compact[real]] = dates[real].astype(np.int64)
    return days


def without_times(texts: Any) -> Any:
    """Arrow texts less any time of day at their end, which leaves far fewer distinct ones."""
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(texts), _TIME, "")


def parse_dates(
    texts: Sequence[str], given: bool | None = None, recorded: bool | None = None
) -> Dates:
    """Read the texts of one column as dates.

    Whether the day comes first is `given` by the user, or was `recorded` from the training data,
    or is shown by a date such as 31/01/2024. A record that these texts contradict settles nothing.
    """
    blank = np.array([text.strip() in _NO_DATE for text in texts], dtype=bool)
    written = np.array([_written(text) for text in texts], dtype=np.float64).reshape(-1, 5)
    by_day, by_month = written[:, 0], written[:, 1]
    months = written[:, 4] > 0
    if (by_day[~months] < _day(9999, 1, 1)).any():  # Among days, a month is a date cut short.
        written[months, :2] = np.nan
    only_day = ~np.isnan(by_day) & np.isnan(by_month)
    only_month = np.isnan(by_day) & ~np.isnan(by_month)
    either = np.abs(by_day - by_month) > 0
    shown = bool(only_day.sum() >= only_month.sum()) if (only_day | only_month).any() else None

    misfits = np.zeros(len(texts), dtype=bool)
    if given is None and recorded is not None:
        order = None if (only_month if recorded else only_day).any() else recorded
    else:
        order = shown if given is None else given
        misfits = only_month if order else only_day
    ambiguous = either & (order is None)
    days = np.where(either, by_day if order else by_month, np.fmin(by_day, by_month))
    days[ambiguous | misfits] = np.nan
    words = np.isnan(by_day) & np.isnan(by_month) & ~blank
    used = order if shown is not None or either.any() else None
    return Dates(days, words, ambiguous, misfits, written[:, 2] > 0, written[:, 3] > 0, used)


def moments(texts: Sequence[str], day_first: bool | None) -> list[str | None]:
    """One spelling of each text that is plainly a date: its day, and its time unless midnight."""
    dates = parse_dates(texts, recorded=day_first)
    found: list[str | None] = [None] * len(texts)
    for at in np.flatnonzero(dates.distinctive & ~np.isnan(dates.days)).tolist():
        found[at] = day_text(dates.days[at]) + time_of(texts[at])
    return found


def time_of(text: str) -> str:
    """The time at the end of a text, as a timestamp's level ends. Empty if it is midnight."""
    time = re.search(_TIME, text.strip())
    if not time:
        return ""
    hour, half = int(time["hour"]), (time["noon"] or time["half"] or "")[:1].upper()
    if half:
        hour = hour % 12 + 12 * (half in "P下")
    second = f"{float((time['second'] or '0').replace(',', '.')):09.6f}".removesuffix(".000000")
    return f" {hour:02}:{time['minute']}:{second}".removesuffix(" 00:00:00")


def hours_of(text: str) -> float:
    """The hours since midnight of a date that is written with its time; 0 without one."""
    if compact := _COMPACT.fullmatch(text.strip()):
        parts = [part or "0" for part in compact.groups()[1:]]
    elif _SERIAL.fullmatch(text.strip()):
        return 24 * (float(text.replace(",", ".")) % 1)
    else:
        parts = (time_of(text) or "0").split(":")
    return float(sum(float(part) / 60**at for at, part in enumerate(parts)))


def _written(text: str) -> WrittenDate:
    if len(text) > 80:
        return _NOT_A_DATE
    if not text.isascii():
        text = re.sub("(?<=日)(?=[0-9上下])", " ", unicodedata.normalize("NFKC", label(text)))
        text = re.sub("[\u2010-\u2015\u2212]", "-", text)
    text = re.sub(_TIME, "", text.strip()).strip()
    if match := _YEAR_FIRST.fullmatch(text):
        return _one(_day(int(match[1]), int(match[3]), int(match[4])))
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year, short = int(match[1]), int(match[3]), *_year(match[4])
        days = _day(year, second, first), _day(year, first, second)
        if np.isnan(days).all():
            return _NOT_A_DATE
        return WrittenDate(*days, short, distinctive=not short or match[2] == "/")
    if not np.isnan(day := month_start(text)):
        return WrittenDate(day, day, distinctive=False, month=True)
    if match := _COMPACT.fullmatch(text) or _SERIAL.fullmatch(text):
        day = float(days_of_numbers(np.array([float(match[1])]))[0])
        return WrittenDate(day, day, distinctive=False)
    text = _WEEKDAY.sub("", text.casefold())
    if "年" in text or "년" in text:
        return _eastern(text.replace(" ", ""))
    return _with_month_name(text)


def _eastern(text: str) -> WrittenDate:
    """2024年1月31日, 二〇二四年一月三十一日, or a year of an era such as 民國113年."""
    text = re.sub("^中[华華]", "", text)
    era = _ERAS.get(text[:2])
    parts = re.split("[年년月월]", text[2 if era else 0 :].rstrip("日号號일"))
    # 十 is ten: alone, before a digit, after one, or between two.
    parts = [re.sub("十$", "0", re.sub("^十", "1十", part)).replace("十", "") for part in parts]
    parts = [part.translate(_NUMERALS) for part in parts]
    if len(parts) != 3 or not all(part.isdecimal() for part in parts):
        return _NOT_A_DATE
    year, month, day = map(int, parts)
    return _one(_day(year + (era or 0), month, day))


def _with_month_name(text: str) -> WrittenDate:
    """31 January 2024, Jan 31st, 2024, 31JAN2024 or 2024-Jan-31."""
    plain = unicodedata.normalize("NFD", text).encode("ascii", "ignore").decode()
    parts = re.findall(r"[0-9]+|[^-0-9\s.,/]+", _FILLER.sub(" ", plain))
    figures = [part for part in parts if part.isdecimal()]
    months = [_MONTHS[part] for part in parts if part in _MONTHS]
    if len(parts) != 3 or len(figures) != 2 or not months:
        return _NOT_A_DATE
    day, digits = figures[::-1] if len(figures[0]) == 4 else figures
    if len(digits) not in (2, 4) or len(day) > 2:
        return _NOT_A_DATE
    year, short = _year(digits)
    return _one(_day(year, months[0], int(day)), short)


def _year(digits: str) -> tuple[int, bool]:
    if len(digits) == 4:
        return int(digits), False
    return LAST_SHORT_YEAR - (LAST_SHORT_YEAR - int(digits)) % 100, True


def _one(day: float, short_year: bool = False) -> WrittenDate:
    return _NOT_A_DATE if np.isnan(day) else WrittenDate(day, day, short_year)


def _day(year: int, month: int, day: int) -> float:
    try:
        return datetime.date(year, month, day).toordinal() - EPOCH if year >= 1750 else np.nan
    except ValueError:
        return np.nan
