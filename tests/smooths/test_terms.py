"""Smooth terms beside the rest of the library: tariffs, rules, tests, engines and bad input."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import errors
from glmcred.inference import drop_one
from tests.smooths.books import POISSON, grid_of_places, level_effects, policies, with_claims, young

PLACES, HILL = grid_of_places()
ROWS = policies(6_000)
BOOK = with_claims(
    ROWS,
    young(ROWS.age) * (1 + (np.log(ROWS.power) - 4.3) * 2)
    + 0.3 * np.sin(ROWS.bm / 2)
    + HILL[ROWS.postcode]
    + level_effects(ROWS.make, 0.2),
    frequency=0.6,
)
EVERY_KIND = (
    'claims ~ s(age, by=sex) + s(bm) + s(zone) + te(bm, power) + s(power, bs="cr", k=5)'
    " + ti(age, power) + ti(zone, sex)"
    " + ti(make, age) + ti(geo(postcode), bm) + geo(postcode) + (1 | make)"
)


@pytest.fixture(scope="module")
def fit():
    return glmcred.fit(EVERY_KIND, BOOK, places=PLACES, **POISSON)


def test_the_saved_tariff_prices_the_rows_as_they_were_fitted(fit, tmp_path):
    fit.tariff.save(tmp_path / "tariff.json")
    prices = glmcred.load(tmp_path / "tariff.json").predict(BOOK)
    expected = prices * BOOK.exposure
    deviance = 2 * np.sum(np.log((BOOK.claims / expected) ** BOOK.claims) - BOOK.claims + expected)
    assert deviance == pytest.approx(fit.deviance, rel=1e-10)
    assert pickle.loads(pickle.dumps(fit)).predict(BOOK) == pytest.approx(prices, rel=1e-12)


def test_the_summary_gives_each_terms_freedom(fit):
    assert fit.method == "iterative"
    assert list(fit.smooths.kind.value_counts().sort_index()) == [4, 5, 1]
    assert f"{fit.smooths.edf['geo(postcode)']:.4g}" in str(fit.summary())
    assert fit.edf > fit.smooths.edf.sum() + 1


def test_a_curve_is_continuous_and_level_beyond_the_data():
    fit = glmcred.fit("claims ~ s(age)", BOOK, **POISSON)
    at = dict(
        zip(
            ages := [5, 18, 19, 19.25, 20, 80, 120], np.log(fit.predict({"age": ages})), strict=True
        )
    )
    assert at[19.25] == pytest.approx(0.75 * at[19] + 0.25 * at[20])
    assert (at[5], at[120]) == pytest.approx((at[18], at[80]))


def test_prices_do_not_depend_on_the_order_of_rows_or_on_an_engine():
    formula = "claims ~ sex + s(age) + ti(age, bm) + geo(postcode) + (1 | make)"
    book = pd.concat([BOOK, BOOK[:2_000]])
    prices = [
        glmcred.fit(formula, data, places=PLACES, **POISSON).predict(BOOK)
        for data in (book, book.sample(frac=1, random_state=0), duckdb.from_df(book))
    ]
    assert prices[1] == pytest.approx(prices[0], rel=1e-5)
    assert prices[2] == pytest.approx(prices[0], rel=1e-5)


def test_an_engine_limits_the_same_large_claims():
    book = BOOK.assign(amount=np.random.RandomState(0).lognormal(7, 1.3, len(BOOK)) * BOOK.rate)
    formula = "amount ~ sex + s(age)"
    here, there = (
        glmcred.fit(formula, data, family="gamma") for data in (book, duckdb.from_df(book))
    )
    assert there.predict(BOOK) == pytest.approx(here.predict(BOOK), rel=1e-4)


def test_a_missing_number_gets_a_shrunken_level():
    book = BOOK.assign(
        age=BOOK.age.mask(BOOK.index < 600), power=BOOK.power.mask(BOOK.index == 900)
    )
    book.loc[:599, "claims"] *= 2
    book.loc[900, "claims"] = 0
    fit = glmcred.fit("claims ~ s(age) + s(power)", book, missing="level", **POISSON)
    assert fit.converged
    assert fit.predict(book[:600], total=True).sum() == pytest.approx(
        book.claims[:600].sum(), rel=0.02
    )
    known, unknown = fit.predict({"age": [40, 40], "power": [77, np.nan]})
    assert unknown == pytest.approx(known, rel=0.3)


@pytest.mark.parametrize(
    "terms",
    [
        "s(bm)",
        "s(bm, by=sex)",
        's(bm, bs="cr", k=6)',
        "bm + s(bm)",
        "s(bm) + ti(bm, age) + ti(sex, bm)",
    ],
)
def test_a_constrained_curve_keeps_its_order_for_every_quote(terms):
    twist = (ROWS.bm - 4) * ((ROWS.age - 49) / 300 + 0.04 * (ROWS.sex == "M"))
    book = with_claims(ROWS, 0.3 * np.sin(ROWS.bm / 2) + twist, frequency=1)
    fit = glmcred.fit(f"claims ~ {terms}", book, constraints=["increasing(bm)"], **POISSON)
    index = pd.MultiIndex.from_product(
        [[18, 33.3, 80], ["F", "M"], range(21)], names=["age", "sex", "bm"]
    )
    rises = np.diff(np.log(fit.predict(index.to_frame())).reshape(6, 21))
    assert fit.converged
    assert rises.min() > -1e-7
    assert rises.max() > 0.01
    assert fit.constraints.binds.all()
    assert fit.constraints.deviance_cost.iloc[0] > 5


def test_rules_reach_a_value_of_a_curve_and_a_level_of_an_ordered_factor():
    rules = ["age[18] <= 1.2 * age[30]", "zone[E] == 1.1 * zone[A]", "sex[M] / sex[F] == 1.05"]
    fit = glmcred.fit("claims ~ sex + s(age) + s(zone)", BOOK, constraints=rules, **POISSON)
    quotes = {"age": [30, 18, 30, 30], "zone": list("AAEA"), "sex": list("FFFM")}
    prices = fit.predict(quotes)
    assert prices[1:] / prices[0] == pytest.approx([1.2, 1.1, 1.05], rel=1e-6)


def test_a_tight_prior_holds_a_value_of_a_curve():
    fit = glmcred.fit(
        "claims ~ s(age)", BOOK, priors={"age[18] / age[50]": (1.5, 0.001)}, **POISSON
    )
    young_, middle = fit.predict({"age": [18, 50]})
    assert young_ / middle == pytest.approx(1.5, rel=0.005)
    assert fit.priors.posterior.iloc[0] == pytest.approx(young_ / middle)


def test_drop_one_tells_real_terms_from_idle_ones():
    formula = 'claims ~ sex + s(age) + s(exposure, bs="cr") + ti(bm, zone) + s(bm)'
    formula += " + geo(postcode) + (1 | make)"
    tests = drop_one(glmcred.fit(formula, BOOK, places=PLACES, **POISSON)).pvalue
    assert tests[["s(age)", "s(bm)", "geo(postcode)", "make"]].max() < 1e-6
    assert tests[["sex", 's(exposure, bs="cr")', "ti(bm, zone)"]].min() > 0.01


def test_compare_scores_the_methods_that_can_fit_a_curve():
    found = glmcred.compare("claims ~ s(age) + (1 | make)", BOOK, folds=3, **POISSON)
    assert list(found.table.index) == ["pooled", "fixed", "two_stage", "iterative"]
    assert found.table["converged"].all() and found.verdict == "random"


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(age)", {"family": "zip"}, "the zip family"),
        ("s(age) + (1 | make)", {"method": "lmm"}, "method='lmm'"),
        ("s(age) + (1 + bm | make)", {}, "random slopes"),
        ("s(age)", {"variance": "moments"}, "variance='moments'"),
        ('s(age, bs="tp")', {}, 'bs="cr"'),
        ("s(age, k=5)", {}, 'bs="cr"'),
        ('s(bm, bs="cr", k=30)', {}, "only 21 values"),
        ("te(age, sex)", {}, "sex is a factor"),
        ("s(age, by=power)", {}, "power is a number"),
        ("ti(age, age)", {}, "twice"),
        ("s(I(age * 0))", {}, "constant"),
        ("s(s(age))", {}, "cannot hold"),
        ("geo(postcode)", {}, "needs places"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(terms, options, message):
    with pytest.raises(errors.GlmcredError, match=message):
        glmcred.fit(f"claims ~ {terms}", BOOK, **POISSON | options)


BELGIUM = PLACES.assign(lon=3 + PLACES.x / 8, lat=50 + PLACES.y / 16).drop(columns=["x", "y"])
FRANCE = BELGIUM.assign(lon=-1 + PLACES.x / 2.5, lat=43.5 + PLACES.y / 3)
SWAP = {"lon": "lat", "lat": "lon"}


def with_row(lon, lat):
    return pd.concat([BELGIUM, pd.DataFrame({"postcode": [999], "lon": [lon], "lat": [lat]})])


@pytest.mark.parametrize(
    ("places", "message"),
    [
        (BELGIUM.rename(columns=SWAP), "look swapped"),
        (FRANCE.rename(columns=SWAP), "look swapped"),
        (BELGIUM.assign(lon=30.0, lat=BELGIUM.lat + 60), "look swapped"),
        (with_row(50.5, 4.2), "swapped in some rows"),
        (with_row(0, 0), "both 0"),
        (BELGIUM.assign(lon=BELGIUM.lon * 1e5), "impossible"),
        (pd.concat([BELGIUM, BELGIUM[:1].assign(lon=4.4)]), "more than one position"),
        (BELGIUM.drop(columns="lat"), "lon and lat"),
        (BELGIUM.assign(postcode="P" + BELGIUM.postcode.astype(str)), "written alike"),
    ],
)
def test_bad_places_are_refused(places, message):
    with pytest.raises(errors.DataError, match=message):
        glmcred.fit("claims ~ geo(postcode)", BOOK, places=places, **POISSON)


def test_a_place_without_coordinates_gets_none_of_the_surface_and_is_reported(tmp_path):
    # A place overseas is no error, and must not flatten the map of the rest.
    with_row(55.5, -21.1)[BELGIUM.shape[0] // 40 :].to_csv(tmp_path / "places.csv", index=False)
    book = BOOK.assign(postcode=BOOK.postcode.mask(BOOK.index < 20, 999))
    volume = book.exposure[book.postcode < 10].sum()
    with pytest.warns(
        errors.DataWarning, match=f"10 values of postcode, with an exposure of {volume:.6g}"
    ):
        fit = glmcred.fit("claims ~ geo(postcode)", book, places=tmp_path / "places.csv", **POISSON)
    lacking, unlisted, top = fit.predict({"postcode": [3, 12345, 246]})
    assert lacking == unlisted == pytest.approx(np.exp(fit.params["Intercept"]))
    assert top > 1.4 * lacking
