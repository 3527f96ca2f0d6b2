import tracemalloc

import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred._messages import quietly
from glmcred.errors import LimitError
from glmcred.formula.design import build_design
from glmcred.formula.encoder import Encoder
from glmcred.formula.parse import parse_formula
from glmcred.io.data import as_table


def design_of(terms, data):
    table = as_table(data)
    return build_design(parse_formula(f"y ~ {terms}"), Encoder(table, np.ones(len(table))))


def years(copies=1):
    rows = [(area, year) for area in "AB" for year in range(2019, 2025)] * copies
    return pd.DataFrame(rows, columns=["area", "year"])


@pytest.mark.parametrize("copies", [1, 3_000])
@pytest.mark.parametrize(
    ("terms", "bends", "twist"),
    [
        ("area * (year + I(year**2))", (0.04, -0.04), 0),
        ("0 + area + year + I(year**2)", (0.04, 0.04), 0),
        ("area + year + I(year**2) + I(year**3)", (0.04, 0.04), 0.01),
        ("area * poly(year, 2, raw=True)", (0.04, -0.02), 0),
    ],
)
def test_powers_of_a_calendar_year_are_all_fitted(terms, bends, twist, copies):
    """By hand: each area's log rate is a polynomial, so the fit must give the observed rates."""
    data = years(copies)
    since = data.year - 2021
    rate = 0.1 * np.exp(np.where(data.area == "A", *bends) * since**2 + twist * since**3)
    data = data.assign(claims=1e4 * rate, exposure=1e4)
    with quietly():
        fit = glmcred.fit(f"claims ~ {terms}", data, family="poisson", exposure="exposure")
    assert fit.aliased == []
    np.testing.assert_allclose(fit.predict(data[:12]), rate[:12], rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("origin", [0, 2020, 1e8])
@pytest.mark.parametrize("start", ["1", "0"])
def test_aliasing_does_not_depend_on_units_or_origin(scale, origin, start):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 500))
    data = {"g": rng.choice([*"abc"], 500), "x": (x + origin) * scale, "z": z, "sum": x + 3 * z}
    assert design_of(f"{start} + g + x + z + sum + g:x", data).aliased == ["sum"]


def test_one_row_in_a_million_keeps_a_column():
    x = np.random.default_rng(0).normal(size=1_000_000)
    z = x.copy()
    assert design_of("x + z", {"x": x, "z": z}).aliased == ["z"]
    z[5] += 1e-4
    assert design_of("x + z", {"x": x, "z": z}).aliased == []


def test_the_kept_columns_are_those_that_raise_the_rank():
    """Against NumPy's singular values, column by column, and the named columns built by hand."""
    rng = np.random.default_rng(1)
    zone, use = rng.integers(0, 300, 900), rng.integers(0, 3, 900)
    data = pd.DataFrame({"zone": zone, "region": zone // 30, "use": use, "size": zone % 7 * 1.5})
    design = design_of("C(region) + size + C(zone) + C(use)", data)
    columns = [np.ones(900)]
    for name in design.names[1:]:
        column, _, level = name.removeprefix("C(").removesuffix("]").partition(")[T.")
        columns.append(data[column] == int(level) if level else data[column])
    whole = np.array(columns, dtype=float).T
    assert (
        len(design.kept)
        == np.linalg.matrix_rank(whole)
        == np.linalg.matrix_rank(whole[:, design.kept])
    )
    assert all(name.startswith("C(zone)") for name in design.aliased)
    np.testing.assert_allclose(design.named_columns().T, whole[:, design.kept], atol=1e-9)
    np.testing.assert_allclose(whole @ design.undetermined, 0, atol=1e-8)
    moved = whole[:20].copy()
    moved[:, design.names.index("size")] += 1
    assert np.abs(moved @ design.undetermined).min() > 1e-3


def test_only_combinations_that_occur_count_towards_the_limit():
    make = np.arange(1_200) % 100
    data = {"make": make, "model": make * 3 + np.arange(1_200) // 100 % 3}
    assert len(design_of("C(make):C(model)", data).kept) == 300


def test_too_many_numeric_columns_are_refused_before_they_are_built():
    data = {"x": np.arange(2_600_000) % 1_000}
    tracemalloc.start()
    with pytest.raises(LimitError, match="too many for 2,600,000 rows"):
        design_of("bs(x, df=100) + cr(x, df=100)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6
