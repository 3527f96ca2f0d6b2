"""glmcred.search and suggest_terms, on books whose true terms are known."""

import logging
import pickle

import duckdb
import numpy as np
import pytest

import glmcred
from glmcred import errors
from tests.smooths.books import (
    POISSON,
    error,
    grid_of_places,
    level_effects,
    policies,
    with_claims,
    young,
)

ROWS = policies(15_000)
MALE = np.where(ROWS.sex == "M", 1, -1)
TRUTH = young(ROWS.age) + 0.05 * ROWS.bm + level_effects(ROWS.make, 0.2)
TRUTH += 0.25 * MALE * (ROWS.age - 49) / 18 + (ROWS.bm - 4) / 4 * level_effects(ROWS.make, 0.15, 3)
BOOK = with_claims(ROWS, TRUTH, 0.4)
SMALL = BOOK[:4_000]
FORMULA = "claims ~ sex + zone + age + power + bm + (1 | make)"


@pytest.fixture(scope="module")
def best():
    return glmcred.search(FORMULA, BOOK, **POISSON)


def pairs(fit):
    return {
        frozenset(name[3:-1].split(", ")) for name in fit.smooths.index if name.startswith("ti(")
    }


def test_the_planted_interactions_are_found(best):
    assert pairs(best) == {frozenset({"sex", "age"}), frozenset({"make", "bm"})}
    assert error(best.predict(BOOK), BOOK) < 0.3 * TRUTH.std()


def test_the_formula_reproduces_the_prices_and_the_search_repeats_itself(best):
    assert np.array_equal(
        glmcred.fit(best.formula, BOOK, **POISSON).predict(BOOK), best.predict(BOOK)
    )
    assert glmcred.search(FORMULA, BOOK, **POISSON).formula == best.formula


def test_the_record_lists_every_term_and_holds_rows_out(best):
    tried = pickle.loads(pickle.dumps(best)).search.tried
    assert (tried.kind == "interaction").sum() == 15
    assert tried.loc["(1 | make)", "reason"] == "as written"
    assert tried.gain["s(age)"] > 50
    assert set(tried.reason[~tried.kept]) <= {"it gains nothing", "gains too little"}
    explained = best.search.held_out().explained
    assert 0 == explained.iloc[0] < explained.iloc[1] < explained.iloc[2]
    assert "held out from a second search" in str(best.search.summary())


def test_no_row_that_is_held_out_reaches_the_second_search():
    # Each make's rows share a noise that a search of all the rows would learn.
    book = with_claims(SMALL.assign(group=np.arange(len(SMALL)) % 1_500), 0, 0.5)
    found = glmcred.search("claims ~ age + C(group > 700) + (1 | group)", book, **POISSON)
    assert found.search.held_out().explained.max() < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_noise_gets_a_nearly_flat_tariff(seed):
    book = with_claims(ROWS, 0, seed=seed)
    fit = glmcred.search("claims ~ sex + zone + make + age + power + bm", book, **POISSON)
    assert np.log(fit.predict(book)).std() < 0.06


def test_an_interaction_with_a_map_is_found():
    places, hill = grid_of_places()
    east = (places.x.to_numpy()[ROWS.postcode] - 9.5) / 6
    book = with_claims(ROWS, hill[ROWS.postcode] + 0.2 * east * MALE)
    fit = glmcred.search("claims ~ sex + age + geo(postcode)", book, places=places, **POISSON)
    assert frozenset({"sex", "geo(postcode)"}) in pairs(fit)


