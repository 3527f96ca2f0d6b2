"""glmcred.simplify, on books whose true steps are known."""

from itertools import combinations

import duckdb
import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import errors
from glmcred.selection.simplify import simplify
from glmcred.tariff.cutting import cuts_of
from glmcred.tariff.round_numbers import round_edges, round_unit
from tests.smooths.books import POISSON, grid_of_places, level_effects, policies, with_claims, young

ROWS = policies(10_000)
ROWS["model"] = ROWS.postcode % 5
PLACES, HILL = grid_of_places()
TWIST = 0.5 * ((ROWS.bm >= 4) & (ROWS.sex == "M"))
TRUTH = (
    young(ROWS.age)
    + HILL[ROWS.postcode]
    + TWIST
    + level_effects(ROWS.make + ROWS.model.astype(str), 0.3)
)
BOOK = with_claims(
    ROWS, TRUTH + 0.4 * np.log(ROWS.power / 70) + 0.3 * ROWS.zone.isin(["A", "D"]), 0.5
)
BOOK.loc[:300, "power"] = np.nan


@pytest.fixture(scope="module")
def full():
    formula = (
        "claims ~ zone + s(age) + log(power) + s(bm, by=sex) + ti(make, age) + (1 | make/model)"
    )
    formula += " + (1 | postcode) + geo(postcode)"
    return glmcred.fit(formula, BOOK, places=PLACES, missing="level", **POISSON)


@pytest.fixture(scope="module")
def simple(full):
    return simplify(full, levels=40, folds=2)


def test_the_tariff_has_no_more_relativities_than_asked_and_keeps_the_total(simple):
    shares = simple.tariff.explain(BOOK)
    shares["make:model"] *= shares.pop("make")
    tables = shares[[name for name in shares if name in simple.tariff.tables]]
    assert 25 < tables.round(9).nunique().sum() <= 40
    assert simple.tariff.predict(BOOK, total=True).sum() == pytest.approx(BOOK.claims.sum())


def test_the_path_describes_the_tariff(simple, full):
    path, expected = simple.path, simple.tariff.predict(BOOK, total=True)
    deviance = 2 * np.sum(np.log((BOOK.claims / expected) ** BOOK.claims) - BOOK.claims + expected)
    assert path.deviance[path.chosen].item() == pytest.approx(deviance)
    assert path.deviance.iloc[0] == pytest.approx(full.deviance)
    assert (path.held_out_deviance > path.deviance).iloc[:8].all()
    assert (path.kept.iloc[0], path.kept.iloc[-1]) == (1, 0)
    assert 0.85 < path.kept[40] < 1.05
    assert "40 relativities" in str(simple.summary())
    assert "40 relativities" in simple.to_html()


def test_the_tariff_survives_saving_and_sql_and_prices_new_levels_in_a_group(simple, tmp_path):
    simple.tariff.save(tmp_path / "filed.json")
    tariff, quotes = glmcred.load(tmp_path / "filed.json"), BOOK[250:400]
    prices = simple.tariff.predict(quotes)
    assert np.array_equal(tariff.predict(quotes), prices)
    with duckdb.connect() as connection:
        connection.register("quotes", quotes)
        priced = connection.sql(tariff.to_sql("quotes", dialect="duckdb")).df()
    assert np.sort(priced.iloc[:, -1]) == pytest.approx(np.sort(prices))
    known = tariff.explain(BOOK).round(9)
    new = tariff.explain(quotes.assign(make="new", postcode=9_999)).round(9)
    assert new["geo(postcode)"].isin(known["geo(postcode)"]).all()
    assert np.abs((known["make"] * known["make:model"]) - new["make"].iloc[0]).min() < 1e-6


