"""Time zones. A timestamp's day is the one on the clock of its own zone."""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Bools, Floats

SHIFTED_MIDNIGHTS = (
    "holds {cell} in {rows}, on the clock of UTC. Its times look like the midnights of a zone "
    "further east, whose dates are a day later than these are read. Store the column as dates, "
    "or convert it to its own time zone."
)

_ARROW_RULES_END = 2_145_916_800  # 2038-01-01, from when Arrow knows no summer time
_LAST_SECOND = 253_402_000_000  # late in 9999, with room for an offset before Python's dates end
_FURTHEST_EAST = 11  # Midnight in New Zealand's summer is 11:00 in UTC.


def is_utc(zone: object) -> bool:
    """Whether a zone is UTC, in which Parquet and JSON hold the moments of every zone."""
    return str(zone).removeprefix("Etc/") in ("UTC", "GMT", "Z", "+00:00")


def on_own_clock(array: Any) -> Any:
    """Zoned Arrow timestamps as their zone's clock shows them."""
    zone, unit = array.type.tz, array.type.unit
    utc = array.cast(pa.timestamp(unit))
    if is_utc(zone):
        return utc
    if zone[0] in "+-":
        return pc.add(utc, pa.scalar(pd.Timestamp(0, tz=zone).utcoffset(), pa.duration(unit)))
    local, moments = pc.local_timestamp(array), utc.to_numpy(zero_copy_only=False)
    seconds = moments.astype("datetime64[s]").view(np.int64)
    if not (late := seconds >= _ARROW_RULES_END).any():
        return local
    codes, distinct = pd.factorize(seconds[late].clip(max=_LAST_SECOND))
    rules = zoneinfo.ZoneInfo(zone)
    offsets = [datetime.datetime.fromtimestamp(at, rules).utcoffset() for at in distinct.tolist()]
    shown = local.to_numpy(zero_copy_only=False).copy()
    shown[late] = moments[late] + np.array(offsets, "timedelta64[s]")[codes]
    return pa.chunked_array([pa.array(shown, from_pandas=True)])


def shifted_midnights(hours: Floats) -> Bools:
    """Which times of day in UTC fall a day early, if all are one zone's midnight.

    Such times are on the quarter hour, and differ by no more than summer time. Noon alone is
    rather the hour at which many policies start.
    """
    early = hours >= _FURTHEST_EAST
    times = pd.unique(np.where(hours == 0, 24, hours)[~np.isnan(hours)])
    alike = early.any() and not (times * 4 % 1).any() and np.ptp(times) <= 1
    return early & bool(alike and times.tolist() != [12])
