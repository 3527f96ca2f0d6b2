"""Prices that would be wrong or arbitrary without a word."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred._messages import quietly
from glmcred.errors import DataError, DataWarning, ModelError, ModelWarning
from glmcred.tariff.control import controlled
from glmcred.tariff.core import Tariff, model_of
from tests.tariff.books import BOOK, frequency, reloaded, same, severity

POISSON = {"family": "poisson", "exposure": "exposure"}
ZONES = {
    "region": ["N", "N", "S", "S"],
    "zone": list("ABCD"),
    "claims": [10, 40, 60, 120],
    "exposure": [100, 200, 150, 160],
}


def quiet_tariff(formula, data, **options):
    with quietly():
        return glmcred.fit(formula, data, **POISSON | options).tariff


@pytest.mark.parametrize("terms", ["region + zone", "zone + region", "0 + region + zone"])
def test_a_combination_that_the_data_cannot_estimate_has_no_price(terms, tmp_path):
    """Each zone lies in one region, so only its own pairs have an estimate: their own rates."""
    tariff = quiet_tariff(f"claims ~ {terms}", ZONES)
    quotes = {"region": list("NNNNSSSS"), "zone": list("ABCDABCD")}
    rates = np.array([0.1, 0.2, *[np.nan] * 4, 0.4, 0.75])
    doubled = tariff * Tariff.from_tables(2, {"zone": dict.fromkeys("DCBA", 1)})
    same(reloaded(tariff, tmp_path).predict(quotes, unseen="nan"), rates, 1e-7)
    same(reloaded(doubled, tmp_path).predict(quotes, unseen="nan"), 2 * rates, 1e-7)
    with pytest.raises(DataError, match=r"give no price .* in 4 rows: rows 2, 3, 4"):
        tariff.predict(quotes)
    assert np.isfinite(tariff.predict(quotes, unseen="base")).all()


def test_numbers_that_always_moved_together_must_still_do_so():
    tariff = quiet_tariff("claims ~ power + kw", BOOK.assign(kw=0.7355 * BOOK.power))
    plain = frequency("power").predict({"power": [100, 400]})
    prices = tariff.predict({"power": [100, 400, 100], "kw": [73.55, 294.2, 80]}, unseen="nan")
    same(prices, [*plain, np.nan], 1e-7)


@pytest.fixture(scope="module")
def panel():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(120), 25)
    x = rng.uniform(-1, 1, len(group))
    effects = rng.normal(0, 0.6, 120)[group] + rng.normal(0, 0.5, 12)[group // 10]
    claims = rng.poisson(np.exp(effects + x * rng.normal(0, 0.4, 120)[group]))
    return pd.DataFrame({"top": group // 10, "g": group, "x": x, "claims": claims, "exposure": 1})


def test_under_laplace_a_new_level_costs_the_mean_of_a_lognormal(panel, tmp_path):
    fit = glmcred.fit("claims ~ (1 | top/g)", panel, method="laplace", **POISSON)
    quotes = {"top": ["new", "3"], "g": "new"}
    top, own = fit.variances
    wanted = np.exp(fit.params.iloc[0] + own / 2) * np.array(
        [np.exp(top / 2), fit.levels("top").relativity["3"]]
    )
    same(reloaded(fit.tariff, tmp_path).predict(quotes), wanted)
    same(fit.tariff.with_groups("g", 200).predict(quotes)[0], wanted[0])
    factors = Tariff.from_tables(1, {"top": {"new": 2, "*": 3}})
    same((fit.tariff * factors).predict(quotes), wanted * [2, 3])


def test_with_a_random_slope_the_mean_depends_on_the_number(panel, tmp_path):
    fit = glmcred.fit("claims ~ x + (1 + x | g)", panel, **POISSON)
    x, (a, b), rho = np.array([-1, 0, 2]), fit.variances, fit.correlations.iloc[0]
    spread = a + 2 * rho * np.sqrt(a * b) * x + b * x**2
    wanted = np.exp(fit.params["Intercept"] + fit.params["x"] * x + spread / 2)
    same(reloaded(fit.tariff, tmp_path).predict({"g": "new", "x": x}), wanted)
    assert [name for name in fit.levels("g") if name.startswith("slope")] == ["slope[x]"]


def test_a_product_says_when_its_two_fits_counted_different_claims():
    nil = BOOK.assign(claims=BOOK.claims + (BOOK.index % 10 == 0) * (BOOK.claims == 0))
    counts = glmcred.fit("claims ~ area", nil, **POISSON).tariff
    message = f"counted {nil.claims.sum():,} claims.* average of {BOOK.claims.sum():,}"
    with pytest.warns(ModelWarning, match=message):
        product = severity("area").tariff * counts
    assert any("counted" in note for note in product.notes)


def test_one_bad_row_costs_only_its_own_price_under_the_rule_nan():
    tariff = frequency("power + band(bm, [3])").tariff
    quotes = {
        "power": ["100", "big", "1e300", "100", "100"],
        "bm": ["1", "1", "1", "one", "1"],
        "exposure": [1, 1, 1, 1, -1],
    }
    (price,) = tariff.predict({"power": 100, "bm": 1})
    same(tariff.predict(quotes, total=True, missing="nan"), [price, *[np.nan] * 4])
    with pytest.raises(DataError, match="'big'"):
        tariff.predict(quotes)
    with pytest.raises(DataError, match="no column 'bm'"):
        tariff.predict({"power": 100}, missing="nan")


def test_an_unreadable_cell_is_not_priced_as_a_missing_one():
    book = BOOK.assign(power=BOOK.power.mask(BOOK.index % 4 == 0))
    tariff = quiet_tariff("claims ~ power", book, missing="level")
    prices = tariff.predict({"power": ["", "NA", "big"]}, missing="nan")
    lacking = book[book.power.isna()]
    same(prices, [lacking.claims.sum() / lacking.exposure.sum()] * 2 + [np.nan], 1e-7)


def test_quotes_are_read_as_the_training_file_was(tmp_path):
    (tmp_path / "book.csv").write_text("km;claims\n2.500;10\n12.500;20\n1.002.500;40\n")
    (tmp_path / "quotes.csv").write_text("km;litres\n12.500;1.6\n")
    tariff = glmcred.fit("claims ~ log(km)", tmp_path / "book.csv", family="poisson").tariff
    tariff = reloaded(tariff, tmp_path)
    same(tariff.predict(tmp_path / "quotes.csv"), tariff.predict({"km": 12_500}))


def test_a_condition_warns_of_a_near_spelling():
    with pytest.warns(DataWarning, match="'diesel' and 'Diesel'"):
        frequency("I(fuel == 'Diesel')").predict({"fuel": ["diesel", "Petrol"]})


@pytest.mark.parametrize(
    ("terms", "year"),
    [
        ("area + C(year)", 2022),
        ("area + year + offset(0.01 * year)", 2027),
        ("area * C(year) + bm", 2023),
        ("area * I(year - 2020) + bm:I(year - 2020)", 2027),
        ("I(bm * (year - 2020)) + band(year, [2023])", 2027),
        ("area + (1 | year/make)", 2023),
        ("area + (1 | make/year)", 2027),
    ],
)
def test_a_control_prices_every_quote_at_its_value(terms, year, tmp_path):
    tariff = quiet_tariff(f"claims ~ {terms}", BOOK)
    folded = reloaded(Tariff(controlled(model_of(tariff), {"year": year})), tmp_path)
    same(folded.predict(BOOK.drop(columns="year")), tariff.predict(BOOK.assign(year=year)), 1e-9)
    assert folded.notes[-1].startswith(f"Every quote is priced at year = {year}")


@pytest.mark.parametrize(
    ("controls", "message"),
    [({"year": 2040}, "not a level of C.year.*as a number"), ({"yaer": 2022}, "no term reads")],
)
def test_a_control_that_has_no_price_is_refused(controls, message):
    with pytest.raises(ModelError, match=message):
        controlled(model_of(frequency("area + C(year)").tariff), controls)


def test_observed_is_not_capped():
    book = pd.DataFrame({"g": list("abc") * 50, "amount": [9e5, *np.linspace(400, 2_000, 149)]})
    tariff = glmcred.fit("amount ~ g", book, family="gamma", cap=20_000).tariff
    same(tariff.table("g").observed, book.groupby("g").amount.mean())


def test_where_missing_values_are_levels_a_first_one_is_a_new_level():
    tariff = frequency("area", missing="level").tariff * severity("1").tariff
    same(tariff.predict({"area": [None]}, unseen="base"), [tariff.base_rate])
    with pytest.raises(DataError, match="'area' is missing"):
        tariff.predict({"area": [None]})
    with pytest.raises(DataError, match="'area' is missing"):
        frequency("area").predict({"area": [None]}, unseen="base")


def test_a_product_keeps_what_only_its_severity_knows(tmp_path):
    """That is its aliasing, its decimal mark, and its level for a missing value."""
    rows = ["N;A;2,5;100", "N;B;;200", "S;C;1,5;300", "S;D;;400", "N;A;;150", "S;C;2,5;310"]
    (tmp_path / "claims.csv").write_text(
        "\n".join(["region;zone;size;amount", *rows, *rows[:5], "N;A;1,5;90"])
    )
    (tmp_path / "quotes.csv").write_text('region,zone,size\nN,A,"1,500"\nN,C,"1,500"\nN,A,\n')
    formula = "amount ~ region + zone + band(size, [2])"
    with quietly():
        costs = glmcred.fit(
            formula, tmp_path / "claims.csv", family="gamma", missing="level"
        ).tariff
        product = glmcred.fit("n ~ 1", {"n": [5, 7]}, family="poisson").tariff * costs
    wanted = 6 * costs.predict({"region": "N", "zone": "A", "size": [1.5, None]})
    same(
        product.predict(tmp_path / "quotes.csv", unseen="nan"), [wanted[0], np.nan, wanted[1]], 1e-7
    )


def test_a_product_joins_the_bands_of_a_number_that_may_be_missing(tmp_path):
    book = BOOK.assign(power=BOOK.power.mask(BOOK.index % 4 == 0))
    counts = quiet_tariff("claims ~ band(power, [70])", book, missing="level")
    costs = quiet_tariff(
        "amount ~ band(power, [90])", book, family="gamma", exposure="claims", missing="level"
    )
    same(
        reloaded(counts * costs, tmp_path).predict(book), counts.predict(book) * costs.predict(book)
    )


def test_a_value_that_the_callers_rule_supplies_is_not_then_refused():
    tariff = quiet_tariff("claims ~ region + zone", ZONES)  # Its base zone, B, is in the north.
    assert np.isfinite(tariff.predict({"region": ["S"], "zone": [None]}, missing="base")).all()


def test_new_levels_keep_their_mean_through_later_steps(panel):
    tariff = glmcred.fit("claims ~ x + (1 | top/g)", panel, method="laplace", **POISSON).tariff
    new = {"top": ["new", *map(str, range(12))], "g": "new", "x": 0.5}
    prices = tariff.predict(new)
    same(tariff.moved_from(Tariff.from_tables(1, {})).predict(new), np.sqrt(prices))
    grouped = tariff.with_groups("g", 8)
    charged = (
        grouped.table("g").combined.unique()
        * grouped.base_rate
        * tariff.table("x").relativity.item() ** 0.5
    )
    nearest = charged[np.abs(np.log(charged / prices[1:, None])).argmin(axis=1)]
    same(grouped.predict(new)[1:], nearest)
    sloped = glmcred.fit("claims ~ x + (1 + x | g)", panel, **POISSON).tariff
    same(
        Tariff(controlled(model_of(sloped), {"x": 0.5})).predict({"g": "new"}),
        sloped.predict(new)[:1],
    )