def test_terms_can_be_forced_forbidden_and_limited():
    force, forbid = ["zone", "power:bm", "I(age < 21)"], ["age:sex"]
    fit = glmcred.search(FORMULA, SMALL, force=force, forbid=forbid, **POISSON)
    assert all(term in fit.formula for term in ("(1 | zone)", "ti(power, bm)", "I(age < 21)"))
    assert frozenset({"sex", "age"}) not in pairs(fit)
    assert len(pairs(glmcred.search(FORMULA, BOOK, interactions=1, **POISSON))) == 1
    without = glmcred.search(FORMULA, SMALL, forbid=["age", "make:*"], **POISSON)
    assert "age" not in without.formula
    assert not any("make" in pair for pair in pairs(without))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"force": ["age:bm"], "forbid": ["bm:age"]}, "both forced and forbidden"),
        ({"force": ["age:bm"], "forbid": ["age"]}, "both forced and forbidden"),
        ({"forbid": ["postcode"]}, "the formula lacks"),
        ({"forbid": ["make"]}, "no candidate"),
        ({"force": ["agee"]}, "Did you mean 'age'"),
        ({"interactions": -1}, "whole number"),
        ({"interaction": 2}, "Did you mean 'interactions'"),
        ({"method": "lmm"}, "method='lmm'"),
        ({"family": "zinb"}, "zinb"),
    ],
)
def test_a_search_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(errors.GlmcredError, match=message):
        glmcred.search(FORMULA, SMALL, **POISSON | options)


@pytest.mark.parametrize("method", ["laplace", "two_stage"])
def test_a_search_fits_its_terms_by_the_method_that_is_named(method):
    best = glmcred.search(FORMULA, SMALL, **POISSON, method=method)
    again = glmcred.fit(best.formula, SMALL, **POISSON, method=method)
    assert best.method == method
    assert best.predict(SMALL) == pytest.approx(again.predict(SMALL))


def test_a_constraint_holds_for_every_quote():
    rules = ["increasing(bm)", "zone[B] == zone[C]"]
    fit = glmcred.search(FORMULA, SMALL, constraints=rules, **POISSON)
    prices = np.array([fit.predict(SMALL[:300].assign(bm=bm)) for bm in range(21)])
    assert (np.diff(np.log(prices), axis=0) > -1e-7).all()
    b, c = (fit.predict(SMALL[:50].assign(zone=zone)) for zone in "BC")
    assert b == pytest.approx(c)


def test_identifiers_and_leaks_are_warned_of_and_left_out():
    paid = SMALL.claims * np.random.RandomState(0).lognormal(7, 1, len(SMALL))
    book = SMALL.assign(
        ref="P" + SMALL.index.astype(str), policy=SMALL.index + 10_000, paid=paid, one=1
    )
    with pytest.warns(errors.DataWarning) as heard:
        fit = glmcred.search("claims ~ age + ref + policy + paid + one", book, **POISSON)
    assert [str(w.message).split(":")[0] for w in heard] == [
        "ref looks like an identifier",
        "policy looks like an identifier",
        "paid looks like a leak of the response",
    ]
    assert fit.formula == "claims ~ s(age)"


def test_a_power_that_only_crosses_terms_is_warned_of_as_in_fit():
    with pytest.warns(errors.ModelWarning, match=r"For the power, write I\(age\^2\)"):
        glmcred.search("claims ~ age^2", SMALL, **POISSON)


def test_the_exposure_as_a_candidate_is_warned_of():
    with pytest.warns(errors.DataWarning, match="exposure is also the exposure.*when a policy is"):
        glmcred.search("claims ~ age + exposure", SMALL, **POISSON)


def test_missing_values_are_levels_and_awkward_names_survive(caplog):
    book = SMALL.rename(columns={"age": "driver age", "sex": "class"})
    book = book.assign(bm=book.bm.mask(book.claims > 1, np.nan).where(book.index % 9 == 0, book.bm))
    book["class"] = book["class"].mask(book.index < 100)
    with caplog.at_level(logging.INFO, "glmcred.selection"):
        fit = glmcred.search("claims ~ `driver age` + class + bm", book, **POISSON)
    again = glmcred.fit(fit.formula, book, missing="level", **POISSON)
    assert "ti(class, `driver age`)" in fit.formula.replace("`class`", "class")
    assert np.array_equal(again.predict(book), fit.predict(book))
    assert any("screening 3 pairs" in line for line in caplog.messages)


def test_written_terms_stay_as_they_are():
    text = "claims ~ zone * sex + band(bm, [3, 8]) + age + offset(log(exposure))"
    found = glmcred.search(text, SMALL, family="poisson", interactions=0).formula
    assert all(
        term in found
        for term in ("zone:sex", "band(bm, [3, 8])", "s(age)", "offset(log(exposure))")
    )


