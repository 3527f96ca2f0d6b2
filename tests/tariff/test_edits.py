"""Each edit's oracle is the old price times the ratio that the edit should make."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred import Tariff
from glmcred._messages import quietly
from glmcred.errors import ModelError
from glmcred.fitting.refit import refit_around
from tests.tariff.books import BOOK, frequency, reloaded, risk, same, severity

TERMS = "area * fuel + band(driver_age, [25, 50]) + bm + (1 | make/model)"
MAKE, MODEL = BOOK.make[0], BOOK.model[0]
YOUNG = BOOK.driver_age < 25


@pytest.mark.parametrize(
    ("key", "term", "level", "power"),
    [
        ("area[City]", "area", "City", BOOK.area == "City"),
        ("driver_age[<25]", "driver_age", "<25", YOUNG),
        ("driver_age[25-49]", "driver_age", "[25, 50)", BOOK.driver_age.between(25, 49)),
        (
            "band(driver_age, [25, 50])[[25, 50)]",
            "driver_age",
            "[25, 50)",
            BOOK.driver_age.between(25, 49),
        ),
        ("bm", "bm", "bm", BOOK.bm),
        (f"make[{MAKE}]", "make", MAKE, BOOK.make == MAKE),
        (
            f"make:model[{MAKE}:{MODEL}]",
            "model",
            (MAKE, MODEL),
            (BOOK.make == MAKE) & (BOOK.model == MODEL),
        ),
        (
            "area[City]:fuel[Diesel]",
            "area:fuel",
            ("City", "Diesel"),
            (BOOK.area == "City") & (BOOK.fuel == "Diesel"),
        ),
    ],
)
def test_one_relativity_changes_and_nothing_else(key, term, level, power, tmp_path):
    old = frequency(TERMS).tariff
    new = reloaded(old.edited({key: 1.25}), tmp_path)
    ratio = 1.25 / old.table(term).relativity[level]
    same(new.predict(BOOK), old.predict(BOOK) * ratio ** power.astype(float))
    same(new.table(term).relativity[level], 1.25)
    assert np.isnan(new.table(term).se[level])
    assert new.notes[-1].endswith("to 1.25.")
    same(new.steps(BOOK).total, [old.predict(BOOK).sum(), new.predict(BOOK).sum()])


def test_the_base_rate_and_the_nested_form():
    old = frequency(TERMS).tariff
    new = old.edited(
        {"base_rate": 2 * old.base_rate, "area": {"City": old.table("area").relativity["City"]}}
    )
    same(new.predict(BOOK), 2 * old.predict(BOOK))


@pytest.mark.parametrize(
    "terms", ["bs(driver_age, df=4)", "log(driver_age) + driver_age + band(driver_age, [22, 40])"]
)
def test_a_stretch_of_a_curve_is_made_level(terms, tmp_path):
    old = frequency(f"area + {terms}").tariff
    new = reloaded(old.edited({"driver_age[18-24]": 1.6, "driver_age[70+]": 1.1}), tmp_path)
    was = old.curve("driver_age").relativity
    wanted = was.mask((was.index >= 18) & (was.index < 25), 1.6).mask(was.index >= 70, 1.1)
    same(new.curve("driver_age").relativity, wanted)
    same(new.predict(BOOK), old.predict(BOOK) * BOOK.driver_age.map(wanted / was))
    changes = old.differences(new)
    assert changes.level.astype(float).tolist() == was.index[wanted != was].tolist()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"area[Cty]": 1.2}, "no level 'Cty'. Did you mean 'City'"),
        ({"aera[City]": 1.2}, "Did you mean 'area'"),
        ({"area[City]": 0}, "above 0"),
        ({"area[City]": "1.2"}, "must be a number"),
        ({"area": 1.2}, r"as in 'area\["),
        ({"driver_age": 1.2}, "edited by stretches"),
        ({"driver_age[young]": 1.2}, "Give the stretch"),
        ({}, "as a mapping"),
    ],
)
def test_an_edit_that_is_not_understood_is_refused(edit, message):
    with pytest.raises(ModelError, match=message):
        risk().edited(edit)


def test_a_rate_change():
    for old in (risk(), frequency("area", family="hurdle_poisson").tariff):
        same(old.scaled(1.05).predict(BOOK), 1.05 * old.predict(BOOK))
    with pytest.raises(ModelError, match="factor above 0"):
        risk().scaled(-0.05)


def test_rounding_charges_the_rounded_figures():
    old = Tariff.from_tables(312.4, {"a": {"x": 1.125, "y": 0.8449, "*": 1.005}, "bm": 1.004})
    new = old.rounded(2, base_decimals=0)
    same(
        new.predict({"a": ["x", "y", "z"], "bm": 10}),
        312 * np.array([1.13, 0.84, 1.01]) * 1.004**10,
    )
    same(old.rounded(1).base_rate, 312.4)
    with pytest.raises(ModelError, match="Keep more decimals"):
        Tariff.from_tables(1, {"a": {"x": 0.004}}).rounded(2)


def test_new_base_levels_change_no_price():
    old = frequency(TERMS).tariff
    new = old.rebased({"area": "Rural", "driver_age": "<25"})
    same(new.predict(BOOK), old.predict(BOOK))
    assert new.table("area").relativity["Rural"] == new.table("driver_age").relativity["<25"] == 1
    assert new.typical_policy["area"] == "Rural"
    assert old.differences(new).empty
    with pytest.raises(ModelError, match="has no base level"):
        old.rebased({"make": MAKE})


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_a_partial_move_is_a_weighted_geometric_mean(share, tmp_path):
    tables = {
        "driver_age": {"<30": 1.4, "30+": 1},
        "area": dict.fromkeys(BOOK.area, 1.1),
        "bm": 1.03,
    }
    today, quotes = Tariff.from_tables(900, tables), pd.concat([BOOK, BOOK[:9].assign(model="new")])
    moved = reloaded(risk().moved_from(today, share), tmp_path)
    same(
        moved.predict(quotes),
        today.predict(quotes) ** (1 - share) * risk().predict(quotes) ** share,
    )
    same(moved.steps(quotes).total, [risk().predict(quotes).sum(), moved.predict(quotes).sum()])


def test_differences_are_on_the_old_bases_and_the_finer_bands():
    old = Tariff.from_tables(
        100, {"area": {"A": 1, "B": 2, "C": 3}, "age": {"18-24": 1.5, "25+": 1}}
    )
    tables = {"area": {"A": 0.5, "B": 1, "D": 4}, "age": {"<21": 2, "21-24": 1.5, "25+": 1}}
    new = Tariff.from_tables(220, tables | {"fuel": {"P": 1, "E": 0.9}}).with_premium(fixed=20)
    found = old.differences(new).set_index(["term", "level"])
    wanted = {
        ("base_rate", ""): (100, 110),
        ("age", "[18, 21)"): (1.5, 2),
        ("fuel", "E"): (1, 0.9),
        ("area", "C"): (3, np.nan),
        ("area", "D"): (np.nan, 8),
        ("age", "<18"): (np.nan, 2),
        ("premium rules", "fixed"): (0, 20),
    }
    assert found.index.tolist() == list(wanted)
    same(found[["old", "new"]], list(wanted.values()))
    same(found.change.iloc[:3], [0.1, 1 / 3, -0.1])


def test_a_refit_is_the_glm_with_the_edited_table_as_its_offset(tmp_path):
    """statsmodels fits that GLM, and gives the deviances."""
    fit = frequency("area + fuel + bm")
    refit = refit_around(fit, {"area[City]": 2.0, "area[Rural]": 0.5})
    table = fit.levels("area").relativity.to_dict() | {"City": 2.0, "Rural": 0.5}
    options = {"family": sm.families.Poisson(), "exposure": BOOK.exposure}
    peer = smf.glm("claims ~ fuel + bm", BOOK, offset=np.log(BOOK.area.map(table)), **options).fit()
    tariff = reloaded(refit.tariff, tmp_path)
    same(tariff.predict(BOOK, total=True), peer.fittedvalues, 1e-6)
    same(tariff.table("area").relativity, list(table.values()))
    free = smf.glm("claims ~ area + fuel + bm", BOOK, **options).fit()
    edited = fit.tariff.edited({"area": table}).predict(BOOK, total=True)
    unfitted = sm.families.Poisson().deviance(BOOK.claims, edited)
    same(refit.cost.cost.iloc[-2:], np.array([unfitted, peer.deviance]) - free.deviance, 1e-5)
    same(refit.cost.total.iloc[-2], edited.sum() / BOOK.claims.sum() - 1, 1e-5)
    assert tariff.steps(BOOK).step.tolist() == ["fit", "edit", "refit"]
    assert "area[City] = 2" in refit.summary()


@pytest.mark.parametrize(
    ("key", "held"),
    [
        ("area[City]", ["area", "area:fuel"]),
        (f"make[{MAKE}]", ["make", "make:model"]),
        (f"make:model[{MAKE}:{MODEL}]", ["make:model"]),
    ],
)
def test_a_refit_holds_the_terms_that_could_undo_the_edit(key, held, tmp_path):
    fit = glmcred.fit(
        f"claims ~ {TERMS}",
        BOOK,
        family="poisson",
        exposure="exposure",
        constraints=["area[City] <= 9"],
    )
    refit = refit_around(fit, {key: 2.5})
    tariff, edited = reloaded(refit.tariff, tmp_path), fit.tariff.edited({key: 2.5})
    assert refit.held == held
    for name in held:
        same(tariff.table(name).relativity, edited.table(name).relativity)
    same(tariff.predict(BOOK, total=True).sum(), BOOK.claims.sum(), 1e-5)
    assert 0 < refit.cost.cost.iloc[-1] < refit.cost.cost.iloc[-2]


def test_an_edited_stretch_keeps_apart_from_another_tariffs_bands():
    today = Tariff.from_tables(900, {"driver_age": {"18-29": 1.4, "30+": 1}})
    edited = risk().edited({"driver_age[18-24]": 1.6})
    moved = edited.moved_from(today)
    same(moved.predict(BOOK) ** 2, edited.predict(BOOK) * today.predict(BOOK))
    assert moved.tables["driver_age"].index.tolist() == ["18-29", "30+"]


def test_a_refit_keeps_an_offset_tariff_and_a_control():
    """statsmodels fits the GLM whose offset is today's ages and the edited areas."""
    ages = Tariff.from_tables(1, {"driver_age": {"<30": 1.4, "30+": 1}})
    today = ages * Tariff.from_tables(0.5, {"area": dict.fromkeys(BOOK.area, 1) | {"City": 1.3}})
    options = {"family": "poisson", "exposure": "exposure", "control": {"year": 2023}}
    fit = glmcred.fit("claims ~ area + fuel + C(year)", BOOK, offset=today, **options)
    tariff = fit.refit_around({"area[City]": 2}).tariff
    areas = fit.levels("area").relativity.to_dict() | {"City": 2}
    offset = np.log(BOOK.area.map(areas) * ages.predict(BOOK))
    peer = smf.glm(
        "claims ~ fuel + C(year)",
        BOOK,
        offset=offset,
        exposure=BOOK.exposure,
        family=sm.families.Poisson(),
    ).fit()
    same(tariff.predict(BOOK), peer.predict(BOOK.assign(year=2023)) * np.exp(offset), 1e-6)


