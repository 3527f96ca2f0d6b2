"""SQLite and DuckDB run the SQL, and must agree with `predict`."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import glmcred
from glmcred.errors import ModelError, TariffError
from tests.tariff.export import cases
from tests.tariff.export.cases import assert_same, predicted

ENGINES = [
    ("sqlite", "sqlite"),
    ("sqlite", "standard"),
    ("duckdb", "duckdb"),
    ("duckdb", "standard"),
]
each_engine = pytest.mark.parametrize(("engine", "dialect"), ENGINES)


@pytest.fixture(scope="module")
def run():
    duck = duckdb.connect(config={"threads": 1})

    def run(engine, dialect, tariff, data):
        sql = tariff.to_sql("my quotes", dialect=dialect)
        if engine == "duckdb":
            duck.register("my quotes", data)
            result = duck.sql(sql).df()
        else:
            with closing(sqlite3.connect(":memory:")) as connection:
                data.to_sql("my quotes", connection, index=False)
                result = pd.read_sql(sql, connection)
        assert list(result.columns) == [*data.columns, "rate"]
        return result.sort_values("id").rate.astype(float).to_numpy()

    yield run
    duck.close()


@each_engine
@pytest.mark.parametrize("name", [*cases.NAMES, *cases.HURDLES])
def test_prices_match_predict(run, engine, dialect, name):
    tariff, quotes = cases.tariff(name), cases.quotes()
    assert_same(run(engine, dialect, tariff, quotes), predicted(tariff, quotes))


@each_engine
def test_expressions_match_numpy(run, engine, dialect):
    quotes = cases.quotes().query("power > 0")[
        ["id", "age", "bonus", "power", "gap", "garaged", "zone", "cover"]
    ]
    for expression in cases.EXPRESSIONS:
        tariff = cases.offset_tariff(expression)
        print(expression)
        assert_same(run(engine, dialect, tariff, quotes), predicted(tariff, quotes))


@each_engine
def test_a_level_matches_whatever_the_type_of_its_column(run, engine, dialect):
    tariff, first = (
        cases.tariff("core"),
        cases.portfolio().head(1).astype({"zone": float}).assign(id=0),
    )

    def price(**values):
        return run(engine, dialect, tariff, first.assign(**values))[0]

    expected = tariff.predict(first.assign(cover="206", garaged=True))[0]
    for cover, garaged in [(206, True), (206.0, "TRUE"), ("206", "true")]:
        assert price(cover=cover, garaged=garaged) == pytest.approx(expected, rel=1e-12)
    one, padded = tariff.predict(pd.concat([first.assign(cover="1"), first.assign(cover="001")]))
    assert one != padded
    assert price(cover=1) == pytest.approx(one, rel=1e-12)
    assert price(age=str(first.age[0])) == pytest.approx(price(), rel=1e-12)
    for bad in ("old", "", "18-25", np.inf):
        assert np.isnan(price(age=bad))


def test_more_tables_than_sqlite_can_join(run):
    model = cases.tariff("core")._model
    terms = [replace(model.mean.terms[2], name=f"copy {at}") for at in range(70)]
    tariff = glmcred.Tariff(replace(model, mean=replace(model.mean, terms=terms)))
    assert_same(run("sqlite", "sqlite", tariff, cases.quotes()), predicted(tariff, cases.quotes()))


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


@pytest.mark.parametrize("engine", ["sqlite", "duckdb"])
def test_french_motor(run, engine, shared_data):
    tariff, quotes = cases.french(shared_data)
    quotes = quotes[::9]
    assert_same(run(engine, engine, tariff, quotes), tariff.predict(quotes))
