"""Drawing and shaping curves, regions and groups. Each oracle is arithmetic on the old prices."""

import numpy as np
import pandas as pd
import pytest
from sklearn.isotonic import IsotonicRegression

import glmcred
from glmcred import Tariff
from glmcred.errors import ModelError
from tests.tariff.books import BOOK, frequency, reloaded, risk, same, severity

AGES = np.arange(15, 96)
ROWS = BOOK.drop(columns="client")


def along(tariff, column, values, **others):
    """Prices of the typical policy with another value, as a share of the typical rate."""
    quotes = tariff.typical_policy | {"make": "new", "model": "new"} | others | {column: values}
    return tariff.predict(quotes)


def fit(terms, rows=ROWS, **options):
    options |= {"family": "poisson", "exposure": "exposure"}
    return glmcred.fit(f"claims ~ {terms}", rows, **options).tariff


@pytest.mark.parametrize("terms", ["s(driver_age)", "log(driver_age) + band(driver_age, [22])"])
@pytest.mark.parametrize("points", [{18: 2.4, 25: 1.4, 30: 1.1}, {40: 0.9, 50: 1.3, 95: 2}])
def test_a_curve_passes_through_points(terms, points):
    old = frequency(f"area + {terms}").tariff
    new, x = old.edited({"driver_age": points}), np.arange(15, 96, 0.25)
    line = np.exp(np.interp(x, list(points), np.log(list(points.values()))))
    inside = (x >= min(points)) & (x <= max(points))
    wanted = np.where(inside, line * old.typical_rate, along(old, "driver_age", x))
    same(along(new, "driver_age", x), wanted)
    same(new.curve("driver_age", at=x).relativity, wanted / old.typical_rate)
    same(new.relativities("driver_age", at=x).relativity, wanted / old.typical_rate)
    assert new.edited({"driver_age": points}).to_sql() == new.to_sql()
    errors = new.curve("driver_age").se
    assert errors[list(points)[:1]].isna().all() and errors[[35]].notna().all()