def test_a_partial_move_takes_offsets_part_of_the_way_too():
    tariff = frequency("area + offset(0.1 * bm)").tariff
    same(
        tariff.moved_from(Tariff.from_tables(1, {}), 0.25).predict(BOOK),
        tariff.predict(BOOK) ** 0.25,
    )


def test_a_level_with_no_estimate_is_priced_without_a_warning_once_set():
    with quietly():
        book = BOOK.assign(claims=BOOK.claims * (BOOK.area != "City"))
        tariff = glmcred.fit("claims ~ area", book, family="poisson").tariff
    same(
        tariff.edited({"area[City]": 0.5}).predict({"area": ["City"] * 2}),
        [tariff.base_rate / 2] * 2,
    )


def test_a_tiny_edit_costs_next_to_nothing_beside_shrunken_terms():
    fit = frequency("area + s(bm) + (1 | make/model)")
    nudged = 1.0001 * fit.levels("model").relativity[MAKE, MODEL]
    cost = fit.refit_around({f"make:model[{MAKE}:{MODEL}]": nudged}).cost.cost
    assert cost.abs().max() < 0.01


@pytest.mark.parametrize(
    ("factor", "words"), [(2000, "+199,900%"), (1.05, "+5%"), (0.875, "-12.5%")]
)
def test_a_rate_change_is_described_in_plain_figures(factor, words):
    assert risk().scaled(factor).notes[-1].endswith(f"a change of {words}.")


