"""Tariffs saved in format 2 open whole in every release. Never rewrite the files in format_2/.

The oracle reads each file as plain JSON and prices a quote by the format's documented meaning.
"""

import json
import math
import re
from bisect import bisect_right
from itertools import pairwise
from pathlib import Path

import pytest

import glmcred
from tests.tariff.test_format_1 import holds

FILES = sorted((Path(__file__).parent / "format_2").glob("*.json"))
QUOTE = {"coverage": "Partial", "fuel": "Petrol", "area": "Suburb", "bm": 4, "make": "Aldora"}
QUOTE |= {"model": "Alba", "postcode": "D01-002", "driver_age": 41, "power": 95, "kw": 190}
CHANGES = [
    {"driver_age": 22, "fuel": "Electric"},
    {"driver_age": 77.5, "power": 210, "kw": 420, "premium": 1000},
    {"make": "new", "postcode": "new", "coverage": "Full", "premium": 4000.01},
    {"model": "new", "area": "Rural", "power": 30, "kw": 60, "premium": 1400},
    {"coverage": "Full", "area": "Rural", "power": 12, "kw": 25, "driver_age": 55},
    {"area": None, "bm": None},
]
QUOTES = [QUOTE | {"premium": 0} | change for change in CHANGES]


class NoPriceError(Exception):
    pass


def value(expression, quote):
    if found := re.fullmatch(r"is_missing\((\w+)\)", expression):
        return quote[found[1]] is None
    if found := re.fullmatch(r"where\(is_missing\(bm\), (.*), bm\)", expression):
        return float(found[1]) if quote["bm"] is None else quote["bm"]
    if expression == "coverage == 'Partial'":
        return quote["coverage"] == "Partial"
    if expression == "log(power)":
        return math.log(quote["power"])
    if quote[expression] is None:
        raise NoPriceError
    return quote[expression]


def level(factor, quote):
    if factor["missing"] and value(factor["missing"], quote):
        return "(missing)"
    found, edges = value(factor["expression"], quote), factor["edges"]
    if edges is not None:
        inner = [f"[{low:g}, {high:g})" for low, high in pairwise(edges)]
        found = [f"<{edges[0]:g}", *inner, f">={edges[-1]:g}"][bisect_right(edges, found)]
    return factor["merged"].get(str(found), str(found))


def number(record, column, quote):
    x, basis = value(record["expression"], quote), record["basis"]
    if basis is None:
        return x
    breaks = basis["breaks"]
    x = min(max(x, breaks[0]), breaks[-1]) if basis["flat"] else x
    piece = bisect_right(breaks[1:-1], x)
    return sum(
        c * (x - breaks[piece]) ** k for k, c in enumerate(basis["coefficients"][column][piece])
    )


def predictor(content, part, quote):
    factors, numbers = ({r["name"]: r for r in content[key]} for key in ("factors", "numbers"))
    total = part["intercept"]
    for term in part["terms"]:
        key = tuple(level(factors[name], quote) for name in term["factors"])
        entries = list(zip(*term["levels"], strict=True)) or [()]
        for column in term["columns"]:
            new = term["credibility"] and key not in entries
            effect = column["absent"] if new else column["effects"][entries.index(key)]
            total += effect * math.prod(
                number(numbers[n], at, quote) for n, at in column["numbers"]
            )
    return total


def price(content, quote):
    if any(
        abs(predictor(content, a["shift"], quote)) > a["tolerance"] for a in content["aliasing"]
    ):
        raise NoPriceError
    rate = math.exp(predictor(content, content["mean"], quote))
    if content["perils"]:
        covered = [p for p in content["perils"] if not p["cover"] or value(p["cover"], quote)]
        rate *= sum(price(peril["model"], quote) for peril in covered)
    if not (rules := content["premium"]):
        return rate
    unit, cap, current = rules["rounding"], content["renewal"], quote["premium"]
    premium = (rate + rules["fixed"]) / (1 - rules["commission"] - rules["tax"])
    for factor in (1, cap["off_balance"] if current else 1):
        premium = min(max(premium * factor, rules["minimum"]), rules["maximum"])
    units = math.floor(premium / unit + 0.5 + 1e-6)
    if current:
        units = max(units, math.ceil(current * (1 - cap["down"]) / unit - 1e-6))
        units = min(units, math.floor(current * (1 + cap["up"]) / unit + 1e-6))
    return units * unit


def price_or_nan(content, quote):
    try:
        return price(content, quote)
    except NoPriceError:
        return math.nan


def test_the_fixtures_are_there():
    assert [path.stem for path in FILES] == ["aliased", "edited", "filed", "new_levels", "smooth"]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_prices_and_contents_survive(path, tmp_path):
    content, tariff = json.loads(path.read_bytes()), glmcred.load(path)
    assert content.pop("format_version") == 2
    wanted = [price_or_nan(content, quote) for quote in QUOTES]
    assert sum(map(math.isnan, wanted)) <= 1
    prices = tariff.predict(QUOTES, unseen="nan", missing="nan")
    assert prices == pytest.approx(wanted, rel=1e-12, nan_ok=True)
    assert tariff.steps(QUOTES[:4]).total.iloc[-1] == pytest.approx(sum(wanted[:4]))
    assert all(len(table) for table in (tariff.tables | tariff.curves).values())
    tariff.save(tmp_path / "again.json")
    del content["checksum"]
    assert holds(json.loads((tmp_path / "again.json").read_bytes()), content)


def test_an_older_tariff_knows_its_basis_and_takes_new_edits():
    old = glmcred.load(Path(__file__).parent / "format_2" / "edited.json")
    assert old.basis.margins == {"rate change": 1.03, "loading": 1.2}
    quotes = [QUOTE | {"driver_age": age} for age in (22, 27, 75, old.typical_policy["driver_age"])]
    before, after = old.predict(quotes), old.edited({"driver_age[20-29]": 1.3}).predict(quotes)
    assert after == pytest.approx([1.3 * before[3], 1.3 * before[3], *before[2:]], rel=1e-12)
    with pytest.raises(glmcred.errors.ModelError, match="'edit' cannot be replayed"):
        glmcred.Tariff.from_tables(1, {}).with_steps_of(old)
