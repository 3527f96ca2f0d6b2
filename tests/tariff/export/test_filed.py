"""Everything that a tariff can hold is priced by every export as `predict` prices it."""

import re
import sqlite3
import warnings
from contextlib import closing
from functools import cache

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

import glmcred
from glmcred.errors import DataWarning, GlmcredWarning, TariffError
from glmcred.io.data import as_table
from glmcred.tariff.core import model_of
from glmcred.tariff.export.excel.workbook import write_workbook
from glmcred.tariff.export.pricing import price_formula
from tests.tariff.export import scorers, test_csv
from tests.tariff.export.cases import assert_same, predicted
from tests.tariff.export.scorers import HEADER, sheet_rows

POSTCODES = [f"{code:05}" for code in range(1000, 1060)]


@cache
def book():
    rng, rows = np.random.default_rng(3), 6000
    place, make = rng.integers(50, size=rows), rng.integers(15, size=rows)
    age, power = rng.integers(18, 80, rows), rng.integers(40, 200, rows)
    data = pd.DataFrame(
        {
            "age": age,
            "power": power,
            "sex": rng.choice(["F", "M"], rows),
            "area": rng.choice(["Town", "City", "Rural"], rows),
            "make": [f"make {at}" for at in make],
            "postcode": np.array(POSTCODES)[place],
            "start": pd.Timestamp("2023-01-01")
            + pd.to_timedelta(rng.integers(700, size=rows), "D"),
            "value": np.where(rng.random(rows) < 0.2, np.nan, rng.uniform(1, 9, rows).round(1)),
            "job": rng.choice(["clerk", "nurse", None], rows),
            "glass": rng.integers(2, size=rows),
            "exposure": rng.uniform(0.5, 1, rows),
        }
    )
    data["born"] = data.start - pd.to_timedelta(365 * age + rng.integers(365, size=rows), "D")
    data["zone"] = data.area.map({"Town": "urban", "City": "urban", "Rural": "open"})
    effect = (age < 26) * (0.5 + 0.4 * (data.sex == "M")) + np.sin(power / 30) * (0.1 + age / 150)
    effect += np.sin(place / 8) / 3 + rng.normal(0, 0.4, 15)[make] * (1 + power / 400)
    data["claims"] = rng.poisson(data.exposure * np.exp(effect - 0.5))
    data["amount"] = data.claims * rng.gamma(4, 50 + power / 4)
    return data


def fit(formula, family="poisson", data=None, **options):
    options = {"exposure": "exposure"} | options
    return glmcred.fit(formula, book() if data is None else data, family=family, **options).tariff