@pytest.mark.parametrize("order", [1, -1])
def test_stretches_are_all_measured_from_the_typical_rate_before_the_edits(order):
    tariff, quotes = frequency("log(power)").tariff, {"power": [50, 90, 250]}
    edits = [("power[20-199]", 1.2), ("power[200+]", 1.5)][::order]
    edited = tariff.edited(dict(edits))
    same(edited.curve("power", at=quotes["power"]).relativity, [1.2, 1.2, 1.5])
    same(edited.predict(quotes), tariff.typical_rate * np.array([1.2, 1.2, 1.5]))


@pytest.mark.parametrize("terms", ["fuel + s(driver_age, by=fuel)", "fuel * driver_age"])
def test_a_stretch_of_a_curve_that_differs_by_a_factor_is_set_for_each_level(terms, tmp_path):
    tariff = frequency(terms).tariff
    edited = reloaded(tariff.edited({"driver_age[<25]": 1.5}), tmp_path)
    wanted = 1.5 * tariff.typical_rate * BOOK.fuel.map(tariff.table("fuel")["relativity"])
    same(edited.predict(BOOK), np.where(YOUNG, wanted, tariff.predict(BOOK)))
    changed = tariff.differences(edited)
    assert set(changed["level"]) == {f"{f}:{age}" for f in set(BOOK.fuel) for age in range(18, 25)}
    same(changed["new"], 1.5)


def test_a_stretch_can_be_set_where_a_number_has_bands_too():
    tariff = frequency("driver_age").tariff * severity("band(driver_age, [30])").tariff
    wanted = np.where(YOUNG, 2 * tariff.typical_rate, tariff.predict(BOOK))
    same(tariff.edited({"driver_age[18-24]": 2}).predict(BOOK), wanted)


def test_steps_made_before_a_product_have_totals_of_their_own(tmp_path):
    counts, costs = frequency("area + bm").tariff, severity("coverage").tariff
    both = costs.scaled(1.1) * counts.edited({"area[City]": 2})
    fitted = counts.predict(BOOK) * costs.predict(BOOK)
    ratio = np.where(BOOK.area == "City", 2 / counts.table("area").loc["City", "relativity"], 1)
    steps = reloaded(both, tmp_path).steps(BOOK)
    assert steps["step"].tolist() == ["fit", "edit", "rate change"]
    same(steps["total"], [fitted.sum(), fitted @ ratio, 1.1 * fitted @ ratio])
