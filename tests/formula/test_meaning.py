"""Formulas mean what their writer meant. Expected values are worked out in pandas, or are R's."""

import warnings

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataError, DataWarning, FormulaError, ModelError, ModelWarning
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import parse_expression, read_expression
from glmcred.formula.parse import parse_formula
from glmcred.formula.variables import parse_variable
from glmcred.io.data import as_table

BOOK = pd.DataFrame(
    {
        "age": [20, 22, 40, 50, 75, 80],
        "ncd": [0, 1, 2, 3, 0, 4],
        "kw": [120.5, 60, 130, 70.9, 60, 90],
        "fuel": ["Diesel", "Petrol", "Diesel", "Petrol", "Gas", "Gas"],
        "class": [1, 2, 1, 2, 1, 2],
        "claims": [40, 30, 10, 12, 25, 21],
        "exposure": 100.0,
    }
)
age, ncd, kw, fuel = BOOK.age, BOOK.ncd, BOOK.kw, BOOK.fuel


def fit(terms, data=BOOK, **options):
    return glmcred.fit(f"claims ~ {terms}", data, family="poisson", exposure="exposure", **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age < 25 | age > 70", (age < 25) | (age > 70)),
        ("age < 25 || age > 70 && kw < 80", (age < 25) | ((age > 70) & (kw < 80))),
        ("ncd == 0 | ncd == 1", ncd <= 1),
        ("fuel == 'Gas' & ncd != 0", (fuel == "Gas") & (ncd != 0)),
        ("!age < 25 & !(fuel %in% c('Gas', 'a|b'))", (age >= 25) & (fuel != "Gas")),
        ("fuel %in% 'Gas'", fuel == "Gas"),
        ("as.numeric(as.character(ncd))", ncd),
        ("ncd %in% 1:3", ncd.between(1, 3)),
        ("floor(kw) %in% c(60, 70)", kw < 71),
        ("(age > 30) == TRUE", age > 30),
        ("2 * age %% 7L", 2 * (age % 7)),
        ("(2 * age) %% 7", (2 * age) % 7),
        ("2 * age %/% 7", 2 * (age // 7)),
        ("as.numeric(age > 30) + as.integer(-kw)", (age > 30) - np.floor(kw)),
        ("as.logical(ncd)", ncd != 0),
        ("log(kw, base=3)", np.log(kw) / np.log(3)),
        ("ifelse(is.na(kw), 0, class^2)", BOOK["class"] ** 2),
    ],
)
def test_expressions_are_read_as_r_reads_them(text, expected):
    np.testing.assert_allclose(numbers(read_expression(text), as_table(BOOK)), expected * 1.0)


def test_a_saved_expression_keeps_pythons_reading():
    """Format 1 holds this text for a fit that read it as age < (25 | age) > 70."""
    assert not numbers(parse_expression("age < 25 | age > 70"), as_table(BOOK)).any()


def test_two_conditions_price_the_same_after_saving(tmp_path):
    side = (age < 25) | (age > 70)
    result = fit("I(age < 25 | age > 70)")
    assert list(result.tariff.tables) == ["I(age < 25 | age > 70)"]
    result.tariff.save(tmp_path / "tariff.json")
    rates = glmcred.load(tmp_path / "tariff.json").predict(BOOK)
    np.testing.assert_allclose(rates, BOOK.claims.groupby(side).transform("mean") / 100)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("as.factor(ncd)", "C(ncd)"),
        ("relevel(factor(fuel), ref='Gas')", 'C(fuel, Treatment("Gas"))'),
        ("factor(fuel, c('Gas', 'Diesel'))", "C(fuel, levels=['Gas', 'Diesel'])"),
        ("poly(age, 2, raw=TRUE)", "poly(age, degree=2, raw=True)"),
        ("splines::bs(age, 4, degree=3)", "bs(age, df=4)"),
        ("band(age, c(25.0, 50))", "band(`age`, [25, 50])"),
        ("(age < 25 | age > 70)", "I((age < 25) | (age > 70))"),
        ("scale(age, scale=FALSE)", "center(age)"),
        ("(1 | factor(ncd))", "(1 | ncd)"),
        ("I(age^2.0)", "np.square(age)"),
        ("(1 | fuel:ncd)", "(1|ncd:`fuel`)"),
    ],
)
def test_two_spellings_are_one_term(one, other):
    formula = parse_formula(f"y ~ {one} - {other}")
    assert not formula.terms and not formula.random


def test_texts_that_differ_make_different_terms():
    assert len(parse_formula("y ~ I(a == '1.0x') + I(a == '1x')").terms) == 2
    assert len(parse_formula("y ~ (1 | `a b`) + (1 | ab) + (1 | `a  b`)").random) == 3


def test_a_column_is_one_term_in_any_case():
    assert list(fit("Age + age + kw + FUEL - fuel").params.index) == ["Intercept", "Age", "kw"]