def places(codes):
    at = np.arange(len(codes))
    return {"postcode": codes, "x": at % 60 + at / len(codes), "y": at * 7 % 11 + at // 60 / 99}


def typed():
    ages = {"18-24": 1.6, "25-69": 1, "70+": 1.25}
    return glmcred.Tariff.from_tables(200.5, {"area": {"Town": 1, "City": 1.33}, "age": ages})


def filed():
    size = fit("amount ~ power", "gamma", book().query("claims > 0"), exposure="claims")
    liability = fit("claims ~ s(age) + area + (1 | make)").edited({"area[City]": 1.25}) * size
    glass = fit("claims ~ C(job) + band(value, 3)", missing="level").scaled(40)
    risk = liability + glass.as_peril("glass", cover="glass == 1") + typed().scaled(0.1)
    rules = {"fixed": 20, "commission": 0.1, "tax": 0.05, "minimum": 150, "maximum": 900}
    premium = risk.with_premium(**rules, rounding=0.01)
    return premium.with_renewal_cap(
        quotes().tail(15), current="paid", down=0.15, up=0.15, **LENIENT
    )


LENIENT = {"unseen": "nan", "missing": "nan"}
TARIFFS = {
    "new levels": lambda: fit("claims ~ area + (1 + power | make)", method="laplace"),
    "zero part": lambda: fit("claims ~ sex", "hurdle_poisson", zero="~ area + (1 | make)"),
    "aliased": lambda: fit("claims ~ area + zone + glass + I(2 * glass + (age > 90))"),
    "cloglog": lambda: fit("I(claims > 0) ~ area + log(power)", "cloglog"),
    "curves": lambda: fit("claims ~ sex + s(age, by=sex) + s(power) + ti(age, power)"),
    "mgcv": lambda: fit("claims ~ te(age, power, bs='cr', k=4) + ti(area, sex)"),
    "map": lambda: fit("claims ~ geo(postcode) + (1 | postcode)", places=places(POSTCODES)),
    "dates": lambda: fit(
        "claims ~ s(age(born, start)) + start + C(quarter(start)) + I(start - born > 9000)"
        " + band(born, ['1960-01-01', '1990-07-01'])"
    ),
    "missing": lambda: fit(
        "claims ~ job + s(value) + band(value, 3):sex + (1 | make)", missing="level"
    ),
    "edited": lambda: fit("claims ~ s(age) + area").edited({"age[18-24]": 1.6}).rounded(),
    "typed": lambda: typed().with_premium(rounding=5),
    "filed": filed,
}
ROUNDED = ("typed", "filed")


@cache
def tariff(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmcredWarning)
        return TARIFFS[name]()


@cache
def quotes():
    """Policies, most with one value that is new, missing or at a limit."""
    changes = {
        "make": ["new", None],
        "postcode": [POSTCODES[-1], "99999", None],
        "area": ["Moon", None],
        "zone": ["open", "urban", "open", "urban"],
        "age": [10, 18, 24, 24.5, 25, 70, 79, 99, None],
        "power": [1, 40, 100.5, 199, 500, None],
        "value": [0.1, 20, None],
        "job": ["pilot", "pilot", "pilot", None, " "],
        "glass": [None],
        "born": pd.to_datetime(["1960-01-01", "1959-12-31", "2000-02-29", None]),
        "paid": [0, None, -1, 100, 1000, 200.1, 1e6],
    }
    pairs = [(name, value) for name, values in changes.items() for value in values]
    data = book().head(len(pairs) + 15).astype(dict.fromkeys(["age", "power", "glass"], float))
    data["paid"] = np.random.default_rng(1).uniform(150, 450, len(data)).round(2)
    for row, (name, value) in enumerate(pairs):
        data.loc[row, name] = value
    data.loc[data.job == "pilot", "glass"] = [0, 1, 0]
    return data


def check(name, found):
    expected = predicted(tariff(name), quotes())
    assert_same(found, expected)
    if name in ROUNDED:
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", TARIFFS)
def test_sql(database, name):
    check(name, database.price(tariff(name), quotes()))


@pytest.mark.parametrize("scorer", ["polars", "spark"], indirect=True)
@pytest.mark.parametrize("name", ["aliased", "dates", "filed"])
def test_engines(scorer, name):
    check(name, scorer.price(tariff(name), quotes()))


@pytest.mark.parametrize("name", TARIFFS)
def test_csv_file(name, tmp_path):
    tariff(name).to_csv(path := tmp_path / "t.csv")
    table = as_table(quotes().replace({"job": {" ": None}}))
    check(name, test_csv.price(test_csv.read(path), table))


@pytest.fixture(scope="module")
def workbooks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filed")
    for name in TARIFFS:
        scorers.fill(tariff(name), quotes(), folder / f"{name}.xlsx")
    return scorers.recalculate(folder)


@pytest.mark.parametrize("name", TARIFFS)
def test_workbook(workbooks, tmp_path, name):
    check(name, scorers.batch_rates(workbooks / f"{name}.xlsx"))
    write_workbook(model_of(tariff(name)), tmp_path / "t.xlsx", batch_rows=1)
    cached, live = (
        sheet_rows(p, "Calculator") for p in (tmp_path / "t.xlsx", workbooks / f"{name}.xlsx")
    )
    assert cached[3][1] > 0
    for before, after in zip(cached, live, strict=True):
        assert before == [pytest.approx(v, rel=1e-9) if isinstance(v, float) else v for v in after]


def test_the_quotes_reach_what_the_tariffs_are_there_for():
    data = quotes()
    assert any(column.absent for column in model_of(tariff("new levels")).mean.terms[-1].columns)
    assert model_of(tariff("zero part")).zero.terms[-1].credibility
    unknown = np.isnan(predicted(tariff("aliased"), data))
    assert unknown[(data.area == "Rural") != (data.zone == "open")].all()
    assert unknown[data.age > 90].all()
    assert set(tariff("filed").renewals(data, **LENIENT).cap) == {"up", "down", ""}
    uncovered = (data.job == "pilot") & (data.glass == 0)
    assert np.isfinite(predicted(tariff("filed"), data)[uncovered]).any()


def test_the_workbook_says_why_there_is_no_price(workbooks):
    data = quotes()
    aliased, premium = (
        scorers.batch(workbooks / f"{n}.xlsx").message for n in ("aliased", "filed")
    )
    assert "cannot estimate this combination" in aliased[(data.age > 90).idxmax()]
    assert "current premium: it is negative" in premium[(data.paid < 0).idxmax()]
    pilots = premium[data.job == "pilot"].str.contains("glass: C.job.: pilot is not in the tariff")
    assert pilots.tolist() == (data.glass[pilots.index] == 1).tolist()


def test_the_workbook_shows_curves_and_a_typical_rate(tmp_path):
    source = fit("claims ~ area + bs(age, df=4) + log(power)")
    write_workbook(model_of(source), path := tmp_path / "t.xlsx", batch_rows=1)
    for column in ("age", "power"):
        shown = pd.read_excel(path, f"Curve of {column}", header=HEADER - 1, engine="calamine")
        np.testing.assert_allclose(shown[column], source.curve(column).index)
        prices = source.predict(source.typical_policy | {column: shown[column].to_numpy()})
        np.testing.assert_allclose(shown.Relativity * source.typical_rate, prices)
    facts = {row[0]: row[1] for row in sheet_rows(path, "Overview")}
    assert facts["Rate of the typical policy"] == pytest.approx(
        source.predict(source.typical_policy)[0]
    )


def test_a_map_of_35000_places(database):
    source, data = national(), quotes()
    data = data.assign(postcode=[f"{code:05}" for code in range(1000, 36000, 500)][: len(data)])
    expected = source.predict(data)
    assert len(np.unique(expected)) == len(data)
    assert_same(database.price(source, data), expected)


@cache
def national():
    codes = [f"{code:05}" for code in range(1000, 36000)]
    return fit("claims ~ geo(postcode)", places=places(codes))


def test_scoring_without_current_premiums_is_new_business():
    data = quotes().drop(columns="paid")
    with pytest.warns(DataWarning, match="new business"):
        found = scorers.Polars().price(tariff("filed"), data)
    assert_same(found, predicted(tariff("filed"), data.assign(paid=0)))


def test_a_link_without_a_formula_is_refused():
    model = model_of(typed())
    with pytest.raises(TariffError, match="probit link cannot be exported"):
        price_formula(replace(model, family=replace(model.family, link="probit")))


@pytest.fixture(scope="module")
def french(shared_data):
    """A premium for three perils of fr_perils, and its 2004 policies as renewals."""
    policies, claims = (
        pd.read_csv(shared_data / f"fr_perils_{name}.csv.gz") for name in ("policies", "claims")
    )
    policies = policies.drop_duplicates(["policy", "year"]).set_index(["policy", "year"])
    claims = claims.query("amount > 0").assign(year=lambda d: d.date.str[:4].astype(int))
    perils = {"liability": "TPL", "windscreen": "Windscreen", "damage": "Damage"}
    rating = "n ~ s(driver_age) + log(bonus) + marital + fuel + (1 | area) + (1 | vehicle_class)"
    parts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmcredWarning)
        for name, code in perils.items():
            own = claims[claims.peril == code].groupby(["policy", "year"]).amount
            data = policies.assign(n=own.size(), amount=own.sum()).fillna({"n": 0, "amount": 0})
            data = data.query(cover := f"premium_{name} > 0")
            frequency = fit(rating, data=data, exposure=None, missing="level")
            size = fit("amount ~ vehicle_age", "gamma", data.query("n > 0"), exposure="n")
            parts.append((frequency * size).as_peril(name, cover=cover))
    paid = policies[[f"premium_{name}" for name in perils]].sum(axis=1)
    renewals = policies.xs(2004, level="year").assign(paid=paid.xs(2003, level="year"))
    premium = (parts[0] + parts[1] + parts[2]).with_premium(
        fixed=20, commission=0.4, minimum=60, rounding=0.01
    )
    return premium.with_renewal_cap(renewals, current="paid", down=0.15, up=0.15), renewals


