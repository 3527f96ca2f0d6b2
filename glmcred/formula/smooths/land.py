"""A very coarse outline of the inhabited world, to catch longitudes and latitudes that are swapped.

Swapped coordinates are often valid ones: Belgium's fall in the Indian Ocean.
"""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Bools, Floats

# West, east, south and north, in degrees. Each box is generous, and takes in nearby islands.
_BOXES = (
    (-11, 46, 34, 72),  # Europe and Turkey
    (-25, -13, 63, 67),  # Iceland
    (-32, -13, 14, 40),  # the Azores, Madeira, the Canaries and Cape Verde
    (-18, 44, 4, 38),  # northern and western Africa
    (8, 41.5, -35, 4),  # central and southern Africa
    (41, 44, -2, 4),  # the Horn of Africa, in steps
    (44, 46.5, 1, 12),
    (46.5, 48.5, 3.5, 12),
    (48.5, 51.5, 7, 12),
    (43, 64, -26, -11),  # Madagascar, the Comoros and the Mascarenes
    (55, 56.5, -5, -3.5),  # the Seychelles
    (34, 60, 12, 42),  # Arabia and the Near East
    (44, 146, 23, 72),  # northern and central Asia, and Japan
    (146, 180, 42, 72),
    (68, 93, 5.5, 23),  # southern India and Sri Lanka
    (72, 74, -1, 8),  # the Maldives
    (92, 128, -11, 23),  # south-east Asia
    (128, 180, -23, 0),  # New Guinea and Melanesia
    (112, 154, -44, -10),  # Australia
    (166, 179, -48, -34),  # New Zealand
    (-170, -52, 47, 72),  # Alaska and Canada
    (-126, -59, 24, 50),  # the United States
    (-161, -154, 18, 23),  # Hawaii
    (-118, -59, 7, 33),  # Mexico, Central America and the Caribbean
    (-82, -34, -24, 12),  # South America
    (-76, -44, -56, -24),
)


def on_land(longitude: Floats, latitude: Floats) -> Bools:
    """Whether each point is on or near inhabited land."""
    inside = np.zeros(len(longitude), dtype=bool)
    for west, east, south, north in _BOXES:
        inside |= (
            (west <= longitude) & (longitude <= east) & (south <= latitude) & (latitude <= north)
        )
    return inside
