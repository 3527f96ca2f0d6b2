"""Tariffs and quotes that are awkward to export. `predict` is the reference for every export."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from msgspec.structs import replace

import glmcred
from glmcred.errors import GlmcredWarning
from glmcred.tariff.core import model_of

AWKWARD = [
    *("=1+1", "O'Brien", "001", "1", "01", "206", "2.5", "-3", "a*", "a?", "ab", "AB", "~", "a~*"),
    *('say "hi"', "back\\slash\\", "two  spaces", "two spaces", "Citroën", "宝马", "@home", "+x"),
    *("'quoted", "%", "${x}", "<r>a</r>", "x'); DROP TABLE quotes; --", "NA", "2E3", "a,b\nc"),
]
CORE = (
    "claims ~ cover + zone + garaged + fuel * band(age, [25, 40.5, 60]) + log(power)"
    " + bs(bonus, df=5) + offset(log(discount)) + (1 | make/model)"
)
MODELS = {
    "core": (CORE, {"family": "poisson"}),
    "slopes": (
        "score ~ fuel * cr(age, df=4) + poly(bonus, 2) + center(power):garaged + C(age // 20)"
        " + I(power > 100) + (1 + bonus | make)",
        {"family": "gaussian", "exposure": None},
    ),
    "logit": (
        'I(claims > 0) ~ fuel + `a "b" c` + (1 | make)',
        {"family": "binomial", "exposure": None},
    ),
    "zip": (
        "claims ~ fuel + log(power) + (1 | make)",
        {"family": "zip", "zero": "~ garaged + age"},
    ),
    "hurdle": ("claims ~ fuel + age + (1 | make)", {"family": "hurdle_poisson", "zero": "~ fuel"}),
    "flat": ("claims ~ 1", {"family": "poisson"}),
}
EXPRESSIONS = [
    *(
        "age / 7",
        "-age // 7",
        "-age % 7",
        "age % -7",
        "bonus // 0.1",
        "bonus % 0.1",
        "age // bonus",
    ),
    *("round(age / 2)", "round(-age / 2)", "ceil(-bonus)", "floor(-bonus)", "sign(age - 40)"),
    *("-bonus ** 2", "(age - 40) ** 3", "2 ** -bonus", "(age - 40) ** (age % 2)", "bonus ** 0.5"),
    *("log(age - 30)", "sqrt(age - 30)", "1 / (age - 40)", "log1p(bonus)", "expm1(bonus)"),
    *("floor(log10(power))", "floor(log2(power))", "abs(sin(age)) + cos(age) * tanh(bonus)"),
    *("minimum(age, gap)", "maximum(gap, 2)", "where(age > 40, gap, 1)", "where(gap, 1, 2)"),
    *(
        "(age > 40) & (gap > 2)",
        "(age > 40) | (gap > 2)",
        "~(gap == 2)",
        "(age > 30) / (1 + garaged)",
    ),
    *("zone in [1, 2.5]", 'cover == "O\'Brien"', "cover != 'ab'", "cover in ['001', 206]"),
]


@cache
def portfolio():
    rng, rows = np.random.default_rng(6), 3000
    data = pd.DataFrame(
        {
            "cover": rng.choice(AWKWARD, rows),
            "zone": pd.Categorical(rng.choice([0, 0.00001, 0.5, 1, 2.5, 206, 12345678], rows)),
            "garaged": rng.random(rows) < 0.5,
            "fuel": rng.choice(["diesel", "petrol", "gas"], rows),
            "age": rng.integers(18, 80, rows),
            "power": rng.choice([8, 64, 100, 125, 1000], rows),
            "bonus": rng.integers(5, 21, rows) / 10,
            "discount": rng.choice([0.8, 1.0], rows),
            "make": rng.choice(AWKWARD[:8], rows),
            "model": rng.choice(AWKWARD[:12], rows),
            'a "b" c': rng.choice(["x", "y"], rows),
            "exposure": rng.uniform(0.5, 1, rows),
        }
    )
    effect = sum(
        rng.normal(0, 0.4, 100)[data.groupby(by).ngroup()] for by in (["make"], ["make", "model"])
    )
    data["claims"] = rng.poisson(1.5 * data.exposure * np.exp(effect)) * (rng.random(rows) < 0.7)
    data["score"] = 50 + effect * (1 + data.bonus) + rng.normal(size=rows)
    return data


@cache
def tariff(name):
    if name == "grouped":
        return _merged(tariff("core").with_groups("make:model", 4))
    if name == "product":
        data = portfolio().query("claims > 0").assign(amount=lambda d: d.claims * d.score)
        size = glmcred.fit(
            "amount ~ zone + band(age, [30])", data, family="gamma", exposure="claims"
        )
        return (tariff("hurdle") * size.tariff).with_loadings(expense=0.2)
    if name.startswith("hurdle_"):
        return _hurdle(name)
    formula, options = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmcredWarning)
        return glmcred.fit(formula, portfolio(), **{"exposure": "exposure"} | options).tariff


NAMES = [*MODELS, "grouped", "product"]
HURDLES = {
    "hurdle_negative_binomial": {"theta": 0.7},
    "hurdle_poisson_inverse_gaussian": {"sigma": 0.6},
    "hurdle_generalised_poisson": {"dispersion": 1.8},
    "hurdle_delaporte": {"theta": 0.7, "poisson_share": 0.3},
}


def _hurdle(name):
    """The Poisson hurdle under another law, with means from 1e-9 up, where digits are lost."""
    model = tariff("hurdle")._model
    terms = [
        replace(t, columns=[replace(t.columns[0], effects=[-0.3])]) if t.name == "age" else t
        for t in model.mean.terms
    ]
    family = replace(model.family, name=name, parameters=HURDLES[name])
    mean = replace(model.mean, intercept=7.0, terms=terms)
    return glmcred.Tariff(replace(model, family=family, mean=mean))


def _merged(source):
    model = model_of(source)
    maps = {"fuel": {"lpg": "gas", "7": "diesel"}, "model": {"old": "206"}}
    factors = [replace(f, merged=maps.get(f.name, {})) for f in model.factors]
    return glmcred.Tariff(replace(model, factors=factors))


def offset_tariff(expression):
    """A tariff whose rate is the expression."""
    model = tariff("slopes")._model
    mean = replace(model.mean, intercept=0.0, terms=[], offsets=[expression])
    return glmcred.Tariff(
        replace(model, mean=mean, factors=[], numbers=[], aliasing=[], profiles=[])
    )


@cache
def quotes():
    """Rows of the portfolio, most with one value changed to a new, respelt or missing one."""
    changes = {
        "cover": [
            *AWKWARD,
            "Ab",
            "a",
            "*",
            "0001",
            "206.0",
            " ab ",
            "+1",
            "2.50",
            "Citroe\u0308n",
            None,
            "",
        ],
        "model": ["new", "206.00", "o'brien", "*", "old", " ", None],
        "make": ["new", "=1+2", None],
        "fuel": ["lpg", "7.0", "Diesel", None],
        "zone": [0.00001, 12345678, 0, 3, None],
        "age": [25, 24, 60, 40, 10, 99, None],
        "bonus": [0.1, 0.5, 1.0, 2.0, 3.5, None],
        "power": [0, -1, None],
        "discount": [0, None],
    }
    pairs = [(name, value) for name, values in changes.items() for value in values]
    data = (
        portfolio().head(len(pairs) + 15).astype({"zone": float, "age": "Int64", "power": "Int64"})
    )
    for row, (name, value) in enumerate(pairs):
        data.loc[row, name] = value
    gap = pd.array([None, 0, 2, 50] * len(data), dtype="Int64")[: len(data)]
    return data.assign(id=range(len(data)), gap=gap)


def predicted(source, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmcredWarning)
        return source.predict(data, unseen="nan", missing="nan")


def assert_same(found, expected):
    """Within 1e-9, with no price in exactly the same rows."""
    assert np.isfinite(expected).sum() > len(expected) / 3
    np.testing.assert_allclose(np.array(found, dtype=float), expected, rtol=1e-9, atol=1e-14)


@cache
def french(folder):
    """A tariff on fr_motor, and its rows as quotes with some new models, makes and communes."""
    codes = dict.fromkeys(["model", "department", "commune"], str)
    data = pd.read_csv(folder / "fr_motor.csv.gz", dtype=codes).dropna(ignore_index=True)
    formula = (
        "claims ~ coverage + fuel + band(driver_age, [25, 35, 50, 70]) + bs(bonus, df=3)"
        " + log1p(power) + (1 | make/model) + (1 | department/commune)"
    )
    source = glmcred.fit(formula, data, family="poisson", exposure="exposure").tariff
    for name, step in {"model": 5, "make": 11, "commune": 7}.items():
        data.loc[::step, name] = "unseen"
    return source, data.assign(id=range(len(data)))
