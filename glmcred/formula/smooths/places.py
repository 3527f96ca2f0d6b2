"""The table of places behind a map: reading it, checking it, and matching it to the policies."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._lazy import cached_property
from glmcred._messages import counted, listing
from glmcred.errors import DataError, ModelError
from glmcred.formula.encoder import CodedFactor
from glmcred.formula.factors import Categorical
from glmcred.formula.smooths.land import on_land
from glmcred.table.table import Table

_NAMES = (
    ("lon", "lat", True),
    ("longitude", "latitude", True),
    ("long", "lat", True),
    ("lng", "lat", True),
    ("x", "y", False),
)
_KNOTS = 500
_ESCAPE = "If they are right, give them as plane coordinates, in columns x and y."


@dataclass(frozen=True, eq=False)
class Places:
    """Every place that is listed or has policies."""

    factor: Categorical
    """The levels of the data come first, so the data's codes hold."""
    codes: Ints
    volume: Floats
    coordinates: Floats
    """Places × 2; NaN where there are none."""
    degrees: bool
    doubts: list[str]

    def matches(self, other: Places) -> bool:
        """Whether two tables for the same rows would give the same map."""
        same = (self.factor, self.degrees) == (other.factor, other.degrees)
        return same and np.array_equal(self.coordinates, other.coordinates, equal_nan=True)

    @cached_property
    def located(self) -> Bools:
        """Whether each place has coordinates."""
        return ~np.isnan(self.coordinates[:, 0])

    @cached_property
    def points(self) -> Floats:
        """The located places in a space where straight distances hold, in units of their spread."""
        points = self.coordinates[self.located]
        if self.degrees:
            lon, lat = np.radians(points).T
            points = np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
        volume = self.volume[self.located]
        inside = volume > 0
        # A few places overseas must not set the scale of the mainland.
        for _ in range(3):
            centre = np.average(points[inside], axis=0, weights=volume[inside])
            squares = np.sum((points - centre) ** 2, axis=1)
            spread = float(np.average(squares[inside], weights=volume[inside]))
            near = (volume > 0) & (squares < 16 * spread)
            if not np.ptp(points[near], axis=0).any():
                break
            inside = near
        return np.asarray((points - centre) / np.sqrt(spread))

    def zones(self, most: int) -> tuple[Floats, Floats, Ints]:
        """Compact groups of the places with policies: their centres, their volumes, and each
        located place's group (−1 if it has no policies)."""
        points, volume = self.points, self.volume[self.located]
        weight = np.round(np.sqrt(volume / volume.sum()), 10)

        def entry(members: Ints) -> tuple[float, int, Ints, Floats]:
            weights = weight[members]
            centred = points[members] - weights @ points[members] / weights.sum()
            scatter = centred.T @ (centred * weights[:, None])
            along = centred[:, np.argmax(np.round(np.diag(scatter), 13))]
            return -round(float(np.trace(scatter)), 13), int(members[0]), members, along

        heap = [entry(np.flatnonzero(volume > 0))]
        while len(heap) < most and heap[0][0] < 0:
            _, _, members, along = heapq.heappop(heap)
            for side in (members[along > 0], members[along <= 0]):
                heapq.heappush(heap, entry(side))
        zone = np.full(len(points), -1)
        for number, (_, _, members, _) in enumerate(sorted(heap, key=lambda item: item[1])):
            zone[members] = number
        used, weights = zone[zone >= 0], weight[zone >= 0]
        sums = np.column_stack([group_sum(used, weights * x) for x in points[zone >= 0].T])
        return sums / group_sum(used, weights)[:, None], group_sum(used, volume[zone >= 0]), zone

    @cached_property
    def knots(self) -> tuple[Floats, Floats, Ints]:
        """The zones that a map is built on."""
        return self.zones(_KNOTS)