def test_a_stretch_ends_where_it_says_if_the_column_has_decimals():
    old = fit("litres", ROWS.assign(litres=ROWS.power // 5 / 10))
    new, quotes = old.edited({"litres[<=1]": 0.4}), {"litres": [0.8, 1.0, 1.2, 1.9]}
    same(new.predict(quotes), [*[0.4 * old.typical_rate] * 2, *old.predict(quotes)[2:]])


def test_a_missing_value_keeps_its_price():
    rows = ROWS.assign(driver_age=ROWS.driver_age.mask(ROWS.index % 9 == 0))
    old = fit("bs(driver_age, df=3)", rows, missing="level")
    new = old.edited({"driver_age[<30]": 2}).edited({"driver_age[30+]": 1.1})
    quotes = {"driver_age": [None, 20, 60]}
    same(new.predict(quotes), [old.predict(quotes)[0], *old.typical_rate * np.array([2, 1.1])])
    table = old.differences(new)
    assert "(missing)" not in set(table.level)


@pytest.mark.parametrize("terms", ["trend(start)", "bs(start, df=4)"])
def test_a_curve_in_a_date(terms):
    days = pd.Timestamp("2022-01-01") + pd.to_timedelta(ROWS.index % 1000, "D")
    old = fit(terms, ROWS.assign(start=days))
    dates = ["2022-02-28", "2022-03-01", "2022-06-30", "2022-07-01"]
    new, quotes = old.edited({"start[2022-03-01 to 2022-06-30]": 1.5}), {"start": dates}
    same(new.predict(quotes), np.where([0, 1, 1, 0], 1.5 * old.typical_rate, old.predict(quotes)))
    assert old.differences(new).level.between("2022-03-01", "2022-06-30").all()
    drawn = old.edited({"start": {"2026-01-01": 1, pd.Timestamp("2026-01-11"): 4}})
    same(drawn.curve("start", at=["2026-01-06", "2026-01-11"]).relativity, [2, 4])


@pytest.mark.parametrize("terms", ["fuel + s(driver_age, by=fuel)", "fuel + driver_age"])
def test_one_level_of_a_curve(terms, tmp_path):
    old = fit(terms)
    new = old.edited({"driver_age[18-24]:fuel[Diesel]": 1.5})
    new = reloaded(new.edited({"driver_age:fuel[Electric]": {60: 1, 70: 2}}), tmp_path)
    level = old.typical_rate * ROWS.fuel.map(old.table("fuel").relativity)
    wanted = np.where(
        (ROWS.fuel == "Diesel") & (ROWS.driver_age < 25), 1.5 * level, old.predict(ROWS)
    )
    older = (ROWS.fuel == "Electric") & ROWS.driver_age.between(60, 70)
    same(new.predict(ROWS), np.where(older, level * 2 ** (ROWS.driver_age / 10 - 6), wanted))
    same(new.curve("driver_age").relativity["Diesel", 20], 1.5)
    assert {level.split(":")[0] for level in old.differences(new).level} == {"Diesel", "Electric"}


def test_flattening_keeps_what_the_stretch_pays():
    old = fit("bs(driver_age, df=5)")
    new, young = old.reshaped("driver_age[18-29]", "flat"), ROWS.driver_age < 30
    mean = np.average(old.predict(ROWS[young]), weights=ROWS.exposure[young])
    same(new.predict(ROWS), np.where(young, mean, old.predict(ROWS)))


@pytest.mark.parametrize("how", ["increasing", "decreasing"])
def test_a_monotone_curve_is_the_isotonic_regression(how):
    """scikit-learn gives the regression of the relativities, weighted by exposure."""
    old = fit("bs(driver_age, df=8)")
    curve = old.curve("driver_age").loc[30:75]
    peer = IsotonicRegression(increasing=how == "increasing")
    wanted = peer.fit_transform(curve.index, curve.relativity, sample_weight=curve.volume)
    new = old.reshaped("driver_age[30-75]", how).curve("driver_age").relativity
    same(new.loc[30:75], wanted, 1e-9)
    same(new.drop(curve.index), old.curve("driver_age").relativity.drop(curve.index))


@pytest.mark.parametrize("terms", ["bs(driver_age, df=8)", "s(driver_age)", "driver_age"])
@pytest.mark.parametrize("name", ["driver_age", "driver_age[<=200]"])
def test_a_shape_holds_beyond_the_data_where_its_stretch_is_open(terms, name):
    ages = np.arange(10, 120)
    for how, sign in (("increasing", 1), ("decreasing", -1)):
        new = fit(terms).with_limits({"driver_age": (0, 200)}).reshaped(name, how)
        assert (sign * np.diff(along(new, "driver_age", ages)) >= -1e-12).all()


def test_a_shape_leaves_an_earlier_edit_beyond_the_data():
    loaded = fit("driver_age").edited({"driver_age[100+]": 3})
    new = loaded.reshaped("driver_age", "increasing")
    same(along(new, "driver_age", [105]), along(loaded, "driver_age", [105]))


def test_smoothing_removes_a_spike_and_keeps_a_line():
    line = fit("driver_age")
    spiked = line.reshaped("driver_age[50]", "scale", factor=2)
    same(
        along(line.reshaped("driver_age", "smooth"), "driver_age", AGES),
        along(line, "driver_age", AGES),
        1e-9,
    )
    ratio = along(spiked.reshaped("driver_age[35-65]", "smooth"), "driver_age", AGES)
    ratio /= along(line, "driver_age", AGES)
    same(ratio[(AGES <= 35) | (AGES >= 65)], 1, 1e-9)
    assert 1.02 < ratio.max() < 1.15


def test_a_stretch_splits_a_band():
    old = Tariff.from_tables(100, {"age": {"18-24": 1.6, "25-69": 1, "70+": 1.2}})
    new = old.edited({"age[22-29]": 1.3})
    same(new.predict({"age": [21, 22, 24, 25, 29, 30, 70]}), [160, *[130] * 4, 100, 120])
    assert new.table("age").index.tolist() == [
        "[18, 22)",
        "[22, 25)",
        "[25, 30)",
        "[30, 70)",
        "70+",
    ]
    with pytest.raises(ModelError, match="no level '10-15'"):
        old.edited({"age[10-15]": 2})
    same(old.edited({"age": {20: 2, 30: 0.5}}).predict({"age": [19, 25, 31]}), [160, 100, 100])


def test_a_region_of_a_table():
    old = fit("fuel * band(driver_age, [25, 40, 60])")
    new = old.reshaped("fuel[Diesel]:driver_age[30+]", "scale", factor=1.1)
    inside = (ROWS.fuel == "Diesel") & (ROWS.driver_age >= 30)
    same(new.predict(ROWS), old.predict(ROWS) * np.where(inside, 1.1, 1))


@pytest.mark.parametrize("term", ["driver_age:power", "ti(driver_age, power)"])
def test_a_region_of_an_interaction_of_numbers(term, tmp_path):
    old = fit(f"driver_age + power + {term}")
    name = old.explain(ROWS).columns[-2]
    new = old.edited({"driver_age[<30]:power[100+]": 3}).edited({"power[90+]:driver_age[<25]": 1.5})
    new = reloaded(new, tmp_path)
    own = old.explain(ROWS)[name]
    wanted = own.mask((ROWS.driver_age < 30) & (ROWS.power >= 100), 3)
    wanted = wanted.mask((ROWS.driver_age < 25) & (ROWS.power >= 90), 1.5)
    same(new.predict(ROWS), old.predict(ROWS) * wanted / own, 1e-9)
    assert len(old.differences(new)) and "<svg" in new.to_html()
    if term.startswith("ti("):
        same(new.table(name).relativity.loc[:24, 100:], 1.5, 1e-9)


def test_levels_grouped_by_hand(tmp_path):
    old = fit("area + fuel")
    new = reloaded(old.with_merged("area", ["Rural", "Suburb"], name="Outer"), tmp_path)
    table = old.table("area").loc[["Rural", "Suburb"]]
    mean = np.average(table.relativity, weights=table.volume)
    ratio = ROWS.area.map(mean / table.relativity).fillna(1)
    same(new.predict(ROWS), old.predict(ROWS) * ratio)
    same(new.table("area").volume["Outer"], table.volume.sum())
    assert set(old.differences(new).dropna().level) == {"Rural", "Suburb"}
    assert len(old.differences(new)) == 2 and "Outer" not in new.inputs.levels["area"]
    same(
        new.edited({"area[Outer]": 2}).predict(ROWS),
        new.predict(ROWS) * np.where(ratio == 1, 1, 2 / mean),
    )
    with pytest.raises(ModelError, match="Did you mean 'Rural'"):
        old.with_merged("area", ["Rurall", "City"])


def test_one_edit_for_every_peril_and_one_curve_for_them_all():
    glass = Tariff.from_tables(40, {"driver_age": {"<30": 1.2, "30+": 1}})
    theft = Tariff.from_tables(90, {"area": {"City": 1, "*": 0.5}})
    old = risk().as_peril("liability") + glass.as_peril("glass") + theft.as_peril("theft")
    quote = risk().typical_policy | {"make": "new", "model": "new"}
    areas = sorted(set(ROWS.area))
    for column, values in (("driver_age", AGES), ("area", areas)):
        wanted = old.predict(quote | {column: values}) / old.predict(quote)
        same(old.relativities(column, at=values).relativity, wanted, 1e-9)
    same(old.curve("driver_age").relativity, old.relativities("driver_age").relativity)
    new = old.edited({"area[Rural]": 0.7, "driver_age[18-24]": 1.5})
    same(new.table("area").relativity["Rural"], 0.7)
    same(new.curve("driver_age", at=[20]).relativity, [1.5])
    typical = ROWS.assign(area=quote["area"], driver_age=quote["driver_age"])
    same(new.predict(ROWS.assign(area="Rural", driver_age=20)), 1.05 * old.predict(typical))
    same(new.edited({"base_rate": 2 * new.base_rate}).predict(ROWS), 2 * new.predict(ROWS))


def test_an_edit_after_a_partial_move_is_what_quotes_pay():
    today = Tariff.from_tables(
        0.3, {"driver_age": {"18-24": 1.6, "25+": 1}, "area": {"City": 1.5, "*": 1.1}}
    )
    moved = fit("area + s(driver_age)").moved_from(today, 0.75)
    new = moved.edited({"driver_age[18-24]": 1.5, "area[City]": 1.2})
    same(along(new, "driver_age", [18, 24]), 1.5 * moved.predict(moved.typical_policy)[0])
    same(along(new, "area", ["City"]), 1.2 * moved.predict(moved.typical_policy))
    same(new.table("area").relativity["City"], 1.2)


def test_edits_before_and_after_a_product():
    counts = frequency("s(driver_age)").tariff.edited({"driver_age[18-24]": 2})
    both = counts * severity("driver_age").tariff
    new = both.edited({"driver_age[22-30]": 1.4})
    inside = ROWS.driver_age.between(22, 30)
    same(new.predict(ROWS), np.where(inside, 1.4 * both.typical_rate, both.predict(ROWS)))


def test_edits_stay_small(tmp_path):
    def size(tariff):
        tariff.save(tmp_path / "tariff.json")
        return (tmp_path / "tariff.json").stat().st_size

    tariff, rng = frequency("area + s(driver_age)").tariff, np.random.default_rng(1)
    sizes = [size(tariff)]
    for _ in range(60):
        low, high = sorted(rng.choice(AGES, 2))
        tariff = tariff.edited({f"driver_age[{low}-{high}]": rng.uniform(0.5, 2)})
        sizes.append(size(tariff))
    assert np.diff(sizes).max() < 1024
    once = tariff.edited({"driver_age[18-24]": 1.5})
    again = once.edited({"driver_age[18-24]": 1.7}).edited({"driver_age[18-24]": 1.5})
    assert again.to_sql() == once.to_sql()


def test_rounding_keeps_rating_groups_whole():
    grouped = frequency("(1 | make/model)").tariff.with_groups("model", 3)
    rates = grouped.predict(ROWS) / grouped.base_rate
    same(grouped.rounded(2).predict(ROWS) / grouped.base_rate, rates.round(2))


def test_a_refit_around_points():
    refit = frequency("area + s(driver_age)").refit_around(
        {"driver_age": {18: 2, 30: 1}, "area[City]": 1}
    )
    same(refit.tariff.curve("driver_age", at=[18, 24]).relativity, [2, 2**0.5])
    assert len(refit.cost) == 5
