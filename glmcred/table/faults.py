"""What can be wrong or doubtful in a column of numbers or dates written as text."""

from collections import Counter

import numpy as np

from glmcred._arrays import Bools
from glmcred.table.columns import NOT_DATES, Context
from glmcred.table.dates import LAST_SHORT_YEAR, Dates
from glmcred.table.levels import label
from glmcred.table.notation import Notation, Parsed, same_currency

Fault = tuple[Bools, str]
"""Some of a column's distinct values, and what to say of them, with places for a cell and rows."""

_HOLDS = "holds {cell} in {rows}"
_ONE_WAY = "Write them all one way."
_GIVE_MARK = (
    'Give the decimal mark: glmcred.read(..., decimal=",") or decimal="."; on the command line, '
    "--decimal , or --decimal ."
)
_GIVE_ORDER = (
    "Say which: glmcred.read(..., day_first=True) or day_first=False; on the command line, "
    "--day-first or --month-first."
)


def main_currency(parsed: Parsed) -> str:
    """The sign that most of the numbers have, or empty if none has one."""
    signs = Counter(parsed.currencies[parsed.currencies != ""])
    return str(signs.most_common(1)[0][0]) if signs else ""


def ambiguous_mark(parsed: Parsed, context: Context) -> Fault:
    """Numbers such as 1.234 that could be a thousand times larger."""
    remedy = _GIVE_MARK if context.notation else "Convert the column to numbers."
    problem = "nothing settles whether that mark separates decimals or thousands"
    ambiguous, notation = parsed.ambiguous, context.notation or Notation()
    # A tariff with no record of the column takes other columns' word only for the usual mark.
    if context.quotes and not context.reading and notation.seen not in (None, notation.usual_mark):
        ambiguous = ambiguous | parsed.guessed
    return ambiguous, f"{_HOLDS}, and {problem}. {remedy}"


def guessed_mark(parsed: Parsed) -> Fault:
    """Numbers such as 1.234 that were read as the rest of the file suggests."""
    value = "".join(map(label, parsed.values[parsed.guessed][:1]))
    return parsed.guessed, (
        f"{_HOLDS}, which was read as {value}, though that mark could separate either decimals "
        f"or thousands. {_GIVE_MARK}"
    )


def mixed_notation(parsed: Parsed, native: Bools, context: Context) -> list[Fault]:
    """Numbers whose mark or unit is not that of the others, or not that of the tariff."""
    reading = context.reading
    faults = [
        (parsed.misfits, f"{_HOLDS}, whose decimal mark is not that of the others. {_ONE_WAY}")
    ]
    if currency := main_currency(parsed):
        recorded = reading.unit if reading and reading.unit != "%" else ""
        usual = recorded or currency
        others = [s for s in set(parsed.currencies) if s and not same_currency(s, usual)]
        whose = "the tariff's" if recorded else "that of the other numbers"
        problem = f"{_HOLDS}, whose currency is not {whose}, {usual}."
        faults.append((np.isin(parsed.currencies, others), problem))
    if not parsed.percent.any():
        return faults
    if reading and reading.unit != "%" and not reading.fractions:
        problem = (
            f"{_HOLDS}, but the tariff was fitted on numbers that were not percentages or shares. "
            "Write the number as it was written then."
        )
        faults.append((parsed.percent, problem))
    if not context.lenient:
        # A spreadsheet stores 30% as the number 0.3.
        bare = ~parsed.percent & (np.abs(parsed.values) > np.where(native, 1, 0))
        faults.append((bare, f"{_HOLDS}, among percentages. {_ONE_WAY}"))
    return faults


def date_faults(dates: Dates, context: Context) -> list[Fault]:
    """Cells that are no date, or that could be either of two."""
    order = "day" if dates.day_first else "month"
    remedy = "Write it as in 2024-01-31, or convert it with pandas.to_datetime and its dayfirst."
    return [
        (dates.words, NOT_DATES),
        (dates.misfits, f"{_HOLDS}, but its dates are read with the {order} first. {_ONE_WAY}"),
        (
            dates.ambiguous,
            f"{_HOLDS}, and nothing settles whether the day or the month comes first. "
            + (_GIVE_ORDER if context.origin.source else remedy),
        ),
    ]


def guessed_century(dates: Dates) -> Fault:
    """Dates whose years have two digits."""
    return dates.short_years, (
        f"{_HOLDS}. Years of two digits were read as {LAST_SHORT_YEAR - 99} to {LAST_SHORT_YEAR}, "
        "and as the last part of the date. Write four digits to be sure."
    )