def read_places(
    name: str, column: str, coded: CodedFactor, volume: Floats, listed: Table | None
) -> Places:
    """The places of the term `name`, whose levels are the values of `column`."""
    if listed is None:
        raise ModelError(
            f"{name} needs places: a table or file with the column {column}, and lon and lat in "
            "degrees, or x and y."
        )
    coordinate_names = next(
        (names for names in _NAMES if listed.has(names[0]) and listed.has(names[1])), None
    )
    if coordinate_names is None or not listed.has(column):
        raise DataError(
            f"For {name}, places needs the column {column}, and lon and lat in degrees, or x and "
            f"y. Its columns are {listing(listed.columns, 10)}."
        )
    codes, levels = listed.labels(column)
    given = np.column_stack(
        [listed.numbers(coordinate_names[0]), listed.numbers(coordinate_names[1])]
    )
    usable = (codes >= 0) & ~np.isnan(given).any(axis=1)
    _check_coordinates(listed, given, usable, coordinate_names)
    by_level = np.full((len(levels), 2), np.nan)
    by_level[codes[usable]] = given[usable]
    if (twice := usable & (by_level[codes] != given).any(axis=1)).any():
        repeated = listing(repr(levels[code]) for code in np.unique(codes[twice]))
        raise DataError(
            f"places gives more than one position for {column} {repeated}. Keep one row for each, "
            "such as the mean of its positions."
        )

    factor = coded.factor
    known = {*factor.levels, *factor.merged}
    every = [*factor.levels, *(level for level in levels if level not in known)]
    place = {level: at for at, level in enumerate(levels)}
    coordinates = np.vstack([by_level, [np.nan] * 2])[[place.get(level, -1) for level in every]]
    by_place = group_sum(coded.codes, volume, len(every))
    lacking = np.isnan(coordinates[:, 0]) & (by_place > 0)
    examples = listing(repr(every[at]) for at in np.flatnonzero(lacking))
    if len(np.unique(coordinates[~lacking & (by_place > 0)], axis=0)) < 3:
        raise DataError(
            f"{name} needs policies at three or more different positions. The data have values "
            f"such as {listing(map(repr, factor.levels), 3)}, and places has "
            f"{listing(map(repr, levels), 3)}. Check that both are written alike, with any "
            "leading zeros."
        )
    doubts = []
    if lacking.any():
        share = by_place[lacking].sum() / by_place.sum()
        doubts.append(
            f"places has no coordinates for {counted(int(lacking.sum()), 'value')} of {column}, "
            f"with an exposure of {by_place[lacking].sum():,.6g} ({share:.1%} of the whole): "
            f"{examples}. They get none of the surface of {name}."
        )
    every_place = structs.replace(factor, name=name, levels=every)
    return Places(every_place, coded.codes, by_place, coordinates, coordinate_names[2], doubts)


def _check_coordinates(
    listed: Table, given: Floats, usable: Bools, names: tuple[str, str, bool]
) -> None:
    def refuse(rows: Bools, what: str) -> None:
        if (rows & usable).any():
            where = listed.describe_rows(np.flatnonzero(rows & usable))
            raise DataError(f"In places, {what.format(where=where)}")

    refuse(np.isinf(given.sum(axis=1)), "a coordinate is infinite: {where}.")
    if not names[2] or not usable.any():
        return
    lon, lat = given.T
    pair = f"{names[0]} and {names[1]}"
    if (np.abs(lat[usable]) > 90).any() and (np.abs(given[usable]) <= [90, 180]).all():
        refuse(np.abs(lat) > 90, f"{pair} look swapped, since a latitude is over 90: {{where}}.")
    refuse(
        (np.abs(lat) > 90) | (lon < -180) | (lon > 360),
        "a longitude or latitude is impossible: {where}. They are in degrees; name plane "
        "coordinates x and y.",
    )
    lon = np.where(lon > 180, lon - 360, lon)
    right, swapped = on_land(lon, lat), on_land(lat, lon)
    if right[usable].mean() < 0.8 and swapped[usable].mean() > 0.95:
        raise DataError(
            f"In places, {pair} look swapped: as given, {1 - right[usable].mean():.0%} of the "
            f"places are at sea, and the other way round they are on land. {_ESCAPE}"
        )
    low, high = np.quantile(given[usable], [0.1, 0.9], axis=0)
    margin = np.max(high - low)
    far = ((given < low - 2 * margin) | (given > high + 2 * margin)).any(axis=1)
    back = ((given[:, ::-1] >= low - margin / 2) & (given[:, ::-1] <= high + margin / 2)).all(
        axis=1
    )
    refuse(far & back, f"{pair} look swapped in some rows: {{where}}. {_ESCAPE}")
    refuse(
        far & (lon == 0) & (lat == 0),
        f"{pair} are both 0, which is at sea: {{where}}. Leave an unknown position empty.",
    )
