"""How a column was read for a fit, so that quotes can be read in the same way."""

from typing import Literal

import msgspec

Kind = Literal["number", "text", "boolean", "date"]
Mark = Literal[".", ","]

LARGEST_FRACTION = 4.0
"""A share or a bonus-malus coefficient is no larger than this, so 50 is not one."""


class Reading(
    msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True
):
    """What the training data showed about one column.

    A file of quotes may be too short to show any of it. A tariff therefore stores this record,
    and reads each cell of a quote from the cell and the record alone.

    Attributes:
        kind: What the cells are. Among numbers `NA` is missing and `50%` is 0.5; in text both
            are levels.
        decimal: The mark that was written before decimals, unless it was the usual point of a
            frame or a comma-separated file.
        thousands: The mark that was written between thousands. The two marks settle `1.234`.
        unit: The per cent sign or the currency that the numbers were written with.
        fractions: Whether every number was small enough to be a share, as 0.5 is of 50%.
        day_first: Whether `01/02/2024` is in February. None if no date was written that way.
    """

    kind: Kind
    decimal: Mark | None = None
    thousands: Mark | None = None
    unit: str = ""
    fractions: bool = False
    day_first: bool | None = None
