"""SQLite, DuckDB and PostgreSQL run the SQL, and must agree with `predict`."""

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import glmcred
from glmcred.errors import ModelError, TariffError
from tests.tariff.export import cases, scorers
from tests.tariff.export.cases import assert_same, predicted


@pytest.mark.parametrize("name", [*cases.NAMES, *cases.HURDLES])
def test_prices_match_predict(database, name):
    tariff, quotes = cases.tariff(name), cases.quotes()
    assert_same(database.price(tariff, quotes), predicted(tariff, quotes))


def test_expressions_match_numpy(database):
    quotes = cases.quotes().query("power > 0")[
        ["id", "age", "bonus", "power", "gap", "garaged", "zone", "cover"]
    ]
    for expression in cases.EXPRESSIONS:
        tariff = cases.offset_tariff(expression)
        if (database.name, database.dialect) == (
            "postgres",
            "standard",
        ) and "garaged" in expression:
            continue  # PostgreSQL casts no boolean to a number.
        print(expression)
        assert_same(database.price(tariff, quotes), predicted(tariff, quotes))


@pytest.mark.filterwarnings("ignore:cover has levels that differ only")
def test_a_level_matches_whatever_the_type_of_its_column(database):
    book = cases.portfolio().assign(claims=lambda data: data.claims + 1)
    tariff = glmcred.fit("claims ~ cover + garaged + age", book, family="poisson").tariff
    first = book.head(1).astype({"zone": float})

    def price(**values):
        return database.price(tariff, first.assign(**values))[0]

    expected = tariff.predict(first.assign(cover="206", garaged=True))[0]
    for cover, garaged in [(206, True), (206.0, "TRUE"), ("206", "true")]:
        assert price(cover=cover, garaged=garaged) == pytest.approx(expected, rel=1e-12)
    one, padded = tariff.predict(pd.concat([first.assign(cover="1"), first.assign(cover="001")]))
    assert one != padded
    assert price(cover=1) == pytest.approx(one, rel=1e-12)
    assert price(age=str(first.age[0])) == pytest.approx(price(), rel=1e-12)
    for bad in ("old", "", "18-25", np.inf):
        assert np.isnan(price(age=bad))


def test_more_tables_than_sqlite_can_join():
    model = cases.tariff("core")._model
    term = model.mean.terms[-1]
    columns = [replace(term.columns[0], effects=[at / 7000] * len(term.volume)) for at in range(70)]
    terms = [replace(term, name=f"copy {at}", columns=[own]) for at, own in enumerate(columns)]
    tariff = glmcred.Tariff(replace(model, mean=replace(model.mean, terms=terms)))
    assert_same(scorers.SQLite().price(tariff, cases.quotes()), predicted(tariff, cases.quotes()))


def test_spark_quoting_and_rating_groups():
    sql = cases.tariff("grouped").to_sql("motor.new`quotes", dialect="spark")
    for text in ("FROM `motor`.`new``quotes`", r"'O\'Brien'", r"'back\\slash\\'", "rating_group"):
        assert text in sql
    assert "${" not in sql


def test_bad_arguments():
    with pytest.raises(ModelError, match="Did you mean 'sqlite'"):
        cases.tariff("flat").to_sql(dialect="sqllite")
    with pytest.raises(TariffError, match="must be a name"):
        cases.tariff("flat").to_sql("")


def test_levels_that_sqlite_would_confuse_are_refused():
    data = pd.DataFrame({"x": [0.3, 0.1 + 0.2] * 2, "y": [1, 2, 2, 4]})
    tariff = glmcred.fit("y ~ C(x)", data).tariff
    with pytest.raises(TariffError, match="15 digits"):
        tariff.to_sql(dialect="sqlite")


@pytest.mark.parametrize("database", ["sqlite", "duckdb", "postgres"], indirect=True)
def test_french_motor(database, shared_data):
    tariff, quotes = cases.french(shared_data)
    quotes = quotes[::9]
    assert_same(database.price(tariff, quotes), tariff.predict(quotes))


def test_no_text_of_the_query_is_a_parameter():
    sqlalchemy = pytest.importorskip("sqlalchemy")
    levels = ["a :b", ":c", "%(d)s", "e\\:f", "?", "12:30"]
    data = pd.DataFrame({"m": levels * 4, "x": np.repeat([20, 60], 12), "y": np.arange(24.0) % 5})
    tariff = glmcred.fit("y ~ band(x, [40]) * m", data).tariff
    with sqlalchemy.create_engine("sqlite://").connect() as connection:
        data.to_sql("quotes", connection)
        rows = connection.execute(sqlalchemy.text(tariff.to_sql())).all()
    assert_same([row[-1] for row in sorted(rows)], tariff.predict(data))


def test_postgres_prices_whatever_its_settings(postgres):
    """The day comes first in this database's own spelling, and second in the training data's."""
    data = pd.DataFrame(
        {"day": ["01/02/2024", "02/01/2024", "01/31/2024"] * 2, "y": np.arange(6.0)}
    )
    data["m"] = ["a\\", "b"] * 3
    tariff = glmcred.fit("y ~ day + m", data).tariff
    quotes = data.assign(day=pd.to_datetime(data.day, format="%m/%d/%Y").dt.date)
    postgres.execute("SET DateStyle = 'SQL, DMY'; SET standard_conforming_strings = off")
    try:
        scorers.Postgres(postgres).load(quotes)
        found = postgres.execute(
            f"SELECT rate FROM ({tariff.to_sql(dialect='postgres')}) p ORDER BY id"
        )
        assert_same([rate for (rate,) in found], tariff.predict(data))
    finally:
        postgres.execute("RESET DateStyle; RESET standard_conforming_strings")


def test_repeated_and_empty_quotes_each_come_back_once(database):
    tariff = cases.tariff("logit")
    quotes = cases.quotes().head(4).iloc[[0, 0, 1, 1, 2, 2, 3, 3]]
    quotes = quotes.assign(make=["206", "206", None, "", "", None, "1", "1.0"])
    assert_same(database.price(tariff, quotes), predicted(tariff, quotes))


def test_limits_refuse_the_same_quotes_everywhere(scorer):
    tables = {"age": {"<25": 2, "25+": 1}, "make": {"A": 1.3, "B": 1.1, "*": 1}}
    tariff = glmcred.Tariff.from_tables(100, tables)
    limited = tariff.with_limits({"age": (17, 99), "make": ["A", "C"]})
    quotes = pd.DataFrame({"age": [16.9, 17, 99, 99.1, 30, 30], "make": list("AAAABC")})
    np.testing.assert_allclose(
        scorer.price(limited, quotes), [np.nan, 260, 130, np.nan, np.nan, 100]
    )