def test_true_steps_are_found_with_round_edges():
    effect = 0.7 * (ROWS.power >= 80) + 0.5 * ROWS.zone.isin(["A", "D"])
    fit = glmcred.fit("claims ~ s(power) + zone + s(age)", with_claims(ROWS, effect, 1), **POISSON)
    simple = simplify(fit, levels=4, folds=2)
    assert {name: list(table.index) for name, table in simple.tariff.tables.items()} == {
        "zone": ["A + D", "B + C + E"],
        "power": ["<80", ">=80"],
    }
    # A missing value that is priced at the base gets the band whose relativity is 1.
    young_fit = glmcred.fit("claims ~ s(age)", BOOK, **POISSON)
    steps = simplify(young_fit, levels=2, folds=2).tariff
    assert steps.predict({"age": [np.nan]}, missing="base") == steps.predict({"age": [60]})
    assert simplify(fit, folds=2).path.query("chosen").relativities.item() <= 6


@pytest.mark.parametrize(("sharp", "edge"), [(False, 50), (True, 48)])
def test_an_edge_is_rounded_on_a_slope_and_stays_at_a_step(sharp, edge):
    # By symmetry, the best single cut of a line from 18 to 77 is at 48.
    ages = np.arange(18, 78)
    effect = 1.0 * (ages >= 48) if sharp else ages / 100
    cut = cuts_of(np.ones(60), effect, np.array([round_unit(age) for age in ages[1:]]))[1]
    assert ages[cut.starts[0][1]] == edge


def test_zones_are_a_map_and_levels_keep_their_credibility():
    formula = "claims ~ (1 | zone) + (1 | sex) + ti(sex, bm) + geo(postcode)"
    fit = glmcred.fit(formula, BOOK, places=PLACES, **POISSON)
    simple = simplify(fit, levels=30, folds=2)
    tariff = simple.tariff
    assert tariff.table("zone").z.to_dict() == fit.tariff.table("zone").z.to_dict()
    page = simple.to_html()
    assert "The map, geo(postcode)" in page
    assert "sex:bm" in tariff.tables
    assert "Levels of sex:bm" not in page
    # Another cut of the same columns, as a severity's would be.
    other = simplify(fit, levels=18, folds=2).tariff
    with pytest.warns(errors.ModelWarning):
        both = tariff * other
    assert both.predict(BOOK) == pytest.approx(tariff.predict(BOOK) * other.predict(BOOK))


def test_functions_of_a_column_become_one_table_of_its_own_bands():
    book = with_claims(ROWS, 0.7 * (ROWS.power >= 80), 1)
    fit = glmcred.fit("claims ~ s(log(power)) + sqrt(power)", book, **POISSON)
    tables = simplify(fit, levels=2, folds=2).tariff.tables
    assert {name: list(own.index) for name, own in tables.items()} == {"power": ["<80", ">=80"]}


@pytest.mark.parametrize("gaps", [False, True])
def test_dates_are_cut_at_the_first_of_a_month_and_named_as_dates(gaps):
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(ROWS)) % 730, "D")
    book = with_claims(ROWS.assign(start=start), 0.7 * (start >= "2025-04-01"), 1)
    book["start"] = book.start.mask(gaps & (book.index < 200))
    fit = glmcred.fit("claims ~ s(start)", book, missing="level", **POISSON)
    tariff = simplify(fit, levels=2, folds=2).tariff
    assert list(tariff.table("start").index) == ["<2025-04-01", ">=2025-04-01"]
    before, after = tariff.predict({"start": ["2025-03-31", "2025-04-01"]})
    assert np.log(after / before) == pytest.approx(0.7, abs=0.07)
    with duckdb.connect() as connection:
        connection.register("quotes", book)
        priced = connection.sql(tariff.to_sql("quotes", dialect="duckdb")).df()
    assert priced.iloc[:, -1].to_numpy() == pytest.approx(tariff.predict(book))
    assert tariff.predict(book, total=True).sum() == pytest.approx(book.claims.sum())


def test_a_fit_that_gains_nothing_is_not_said_to_be_kept():
    fit = glmcred.fit("claims ~ make", with_claims(ROWS[:2_000], 0, 1), **POISSON)
    with pytest.warns(errors.ModelWarning, match="no better than one rate for all"):
        simple = simplify(fit, folds=2)
    assert simple.path.kept.isna().all()
    assert repr(simple) == "<Simplified to 0 relativities>"
    assert "no better than one rate for all" in simple.to_html()


