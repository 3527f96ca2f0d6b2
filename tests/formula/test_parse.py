import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import glmcred
from glmcred.errors import DataError, FormulaError, GlmcredError, GlmcredWarning, LimitError
from glmcred.formula.parse import parse_formula
from glmcred.formula.reader import full_expansion, plain_expansion


def tiers(formula):
    parsed = parse_formula(formula)
    return [[parsed.random[at].name for at in chain] for chain in parsed.chains]


def test_hierarchies_follow_lme4s_expansion():
    assert tiers("y ~ (1 | a/b/c) + x + (1 | d)") == [["a", "a:b", "a:b:c"], ["d"]]
    assert tiers("y ~ (1 | a:b) + (1 | a)") == [["a", "a:b"]]
    assert tiers("y ~ (1 | `my make`/class)") == [["my make", "my make:class"]]


def test_plain_formulas_expand_as_formulaic_expands_them():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(600):
        names = rng.choice(["1", *(f"v{at}" for at in range(5))], 6)
        operators = rng.choice([*"++++:/*-"], rng.integers(6))
        skeleton = names[0] + "".join(map(" {} {}".format, operators, names[1:]))
        if (plain := plain_expansion(skeleton)) is not None:
            assert plain == full_expansion(skeleton), skeleton
            compared += 1
    assert compared > 200


def test_two_terms_of_one_group_are_the_double_bar():
    for formula in ("y ~ (1 | g) + (0 + x | g)", "y ~ (x || g)"):
        (spec,) = parse_formula(formula).random
        assert (spec.intercept, len(spec.slopes), spec.correlated) == (True, 1, False)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('pathlib').Path({path!r}).touch()",
        "I(open({path!r}, 'w'))",
        "np.save({path!r}, x)",
        "I(x.to_csv({path!r}))",
        "C(x, open({path!r}, 'w'))",
        "band(x, [open({path!r}, 'w')])",
        "bs(x, df=open({path!r}, 'w'))",
        "(1 | eval('open({path!r})'))",
        "I([open({path!r}, 'w') for _ in [1]])",
        "I((lambda: open({path!r}, 'w'))())",
        "I(x.__class__)",
        "x[0]",
    ],
)
def test_nothing_outside_the_whitelist_runs(term, tmp_path):
    path = tmp_path / "mark.npy"
    # The data would be an error of its own, so this also shows that the check comes first.
    with pytest.raises(FormulaError):
        glmcred.fit(f"y ~ {term.format(path=str(path))}", tmp_path / "absent.csv")
    assert not path.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("claims", "response, one tilde"),
        ("claims ~ bm +", "term is missing"),
        ("claims ~ driver age", "backticks"),
        ("claims ~ I(age ≥ 25)", "word processor"),
        ("claims ~ I(start > 2021-01-01)", "date in quotes"),
        ("claims ~ (bm", "never closed"),
        ("claims ~ bm + 1 | make", "brackets of its own"),
        ("claims ~ bm:(1 | make)", "cannot interact"),
        ("claims ~ 2:bm", "inside I"),
        ("claims ~ lgo(bm)", "Did you mean 'log'"),
        ("claims ~ band(bm, [5, 2])", "must rise"),
        ("claims ~ C(area, Treatment('Twon'))", "Did you mean 'Town'"),
        ("claims ~ (1 + fuel | make)", "random slope is one number"),
        ("claims + amount ~ bm", "response is one column"),
    ],
)
def test_errors_name_the_cause(formula, message, book):
    with pytest.raises(FormulaError, match=message):
        glmcred.fit(formula, book, family="poisson")


def test_a_misspelt_column_gets_the_nearest_name(book):
    with pytest.raises(DataError, match="Did you mean 'driver_age'"):
        glmcred.fit("claims ~ log(drivers_age)", book, family="poisson")


@pytest.mark.parametrize(
    "terms",
    [
        " + ".join(["x"] * 4_000),
        "log(" * 30 + "x" + ")" * 30,
        "*".join(f"x{i}" for i in range(40)),
        "(" + "+".join(f"x{i}" for i in range(60)) + ")**9",
        "I(" + "-" * 3_000 + "x)",
    ],
)
def test_limits(terms):
    with pytest.raises((LimitError, FormulaError)):
        parse_formula(f"y ~ {terms}")


def test_a_factor_of_50_000_levels_is_told_to_be_random():
    data = pd.DataFrame({"y": np.arange(50_000) % 3, "code": [f"c{i}" for i in range(50_000)]})
    with pytest.raises(LimitError, match=r"make it a random term: \(1 \| code\)"):
        glmcred.fit("y ~ code", data, family="poisson")


def test_awkward_column_names(book):
    names = {"bm": "class", "power": "Power (kW)", "area": "地区", "driver_age": "Driver.Age"}
    plain = glmcred.fit(
        "claims ~ C(bm > 4) + log(power) + area + driver_age", book, family="poisson"
    )
    formula = "CLAIMS ~ C(class > 4) + log(`power (kw)`) + 地区 + Driver.Age"
    renamed = book.rename(columns=names)
    fit = glmcred.fit(formula, renamed, family="poisson")
    np.testing.assert_allclose(fit.predict(renamed), plain.predict(book), rtol=1e-12)


def test_equal_volume_bands_and_flat_splines(book):
    fit = glmcred.fit(
        "claims ~ band(power, 4) + bs(driver_age, df=4)",
        book,
        family="poisson",
        exposure="exposure",
    )
    share = fit.levels("band(power, 4)").volume / book.exposure.sum()
    largest_tie = book.groupby("power").exposure.sum().max() / book.exposure.sum()
    np.testing.assert_allclose(share, 0.25, atol=largest_tie)
    ages = [0, book.driver_age.min(), book.driver_age.max(), 150]
    rates = fit.predict({"power": 80, "driver_age": ages})
    assert rates[0] == rates[1] != rates[2] == rates[3]


_ATOMS = ["x", "g", "h", "y", "1", "0", "2", "`x`", "'a'", "[1, 2]", "1e308", "None", "True"]
_CALLS = ["C", "I", "Q", "band", "bs", "cr", "cc", "poly", "log", "offset", "center", "where", ""]
_GLUE = ["+", "-", "*", ":", "/", "**", "|", "||", ",", ", df=", ">", "==", " in ", "~", "%", ""]
_FORMULAS = st.recursive(
    st.sampled_from(_ATOMS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(_CALLS), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from(_GLUE), inner)
    ),
    max_leaves=6,
)
_RNG = np.random.default_rng(0)
_SMALL = pd.DataFrame(
    {"y": _RNG.poisson(2, 40), "x": _RNG.normal(size=40), "g": [*"ab"] * 20, "h": [*"pqrst"] * 8}
)


@settings(max_examples=1_500, derandomize=True, deadline=None, database=None)
@given(_FORMULAS | st.text(max_size=12))
def test_any_formula_gives_finite_prices_or_one_of_our_errors(terms):
    with warnings.catch_warnings(), contextlib.suppress(GlmcredError):
        warnings.simplefilter("ignore", GlmcredWarning)
        fit = glmcred.fit(f"y ~ {terms}", _SMALL, family="poisson")
        assert np.isfinite(fit.predict(_SMALL)).all()
