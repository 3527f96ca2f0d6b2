"""The one reader of bands. The edges are what a reader of a rate manual would understand."""

import math

import pytest

from glmcred.table.bands import looks_like_band, parse_band, spans


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("Ages 17 to 20 years old", (17, 20)),
        ("€ 5 000 – € 9 999", (5_000, 9_999)),
        ("$500k-$1M", (500_000, 1_000_000)),
        ("1,2,3", (1, 3)),
        ("2010 or before", (-math.inf, 2010)),
        ("2 or more claims", (2, math.inf)),
    ],
)
def test_the_ends_of_a_band(text, ends):
    assert parse_band(text)[:2] == ends


@pytest.mark.parametrize("text", ["25-", "1;2", "1 2 3", "18≤x<25", "under 25s", "18 ans et plus"])
def test_what_cannot_be_read_is_still_known_for_a_band(text):
    assert parse_band(text) is None
    assert looks_like_band(text)


def test_a_band_runs_up_to_the_next_and_else_ends_where_it_says():
    edges = spans("age", ["25-29", "18-24", "70+"])
    assert list(edges) == ["18-24", "25-29", "70+"]
    assert edges["18-24"] == (18, 25)
    assert 29 < edges["25-29"][1] < 29.000001
