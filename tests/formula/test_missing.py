"""missing="level", against the same models with the gaps filled by hand."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataError


def gappy_book(rows=2_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "area": rng.choice(["Town", "City", None], rows),
            "make": rng.choice([*"abcdefg", None], rows),
            "power": np.where(rng.random(rows) < 0.3, np.nan, rng.integers(40, 200, rows)),
            "trailer": rng.integers(0, 2, rows),
            "bought": pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 999, rows), "D"),
        }
    )
    data.loc[rng.random(rows) < 0.1, "bought"] = pd.NaT
    rate = np.exp(0.4 * data.power.isna() + 0.3 * data.area.isna() - 0.5 * data.make.isna())
    return data.assign(claims=rng.poisson(rate))


BOOK = gappy_book()
FILLED = BOOK.assign(
    area=BOOK.area.fillna("?"),
    make=BOOK.make.fillna("?"),
    power=BOOK.power.fillna(100),
    gap=BOOK.power.isna(),
    banded=pd.cut(BOOK.power, [0, 79, 999]).astype(object).fillna("?").astype(str),
    days=(BOOK.bought - BOOK.bought.min()).dt.days.fillna(0),
    undated=BOOK.bought.isna(),
)


def fit(terms, data=BOOK, missing="level"):
    return glmcred.fit(f"claims ~ {terms}", data, family="poisson", missing=missing)


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("area", "area"),
        ("C(area, levels=['Town', 'City'])", "area"),
        ("I(area == 'Town')", "area"),
        ("power + I(power**2)", "power + I(power**2) + gap"),
        ("log(power) + is_missing(power)", "log(power) + gap"),
        ("bs(power, knots=[90])", "bs(power, knots=[90]) + gap"),
        ("band(power, [80])", "banded"),
        ("band(power, [80]) + power", "banded + power"),
        ("where(trailer == 1, power, 0)", "I(trailer * power) + I(gap & (trailer == 1))"),
        ("trend(bought)", "days + undated"),
        ("(1 | area/make)", "(1 | area/make)"),
    ],
)
def test_a_missing_value_has_its_own_relativity(terms, by_hand, tmp_path):
    fit(terms).tariff.save(tmp_path / "tariff.json")
    tariff = glmcred.load(tmp_path / "tariff.json")
    expected = fit(by_hand, FILLED, "error").predict(FILLED)
    np.testing.assert_allclose(tariff.predict(BOOK), expected, rtol=1e-6)
    row = BOOK.isna().sum(axis=1).idxmax()
    quote = {name: None if pd.isna(value) else value for name, value in BOOK.loc[row].items()}
    np.testing.assert_allclose(tariff.predict(quote), expected[row], rtol=1e-6)
    BOOK.to_csv(tmp_path / "quotes.csv", index=False)
    np.testing.assert_allclose(tariff.predict(tmp_path / "quotes.csv"), expected, rtol=1e-6)


def test_the_missing_level_is_named_and_is_not_the_base():
    data = BOOK.assign(area=BOOK.area.mask(BOOK.index > 400))
    table = fit("area", data).levels("area")
    assert table.volume["(missing)"] == data.area.isna().sum()
    assert table.relativity[["City", "Town"]].eq(1).any()


def test_equal_volume_bands_share_out_the_known_values():
    volume = fit("band(power, 2)").levels("power").volume
    assert volume.iloc[0] == pytest.approx(volume.iloc[1], rel=0.05)
    assert volume.iloc[2] == BOOK.power.isna().sum()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(power - 100)", "infinite or undefined"),
        ("offset(log(power))", "Column 'power' is missing"),
        ("nothing", "missing in every row"),
    ],
)
def test_what_is_still_an_error(terms, message):
    with pytest.raises(DataError, match=message):
        fit(terms, BOOK.assign(nothing=np.nan))


def test_a_gap_that_the_data_lacked_has_no_price():
    with pytest.raises(DataError, match="Column 'trailer' is missing"):
        fit("I(trailer + power)").predict({"trailer": None, "power": 80})


def test_an_order_of_levels_leaves_the_missing_level_free():
    data = {"power": ["P2", "P10", "P9", None], "claims": [20, 30, 40, 5]}
    result = glmcred.fit(
        "claims ~ power", data, family="poisson", missing="level", constraints=["increasing(power)"]
    )
    np.testing.assert_allclose(result.predict(data), [20, 35, 35, 5], rtol=1e-6)