@pytest.mark.parametrize(
    ("given", "found"),
    [
        ("bm + (age + (1 | make))", "s(bm) + s(age) + (1 | make)"),
        ("bm + (age + offset(power / 1000))", "s(bm) + s(age) + offset(power / 1000)"),
        ("bm + age + s(power) - s(power)", "s(bm) + s(age)"),
        ("bm + age + (1 | make) - (1 | make)", "s(bm) + s(age)"),
        ("bm + age + (1 | zone/make)", "s(bm) + s(age) + (1 | zone/make)"),
        ("bm + age + (1 | zone:make)", "s(bm) + s(age) + (1 | zone:make)"),
    ],
)
def test_brackets_and_minus_signs_mean_what_they_mean_in_fit(given, found):
    fit = glmcred.search(f"claims ~ {given}", SMALL, force=["bm"], interactions=0, **POISSON)
    assert fit.formula == f"claims ~ {found}"


@pytest.mark.parametrize(
    ("terms", "options"), [(" + offset(log(exposure))", {}), ("", {"offset": "log(exposure)"})]
)
def test_an_offset_counts_once_and_earns_no_credit_on_held_out_rows(terms, options):
    stated = glmcred.search("claims ~ age + bm", SMALL, **POISSON)
    offset = glmcred.search(f"claims ~ age + bm{terms}", SMALL, family="poisson", **options)
    # A curve's points follow the volume, which under an offset is the number of rows.
    assert offset.predict(SMALL) == pytest.approx(stated.predict(SMALL, total=True), rel=1e-2)
    assert offset.search.held_out().to_numpy() == pytest.approx(
        stated.search.held_out().to_numpy(), rel=1e-2
    )


def test_a_book_with_too_few_claims_is_refused():
    with pytest.raises(errors.DataError, match="claims is 0 in every row"):
        glmcred.search(FORMULA, SMALL.assign(claims=0), **POISSON)
    one = glmcred.search("claims ~ age", SMALL.assign(claims=1 * (SMALL.index == 0)), **POISSON)
    with pytest.raises(errors.DataError, match="too small to hold rows out"):
        one.search.held_out()


def test_a_search_runs_on_an_engine():
    here, there = (
        glmcred.search(FORMULA, data, **POISSON) for data in (SMALL, duckdb.from_df(SMALL))
    )
    assert there.predict(SMALL) == pytest.approx(here.predict(SMALL), rel=1e-4)


def test_what_a_written_fit_lacks_is_ranked():
    fit = glmcred.fit("claims ~ sex + age + bm", BOOK, **POISSON)
    ranked = glmcred.suggest_terms(fit, BOOK.drop(columns="rate"))
    clear = set(ranked.index[ranked.gain > 5])
    assert clear == {"s(age)", "(1 | make)", "ti(sex, age)", "ti(bm, make)"}
    assert set(glmcred.suggest_terms(fit).index[:2]) == {"s(age)", "ti(sex, age)"}
    with pytest.raises(errors.DataError, match="same order"):
        glmcred.suggest_terms(fit, BOOK[::-1])


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "client"},
        {"family": "tweedie"},
        {"family": "negative_binomial"},
        {"constraints": ["increasing(power)"], "force": ["power"]},
        {"max_iter": 10},
    ],
)
@pytest.mark.filterwarnings("ignore::glmcred.errors.ModelWarning")
def test_the_formula_reproduces_the_prices_when_every_candidate_stays(options):
    """The final fit then starts from the search's own rough one."""
    book = BOOK[:8_000].assign(client=lambda rows: rows.index // 3)
    book["claims"] *= 1 + (book.client % 2)
    book.loc[:200, "bm"] = np.nan
    options = POISSON | {"missing": "level"} | options
    best = glmcred.search("claims ~ sex + age + bm + (1 | make)", book, **options)
    options.pop("force", None)
    assert pairs(best)
    assert np.array_equal(
        glmcred.fit(best.formula, book, **options).predict(book), best.predict(book)
    )
