"""Tariffs saved in format 1 open whole in every release. Never rewrite the files in format_1/.

The oracle reads each file as plain JSON and prices a quote by the format's documented meaning.
"""

import json
import math
from bisect import bisect_right
from pathlib import Path

import pytest

import glmcred
from glmcred.tariff.storage import checksum

FILES = sorted((Path(__file__).parent / "format_1").glob("*.json"))
QUOTE = {"coverage": "Partial", "fuel": "Petrol", "area": "Suburb", "bm": 4, "year": 2023}
QUOTES = [
    QUOTE | {"driver_age": 22, "power": 95, "make": "Aldora", "model": "Alba"},
    QUOTE | {"driver_age": 50, "power": 900, "make": "Brenta", "model": "new", "area": "City"},
    QUOTE | {"driver_age": 41, "power": 61, "make": "new", "model": "Alba", "fuel": "Diesel"},
]
EXPRESSIONS = {"log(power)": lambda q: math.log(q["power"]), "0.01 * bm": lambda q: 0.01 * q["bm"]}


def value(expression, quote):
    return quote[expression] if expression in quote else EXPRESSIONS[expression](quote)


def level(factor, quote):
    found, edges = value(factor["expression"], quote), factor["edges"]
    if edges is not None:
        return factor["levels"][bisect_right(edges, found)]
    return factor["merged"].get(str(found), str(found))


def number(record, column, quote):
    x, basis = value(record["expression"], quote), record["basis"]
    if basis is None:
        return x
    breaks = basis["breaks"]
    x = min(max(x, breaks[0]), breaks[-1]) if basis["flat"] else x
    piece = bisect_right(breaks[1:-1], x)
    terms = enumerate(basis["coefficients"][column][piece])
    return sum(c * (x - breaks[piece]) ** power for power, c in terms)


def predictor(content, part, quote):
    if part is None:
        return 0.0
    factors, numbers = ({r["name"]: r for r in content[key]} for key in ("factors", "numbers"))
    total = part["intercept"] + sum(value(offset, quote) for offset in part["offsets"])
    for term in part["terms"]:
        key = tuple(level(factors[name], quote) for name in term["factors"])
        entries = list(zip(*term["levels"], strict=True)) or [()]
        if term["credibility"] and key not in entries:
            continue
        for column in term["columns"]:
            times = math.prod(number(numbers[name], at, quote) for name, at in column["numbers"])
            total += column["effects"][entries.index(key)] * times
    return total


def price(content, quote):
    eta, zeta, scale = (predictor(content, content[p], quote) for p in ("mean", "zero", "scale"))
    mean = eta if content["family"]["link"] == "identity" else math.exp(eta)
    if content["family"]["name"] == "hurdle_poisson":
        mean /= 1 - math.exp(-mean)
    return mean * math.exp(scale) / (1 + math.exp(zeta) if content["zero"] else 1)


def holds(new, old):
    """Whether every value of `old` is in its place in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_the_fixtures_are_there():
    assert [path.stem for path in FILES] == ["frequency", "gross", "hurdle", "slopes"]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_prices_and_contents_survive(path, tmp_path):
    content, tariff = json.loads(path.read_bytes()), glmcred.load(path)
    assert content["format_version"] == 1
    assert tariff.predict(QUOTES) == pytest.approx([price(content, q) for q in QUOTES], rel=1e-12)
    assert tariff.notes == content["notes"] + [s["description"] for s in content["adjustments"]]
    tariff.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_bytes())
    assert again["format_version"] == 3
    assert holds(
        again, {k: v for k, v in content.items() if k not in ("format_version", "checksum")}
    )
    assert (glmcred.load(tmp_path / "again.json").predict(QUOTES) == tariff.predict(QUOTES)).all()


def test_an_old_files_levels_are_shown_as_people_read_them(tmp_path):
    """Format 1 stored levels in alphabetical order."""
    text = (Path(__file__).parent / "format_1" / "frequency.json").read_text()
    content = json.loads(
        text.replace('"Comprehensive"', '"P10"')
        .replace('"Liability"', '"P2"')
        .replace('"Partial"', '"P3"')
    )
    body = {k: v for k, v in content.items() if k not in ("format", "format_version", "checksum")}
    (tmp_path / "old.json").write_text(json.dumps(content | {"checksum": checksum(body)}))
    tariff, quote = glmcred.load(tmp_path / "old.json"), QUOTES[0] | {"coverage": "P10"}
    assert tariff.table("coverage").index.tolist() == ["P2", "P3", "P10"]
    assert tariff.predict(quote) == pytest.approx([price(content, quote)], rel=1e-12)
