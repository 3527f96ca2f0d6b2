"""`simplify` on any tariff: shared steps, which keep each band's total on the book."""

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from glmcred.errors import ModelError, ModelWarning
from glmcred.tariff.core import model_of
from glmcred.tariff.flat import is_tabulated
from tests.tariff import books
from tests.tariff.books import reloaded, same
from tests.tariff.test_tabulated import BOOK, FITS, fitted


def perils():
    return fitted("curves").as_peril("a") + fitted("by").as_peril("b", cover="power > 90")


@pytest.mark.parametrize("name", FITS)
def test_any_tariff_keeps_its_total_and_the_share_that_is_reported(name, tmp_path):
    result = glmcred.simplify(fitted(name), BOOK, keep=0.85)
    full, plain = fitted(name).predict(BOOK), reloaded(result.tariff, tmp_path).predict(BOOK)
    same(plain.sum(), full.sum())
    kept = 1 - (full @ np.log(full / plain)) / (full @ np.log(full / full.mean()))
    same(result.path.query("chosen")["kept"], [kept], 1e-6)
    assert kept > 0.85 and is_tabulated(model_of(result.tariff))
    same(result.moves.loc["-2% to +2%"], [np.mean(np.abs(plain / full - 1) < 0.02)])
    assert "Most moved" in str(result.summary()) and result.to_html()


def test_perils_share_their_steps():
    options = {"bands": {"age": [21, 30, 65]}, "zones": 3, "levels": 30}
    tariff = glmcred.simplify(perils().with_premium(fixed=5), BOOK, **options, reason="IT").tariff
    a, b = tariff.perils.values()
    assert a.table("age").index.tolist() == ["<21", "[21, 30)", "[30, 65)", ">=65"]
    for column in ("age", "value", "bonus"):
        assert a.table(column).index.equals(b.table(column).index)
    assert a.table("make")["relativity"].round(9).nunique() == 3
    bands = np.digitize(BOOK.age, [21, 30, 65])
    totals = [np.bincount(bands, x) for x in (tariff.predict(BOOK) - 5, perils().predict(BOOK))]
    same(*totals, 1e-6)
    assert (tariff.explain(BOOK)["b"] > 0).equals(BOOK.power > 90)
    again = perils().with_steps_of(tariff, BOOK)
    same(again.predict(BOOK), tariff.predict(BOOK))
    assert tariff.steps(BOOK)["reason"].iloc[-1] == "IT"


def test_perils_collapse_into_one_product():
    one = Tariff.from_tables(100, {"area": {"Town": 1, "City": 2, "Île": 4}})
    total = one.as_peril("a") + one.scaled(0.5).as_peril("b", cover="power > 90")
    result = glmcred.simplify(total, BOOK, collapse=True, keep=0.999)
    assert not result.tariff.perils and result.tariff.basis.perils == ["a", "b"]
    same(result.tariff.predict(BOOK), total.predict(BOOK), 1e-6)
    same(result.tariff.steps(BOOK)["total"].iloc[-1], total.predict(BOOK).sum())


def test_groups_of_an_ordered_factor_hold_neighbours():
    tariff = Tariff.from_tables(1, {"group": {"A": 1, "B": 2, "C": 1.01, "D": 2.01, "E": 2.02}})
    book = pd.DataFrame({"group": list("ABCDE")})

    def groups(rows, **options):
        return glmcred.simplify(tariff, rows, levels=2, **options).tariff.table("group").index

    assert set(groups(book)) == {"A + C", "B + D + E"}
    assert set(groups(book, ordered=["group"])) == {"A", "B + C + D + E"}
    ranked = book.astype(pd.CategoricalDtype(list("ABCDE"), ordered=True))
    assert set(groups(ranked)) == {"A", "B + C + D + E"}


def test_a_new_model_takes_a_zone():
    tariff = glmcred.simplify(books.risk(), books.BOOK, zones={"model": 4}).tariff
    quote = books.BOOK.iloc[0].to_dict()
    cars = books.BOOK[["make", "model"]].drop_duplicates()
    cars = pd.concat([cars, cars.assign(model="New"), cars.assign(make="New")])
    prices = tariff.predict(pd.DataFrame(quote | {c: cars[c].tolist() for c in cars}))
    assert len(np.unique(prices.round(8))) == 4


def test_what_cannot_be_simplified():
    with pytest.raises(ModelError, match="needs the policies"):
        glmcred.simplify(perils())
    with pytest.raises(ModelError, match="'area' cannot be cut in that way"):
        glmcred.simplify(perils(), BOOK, bands={"area": [1]})
    with pytest.raises(ModelError, match="alone have 4 relativities"):
        glmcred.simplify(perils(), BOOK, bands={"age": [21, 30, 65]}, levels=2)


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"fuel": {"Diesel": 1, "Petrol": 1.1, "Hydrogen": 3}}, "fuel Hydrogen"),
        ({"fuel": {"Petrol": 1.1, "Hydrogen": 3, "*": 1}}, "fuel Hydrogen"),
        ({"power": {"<100": 1, "100-399": 1.2, "400+": 3}}, "power 400"),
    ],
)
def test_a_loading_that_no_policy_pays_is_not_lost_in_silence(table, named):
    book = pd.DataFrame({"fuel": ["Diesel", "Petrol"] * 50, "power": range(50, 150)})
    tariff = glmcred.Tariff.from_tables(300, table)
    with pytest.warns(ModelWarning, match=f"no row with {named},"):
        glmcred.simplify(tariff, book)
    whole = pd.concat([book, pd.DataFrame({"fuel": ["Hydrogen"], "power": [450]})])
    simple = glmcred.simplify(tariff, whole).tariff
    assert simple.predict(whole[-1:]) == pytest.approx(900)
