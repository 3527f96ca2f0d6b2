"""Tariffs saved in format 3 open whole in every release. Never rewrite the files in format_3/.

The oracle is that of format 2, which reads the file as plain JSON, with the limits on top.
"""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import glmcred
from tests.tariff.test_format_1 import holds
from tests.tariff.test_format_2 import QUOTES, price_or_nan

FILE = Path(__file__).parent / "format_3" / "chosen.json"


def with_defaults(content):
    for term in content["mean"]["terms"]:
        term.setdefault("credibility", None)
    for peril in content["perils"]:
        with_defaults(peril["model"])
    return content


def is_allowed(limit, quote):
    value = quote[limit["column"]]
    return value in limit["levels"] if limit["levels"] else limit["low"] <= value <= limit["high"]


def test_prices_and_contents_survive(tmp_path):
    content, tariff = with_defaults(json.loads(FILE.read_bytes())), glmcred.load(FILE)
    wanted = [
        price_or_nan(content, quote)
        if all(is_allowed(limit, quote) for limit in content["limits"])
        else math.nan
        for quote in QUOTES
    ]
    assert sum(map(math.isnan, wanted)) == 2
    prices = tariff.predict(QUOTES, unseen="nan", missing="nan")
    assert prices == pytest.approx(wanted, rel=1e-12, nan_ok=True)
    assert (tariff.basis.costs_at, tariff.basis.perils) == ("2026-07-01", ["liability", "glass"])
    steps = tariff.steps(QUOTES[0])
    assert len(steps) == 11 and "Thin data" in steps["reason"].tolist()
    tariff.save(tmp_path / "again.json")
    saved = json.loads(FILE.read_bytes())
    del saved["checksum"], saved["format_version"]
    assert holds(json.loads((tmp_path / "again.json").read_bytes()), saved)


@pytest.mark.parametrize("name", ["handed_over.json", "handed_over"])
def test_the_later_steps_and_the_rating_tables_survive(name):
    """200 × 1.02^age × a table by sex, averaged over 3 women and 5 men, and then capped."""
    path = FILE.with_name(name)
    tariff = glmcred.Tariff.from_file(path) if path.is_dir() else glmcred.load(path)
    curve = 200 * 1.02 ** np.arange(20, 24)
    women, men = curve * [1, 1, 1.1, 1.1], curve * [1.5, 1.5, 1.2, 1.2]
    mean = (3 * women + 5 * men) / 8
    new = (mean * (women[:3].sum() + men[3] + men.sum()) / (2 * mean.sum())).round(2)
    quotes = {"age": [20, 21, 22, 23] * 2, "now": [0] * 4 + [100, 200, 1000, 0]}
    assert tariff.predict(quotes) == pytest.approx([*new, 150, 260, *new[2:]], rel=1e-12)
