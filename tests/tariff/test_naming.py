import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.errors import ModelError
from glmcred.tariff import lookup
from tests.tariff.books import BOOK, frequency, same

TERMS = "area * fuel + band(driver_age, [25, 50]) + bm + I(bm ** 2) + (1 | make/model)"


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("driver_age", "band(driver_age, [25, 50])"),
        ("BAND(driver_age,[25,50])", "band(driver_age, [25, 50])"),
        ("area", "area"),
        ("fuel:area", "area:fuel"),
        ("bm", "bm"),
        ("make", "make"),
        ("model", "make:model"),
        ("make/model", "make:model"),
        ("(1 | make/model)", "make:model"),
    ],
)
def test_a_term_goes_by_its_columns(name, term):
    tariff = frequency(TERMS).tariff
    pd.testing.assert_frame_equal(tariff.table(name), tariff.tables[term])


def test_a_name_that_fits_no_term_or_several_is_refused():
    tariff = frequency(
        "log(power) + sqrt(power) + band(driver_age, [25]) + area:fuel + area:coverage"
    ).tariff
    pd.testing.assert_frame_equal(tariff.table("power"), tariff.curve("power"))
    with pytest.raises(ModelError, match="several terms: area:fuel, area:coverage"):
        tariff.table("area")
    with pytest.raises(ModelError, match="Did you mean 'driver_age'"):
        tariff.table("driverage")


def test_groups_are_cut_by_the_bare_column():
    tariff = frequency(TERMS).tariff
    by_column, by_name = tariff.with_groups("model", 3), tariff.with_groups("make:model", 3)
    same(by_column.predict(BOOK), by_name.predict(BOOK))


@pytest.mark.parametrize("term", ["zone", "(1 | zone)"])
def test_levels_are_shown_as_people_read_them(term):
    zones = ["P1", "P10", "P11", "P2"]
    book = {"zone": zones * 2, "claims": [100, 1000, 1100, 200, 101, 1001, 1101, 201]}
    tariff = glmcred.fit(f"claims ~ {term}", book, family="poisson").tariff
    table = tariff.table("zone")
    assert table.index.tolist() == ["P1", "P2", "P10", "P11"]
    same(table.observed, [100.5, 200.5, 1000.5, 1100.5])
    same(tariff.predict({"zone": table.index}), tariff.base_rate * table.relativity)


@pytest.mark.parametrize("dense_keys", [0, 10**6])
def test_an_unknown_key_is_never_priced_as_its_neighbour(dense_keys, monkeypatch):
    """Tables too large for an array of every key are searched. The oracle is a dict."""
    monkeypatch.setattr(lookup, "_DENSE_KEYS", dense_keys)
    rng = np.random.default_rng(1)
    pairs = [(f"a{i}", f"b{j}") for i in range(9) for j in range(9)]
    known = {pair: rng.uniform(2, 3) for pair in pairs if rng.random() < 0.5}
    pairs += [("new", "b1"), ("a1", "new"), ("new", "new")]
    quotes = pd.DataFrame(pairs, columns=["a", "b"])
    lenient = glmcred.Tariff.from_tables(1, {"a:b": known | {"*": 1}})
    same(lenient.predict(quotes), [known.get(pair, 1) for pair in pairs])
    strict = glmcred.Tariff.from_tables(1, {"a:b": known})
    same(strict.predict(quotes, unseen="nan"), [known.get(pair, np.nan) for pair in pairs])


def test_the_notebook_view_keeps_text_as_text():
    tariff = glmcred.Tariff.from_tables(250, {"<b>area": {"<script>": 1.5, "Town": 1}})
    page = tariff.edited({"<b>area[<script>]": 1.4})._repr_html_()
    assert "<script>" not in page
    assert "<b>area" not in page.replace("<b>&lt;b&gt;area", "")
    assert all(text in page for text in ("&lt;script&gt;", "1.400", "<b>250</b>"))
