import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glmcred.table.levels import display_order, label, near_duplicates

SPELLINGS = {
    "206": [206, 206.0, "206", "206.0", " 206.00 ", np.int16(206), Decimal("206.0")],
    "1.6": [1.6, "1.6", "1.60", np.float32(1.6), Decimal("1.60")],
    "100000": [1e5, "1e+05", "1.0E+05"],
    "0": [0, -0.0, "0.0", "-0"],
    "01001": ["01001", " 01001\xa0", '="01001"'],
    "2E3": ["2E3"],
    "NA": ["NA"],
    "True": [True, np.True_, "TRUE", "true"],
    "Citroën": ["Citroe\u0308n", "\ufeffCitroën"],
    "12345678901234567891": [12345678901234567891, "12345678901234567891.0"],
    "2024-01-31": [
        datetime.date(2024, 1, 31),
        pd.Timestamp("2024-01-31"),
        np.datetime64("2024-01-31"),
    ],
    "": [None, np.nan, pd.NA, pd.NaT, "", "  ", Decimal("NaN")],
}


@pytest.mark.parametrize("level", SPELLINGS)
def test_every_spelling_gives_one_level(level):
    assert {label(value) for value in SPELLINGS[level]} == {level}


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1e15, 1e15).filter(lambda x: x == 0 or abs(x) > 1e-90))
def test_a_float_and_its_text_agree_and_lose_nothing(value):
    assert label(repr(value)) == label(value) == label(label(value))
    assert float(label(value)) == value


def test_near_duplicates_differ_in_case_or_spacing_only():
    levels = ["BMW", "Land Rover", "bmw", "LAND  ROVER", "Audi", "Audi 80", "ＢＭＷ"]
    assert near_duplicates(levels) == [("BMW", "bmw", "ＢＭＷ"), ("Land Rover", "LAND  ROVER")]


@pytest.mark.parametrize(
    "shown",
    [
        ["P2", "P10", "P11"],
        ["<5", "5-9", "10-14", ">14"],
        ["Audi", "bmw", "Fiat"],
        ["-3", "-2", "-1"],
        ["D05-9", "D05-010", "D20-001", "D100-001"],
        ["1.25", "1.5", "10.1"],
    ],
)
def test_levels_are_shown_as_people_read_them(shown):
    stored = sorted(shown)
    assert [stored[at] for at in display_order(stored)] == shown


def test_an_order_of_the_datas_own_is_kept():
    assert display_order(["low", "medium", "high"]) == [0, 1, 2]