def test_an_order_constraint_and_a_control_carry_over():
    rules, control = ["increasing(bm)"], {"zone": "A"}
    fit = glmcred.fit(
        "claims ~ zone + s(age) + s(bm)", BOOK, constraints=rules, control=control, **POISSON
    )
    tariff = simplify(fit, levels=12, folds=2).tariff
    assert np.diff(tariff.predict({"age": [40] * 21, "bm": range(21)})).min() >= 0
    assert tariff.predict(BOOK, total=True).sum() == pytest.approx(
        fit.predict(BOOK, total=True).sum()
    )


def test_a_search_is_repeated_in_each_fold(caplog):
    fit = glmcred.search("claims ~ age + zone", BOOK[:3_000], **POISSON)
    with caplog.at_level("INFO", "glmcred.selection"):
        simplify(fit, keep=0.8, folds=2)
    assert sum(line.startswith("Searching") for line in caplog.messages) == 2


@pytest.mark.parametrize(
    "options", [{"keep": 95}, {"keep": 0.9, "levels": 5}, {"levels": 2.5}, {"folds": 1}]
)
def test_bad_options_are_refused(full, options):
    with pytest.raises(errors.ModelError, match=next(iter(options))):
        simplify(full, **options)


def test_cuts_are_the_best_that_trying_all_of_them_finds():
    rng = np.random.default_rng(0)
    weight, effect = rng.uniform(1, 5, 9), rng.normal(size=9)
    centred = weight * (effect - np.average(effect, weights=weight))
    for steps, cut in enumerate(cuts_of(weight, weight * effect)[:5]):
        every = [(0, *inner) for inner in combinations(range(1, 9), steps)]
        gains = [
            np.sum(np.add.reduceat(centred, at) ** 2 / np.add.reduceat(weight, at)) for at in every
        ]
        assert cut.starts == (every[int(np.argmax(gains))],)


def test_edges_are_the_roundest_numbers_between_values():
    values = np.array([-12.3, 0.31, 0.68, 1_480, 2_790, 2_791])
    assert round_edges(values, np.ones(6), 10).tolist() == [0, 0.5, 1_000, 2_000, 2_791]


def test_a_level_with_one_claim_does_not_make_the_full_model_look_bad():
    book = with_claims(ROWS[:6_000], young(ROWS.age[:6_000]) + 0.3 * (ROWS.zone[:6_000] == "B"))
    for number in range(3):
        claimless, claimed = (book.index[book.claims == count] for count in (0, 1))
        book.loc[[*claimless[6 * number : 6 * number + 6], claimed[number]], "zone"] = f"R{number}"
    simple = simplify(glmcred.fit("claims ~ zone + s(age)", book, **POISSON))
    assert simple.path.kept.max() < 1.3
    a, b = simple.tariff.predict({"age": 50, "zone": ["A", "B"]})
    assert b / a == pytest.approx(np.exp(0.3), rel=0.12)


def test_a_multi_level_factor_may_be_nested_in_an_ordinary_one():
    book = with_claims(
        ROWS, level_effects(ROWS.zone + ROWS.sex, 0.3) + level_effects(ROWS.zone, 0.5)
    )
    fit = glmcred.fit("claims ~ zone + (1 | zone:sex)", book, **POISSON)
    assert simplify(fit, levels=60, folds=2).tariff.predict(book) == pytest.approx(
        fit.predict(book), rel=0.05
    )


def test_the_star_of_a_typed_offset_keeps_its_price():
    today = glmcred.Tariff.from_tables(1, {"zone": {"D": 2, "E": 1, "*": 1.4}})
    book = with_claims(ROWS, np.log(today.predict(ROWS)) + 0.4 * (ROWS.sex == "M"))
    fit = glmcred.fit("claims ~ sex", book, offset=today, **POISSON)
    quotes = {"sex": "M", "zone": ["A", "D", "E", "never seen"]}
    assert simplify(fit, levels=60, folds=2).tariff.predict(quotes) == pytest.approx(
        fit.predict(quotes), rel=0.02
    )
