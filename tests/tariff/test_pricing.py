import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import DataError, DataWarning

POISSON = {"family": "poisson", "exposure": "exposure"}


@pytest.fixture(scope="module")
def fit(book):
    formula = (
        "claims ~ coverage * fuel + band(driver_age, [30, 60]) + log(power) + (1 | make/model)"
    )
    return glmcred.fit(formula, book, **POISSON)


def test_multiplying_the_tables_by_hand_gives_the_prediction(fit, book):
    tables = fit.tariff.tables
    band = pd.cut(
        book.driver_age, [0, 30, 60, 200], right=False, labels=["<30", "[30, 60)", ">=60"]
    )
    rate = fit.tariff.base_rate * tables["log(power)"].relativity.item() ** np.log(book.power)
    rate *= tables["band(driver_age, [30, 60])"].relativity[band].to_numpy()
    for term in ("coverage", "fuel", "coverage:fuel", "make", "make:model"):
        rate *= tables[term].relativity.loc[book.set_index(term.split(":")).index].to_numpy()
    np.testing.assert_allclose(fit.predict(book), rate, rtol=1e-10)
    np.testing.assert_allclose(fit.predict(book, total=True), rate * book.exposure, rtol=1e-10)
    parts = fit.tariff.explain(book)
    np.testing.assert_allclose(parts.drop(columns="rate").prod(axis=1), rate, rtol=1e-10)


def test_the_level_table_holds_each_levels_experience(fit, book):
    table = fit.levels("make:model")
    sums = book.groupby(["make", "model"])[["exposure", "claims"]].sum().loc[table.index]
    np.testing.assert_allclose(table.volume, sums.exposure)
    np.testing.assert_allclose(table.observed, sums.claims / sums.exposure)
    assert table.z.between(0, 1, inclusive="neither").all()
    assert ((table.lower < table.relativity) & (table.relativity < table.upper)).all()


def test_a_new_level_takes_its_parents_relativity(fit, book):
    quote = book.iloc[0].to_dict()
    elsewhere = sorted(set(book.model) - set(book.model[book.make == quote["make"]]))[0]
    rates = fit.predict(
        quote
        | {
            "make": ["new", quote["make"], quote["make"]],
            "model": [quote["model"], "new", elsewhere],
        }
    )
    make = fit.levels("make").relativity[quote["make"]]
    model = fit.levels("make:model").relativity[quote["make"], quote["model"]]
    (known,) = fit.predict(quote)
    np.testing.assert_allclose(rates, known / np.array([make * model, model, model]), rtol=1e-12)


@pytest.mark.parametrize(
    ("column", "value", "option", "message"),
    [
        ("fuel", "Deisel", "unseen", r"fuel has a level .*'Deisel'.*row 1\. Did you mean 'Diesel'"),
        ("fuel", None, "missing", "'fuel' is missing in 1 row: row 1"),
        ("power", np.nan, "missing", "'power' is missing"),
        ("driver_age", np.inf, "missing", "'driver_age' is infinite"),
        ("model", None, "missing", "'model' is missing"),
    ],
)
def test_what_cannot_be_priced_is_an_error_unless_a_rule_is_chosen(
    column, value, option, message, fit, book
):
    quotes = book.iloc[:3].astype({"power": float, "driver_age": float})
    quotes.loc[1, column] = value
    with pytest.raises(DataError, match=message):
        fit.predict(quotes)
    expected = fit.predict(book.iloc[:3]) * [1, np.nan, 1]
    np.testing.assert_array_equal(fit.predict(quotes, **{option: "nan"}), expected)
    stand_ins = {
        "fuel": book.groupby("fuel").exposure.sum().idxmax(),
        "power": np.exp(np.average(np.log(book.power), weights=book.exposure)),
        "driver_age": 45,
        "model": "new",
    }
    based = fit.predict(quotes, **{option: "base"})
    quotes.loc[1, column] = stand_ins[column]
    np.testing.assert_allclose(based, fit.predict(quotes), rtol=1e-12)


def test_a_combination_that_was_never_seen_is_not_guessed(book):
    gap = (book.fuel == "Electric") & (book.area == "Rural")
    with pytest.warns(glmcred.errors.ModelWarning, match="Aliased"):
        fit = glmcred.fit("claims ~ fuel * area", book[~gap], **POISSON)
    with pytest.raises(DataError, match="'Electric' with 'Rural'"):
        fit.predict(book)


def test_codes_match_however_they_are_typed(book):
    data = book.assign(model=206 + book.index % 5, commune=[f"0100{i % 7}" for i in book.index])
    data["claims"] += (data.model == 206) + 1 * (data.commune == "01001")
    fit = glmcred.fit("claims ~ (1 | model) + (1 | commune)", data, **POISSON)
    rates = [
        fit.predict({"model": [m], "commune": ["01001"]}).item()
        for m in (206, 206.0, "206", "206.0", 999)
    ]
    assert len(set(rates[:4])) == 1
    assert rates[0] > rates[4]
    with pytest.raises(DataError, match="leading zeros"):
        fit.predict({"model": 206, "commune": 1001})


def test_a_new_level_that_is_an_old_one_in_another_case_is_reported(fit, book):
    with pytest.warns(DataWarning, match="priced as new"):
        fit.predict(book.iloc[:1].assign(make=book.make[0].upper()))


def test_no_rows_give_no_prices(fit, book):
    assert fit.predict(book.iloc[:0], total=True).shape == (0,)


@pytest.mark.parametrize("term", ["(1 | excess)", "C(excess)"])
@pytest.mark.parametrize("level", ["5%", "€500", "1 000", "NA", "(2)"])
def test_a_level_keeps_its_price_in_a_quote_file_without_words(term, level, tmp_path):
    levels = ["none", "250", level]
    frame = pd.DataFrame({"excess": levels * 3, "claims": [9, 21, 40, 11, 19, 42, 10, 20, 38]})
    frame.to_csv(tmp_path / "book.csv", index=False)
    options = {"variance": "reml"} if "|" in term else {}
    fit = glmcred.fit(f"claims ~ {term}", tmp_path / "book.csv", family="poisson", **options)
    frame[1:3].to_csv(tmp_path / "quotes.csv", index=False)
    np.testing.assert_allclose(fit.predict(tmp_path / "quotes.csv"), [20, 40], rtol=0.01)
    last = glmcred.read(tmp_path / "quotes.csv").take([1])
    np.testing.assert_allclose(fit.predict(last), [40], rtol=0.01)
