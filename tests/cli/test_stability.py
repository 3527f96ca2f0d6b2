"""Shapes, clusters and stability from flags and from a spec. The oracle is the Python call."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import glmcred

FORMULA = "claims ~ area + driver_age"
OPTIONS = {"family": "poisson", "exposure": "exposure", "cluster": "client", "shapes": "smooth"}


def test_flags_and_a_spec_give_what_python_gives(run, book):
    book = book.assign(client=book.index // 2, part=book.index % 3)
    book.to_csv("policies.csv", index=False)
    best = glmcred.search(FORMULA, book, **OPTIONS)
    flags = " ".join(f"--{key} {value}" for key, value in OPTIONS.items())
    shown = run(
        f"search policies.csv --formula '{FORMULA}' {flags} --stability part --out flags"
    ).out
    keys = "".join(f'{key} = "{value}"\n' for key, value in OPTIONS.items())
    Path("a.toml").write_text(
        f'data = "policies.csv"\n[models.a]\nformula = "{FORMULA}"\n{keys}'
        'search = true\nstability = "halves"\nheld_out = true\n'
    )
    run("fit a.toml --out spec")
    assert "Stability of the terms" in shown
    for folder, by in (("flags", "part"), ("spec", None)):
        assert_allclose(glmcred.load(f"{folder}/tariff.json").predict(book), best.predict(book))
        assert_allclose(pd.read_csv(f"{folder}/stability.csv").gap, best.stability(by).verdicts.gap)
        assert best.stability(by).description in Path(folder, "report.html").read_text("utf-8")
    assert "Each fifth of the rows, chosen by client" in Path("spec/report.html").read_text("utf-8")