def test_columns_named_like_other_terms_keep_their_own_prices():
    names = {"ncd": "log(kw)", "class": "age:kw"}
    data = pd.concat([BOOK, BOOK.assign(kw=kw + 7, claims=9)]).assign(Intercept=range(12))
    renamed = data.rename(columns=names)
    plain = fit("log(kw) + ncd + age:kw + class + I(Intercept * 1)", data)
    awkward = fit("log(kw) + `log(kw)` + age:kw + `age:kw` + Intercept", renamed)
    assert awkward.params.index.is_unique
    np.testing.assert_allclose(awkward.predict(renamed), plain.predict(data))


@pytest.mark.parametrize(
    ("terms", "quoted"),
    [
        ("lgo(class^2)", "lgo(class^2) is not allowed"),
        ("I(`kw`+as.factor(é))", "as.factor(é) is not allowed"),
        ('I(fuel>"A" & age<3)', 'fuel>"A" is not allowed'),
        ("I(fuel = 'Gas')", "I(fuel = 'Gas') is not allowed"),
        ("log(center(class)^1)", "log(center(class)^1) is infinite"),
        ("cut(age, c(0,25))", "cut(age, c(0,25)) is not allowed in a formula: write band"),
    ],
)
def test_errors_quote_what_was_typed(terms, quoted):
    with pytest.raises((FormulaError, DataError)) as caught:
        fit(terms)
    assert quoted in str(caught.value)


def test_parsing_warns_of_nothing_and_leaves_the_filters_alone(monkeypatch):
    monkeypatch.setattr(warnings, "catch_warnings", None)
    assert parse_variable(r"I(a == 'x\d' or 1and b)").expression


def test_natural_splines_are_rs():
    """R 4: predict(splines::ns(x, df = 3), c(10, 30, 70, 95))."""
    variable = parse_variable("ns(x, df=3)")
    ages = np.array([18.0, 20, 23, 27, 31, 36, 42, 50, 61, 75, 88])
    expected = [
        [0.1926173060, -0.4752279436, 0.2826106375],
        [-0.1453284392, 0.5584134076, -0.3320390321],
        [0.3399110891, 0.3454187663, 0.2803341902],
        [-0.3786774864, 0.4178846182, 0.9607928683],
    ]
    basis = variable.kind.basis(variable, ages, None)
    np.testing.assert_allclose(basis.at(np.array([10.0, 30, 70, 95])).T, expected, atol=1e-9)
    variable = parse_variable("ns(x, knots=c(30, 50), Boundary.knots=c(25, 70))")
    found = variable.kind.basis(variable, ages, None).at(np.array([80.0]))[:, 0]
    np.testing.assert_allclose(found, [-0.6785714286, 0.5357142857, 1.1428571429], atol=1e-9)


@pytest.mark.parametrize("failures", ["exposure - claims", "rest"])
def test_cbind_is_successes_out_of_trials(failures):
    data = BOOK.assign(rest=100 - BOOK.claims)
    result = glmcred.fit(f"cbind(claims, {failures}) ~ fuel", data, family="binomial")
    np.testing.assert_allclose(
        result.predict(data), data.claims.groupby(fuel).transform("mean") / 100
    )
    with pytest.raises(ModelError, match="binomial"):
        glmcred.fit(f"cbind(claims, {failures}) ~ fuel", data, family="poisson")


@pytest.mark.parametrize("term", ["I(age > 200)", "band(kw, [1000, 2000])", "C(exposure)"])
def test_a_constant_term_is_reported(term):
    with pytest.warns(ModelWarning, match="is constant"):
        fit(term)


def test_a_power_outside_brackets_is_queried():
    with pytest.warns(ModelWarning, match=r"For the power, write I\(age\^2\)"):
        fit("age + age^2")


def test_a_condition_warns_of_a_near_spelling():
    data = BOOK.assign(fuel=[*fuel[:5], "diesel"])
    with pytest.warns(DataWarning, match="'diesel' and 'Diesel'"):
        fit("where(fuel == 'Diesel', kw, 0)", data)
    with pytest.warns(DataWarning, match="no row of fuel is 'Petorl'. Did you mean 'Petrol'"):
        fit("I(fuel in ['Gas', 'Petorl'])")
    with pytest.warns(DataWarning, match="'DIESEL' and 'Diesel'"):
        fit("I(fuel == 'Diesel')").predict({"fuel": "DIESEL"})


def test_a_condition_reads_a_cell_as_a_factor_does(tmp_path):
    tariff = fit("I(ncd == '50%')", BOOK.assign(ncd=["50%", "50%", "0%", "0%", "n/a", "0%"])).tariff
    for cells in ("50%", "50%\nB,unknown"):
        (tmp_path / "quotes.csv").write_text(f"quote,ncd\nA,{cells}\n")
        assert tariff.predict(tmp_path / "quotes.csv")[0] == pytest.approx(0.35)


@pytest.mark.parametrize("terms", ["C(zone)", "(1 | zone)", "I(zone == '2A')", "is_missing(zone)"])
def test_codes_that_are_mostly_numbers_can_be_levels(terms):
    data = BOOK.assign(zone=["1", "1", "2A", "3", "3", None])
    assert fit(terms, data, missing="level").nobs == 6