def test_french_renewals_to_the_cent(database, french):
    source, renewals = french[0], french[1][::10]
    assert set(source.renewals(renewals).cap) == {"up", "down", ""}
    np.testing.assert_array_equal(database.price(source, renewals), source.predict(renewals))


def test_french_renewals_to_the_cent_in_the_workbook(french, tmp_path):
    source, renewals = french[0], french[1][::250]
    scorers.fill(source, renewals, tmp_path / "t.xlsx")
    found = scorers.batch_rates(scorers.recalculate(tmp_path) / "t.xlsx")
    np.testing.assert_array_equal(found, source.predict(renewals))


def test_sqlite_indexes_every_table_that_it_joins():
    """Otherwise each quote would scan 35,000 places, or all the other quotes."""
    factors = {name: dict.fromkeys("ab", 1.1) for name in "cdefghijklmnopqrst"}
    for source in (national() * glmcred.Tariff.from_tables(1, factors), tariff("filed")):
        with closing(sqlite3.connect(":memory:")) as db:
            db.execute(f"CREATE TABLE quotes ({', '.join([*quotes(), *factors])})")
            plan = [row[-1] for row in db.execute(f"EXPLAIN QUERY PLAN {source.to_sql()}")]
        sql, scanned = source.to_sql(), re.findall(r"SCAN (glmcred_\d+|p)\b", " ".join(plan))
        assert "p" not in scanned
        assert any("SEARCH p" in line for line in plan)
        assert all(
            sql.split(f"\n{name} (")[1].split("\n)")[0].count("\n") < 100 for name in scanned
        )
