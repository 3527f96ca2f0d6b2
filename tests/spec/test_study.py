"""Running specs. The oracle is the Python calls that a spec stands for."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import glmcred
from glmcred.assessment import impact, minimum_bias, one_way, rate_adequacy
from tests.cli.harness import contents

pytestmark = pytest.mark.usefixtures("brief_reports")

HEAD = 'data = "policies.csv"\n[defaults]\nexposure = "exposure"\n'
FREQUENCY = '[models.frequency]\nformula = "claims ~ area + (1 | make)"\nfamily = "poisson"\n'
SEVERITY = '[models.severity]\nformula = "amount ~ 1"\nfamily = "gamma"\nexposure = "claims"\n'


@pytest.fixture
def spec(book, tmp_path):
    """Writes a spec beside the book, in a folder that is not the current one."""
    (tmp_path / "study").mkdir()
    book.to_csv(tmp_path / "study" / "policies.csv", index=False)
    return lambda *parts: (tmp_path / "study" / "motor.toml").write_text("".join(parts))


def test_format_1_means_what_it_always_did(run, book):
    data = book.head(1_500).assign(
        cost=lambda d: (d["amount"] / d["claims"]).fillna(0), expenses=lambda d: 30 + d["bm"]
    )
    Path("study/data").mkdir(parents=True)
    data.to_excel("study/data/policies.xlsx", sheet_name="Policies", index=False)
    shutil.copy(Path(__file__).parent / "format_1.toml", "study")
    old = glmcred.fit("claims ~ coverage", book, family="poisson", exposure="exposure").tariff
    old.save("study/last_year.json")
    run("fit study/format_1.toml")
    compared = run("compare study/format_1.toml").out

    shared = {"exposure": "exposure", "base": "first"}
    formula = "claims ~ area + fuel + coverage + (1 | make/model)"
    options = shared | {
        "family": "poisson",
        "offset": "0.05 * bm",
        "variance": "moments",
        "hierarchy": "stepwise",
        "accelerate": False,
        "tol": 1e-7,
        "constraints": ["fuel[Petrol] <= 0.8"],
        "priors": [(old, 0.1), {"area[Rural]": (0.7, 0.05)}],
        "merge": {"area": {"Suburb": "Town"}},
        "pool": {"fuel": 150},
        "groups": {"make:model": 8},
    }
    costs = {"family": "gamma", "weights": "claims", "base": "first", "cap": "99%", "balance": True}
    tweedie = {"family": "tweedie", "power": 1.5, "loss_ratio": 0.7}
    fits = {
        "frequency": glmcred.fit(formula, data, **options),
        "severity": glmcred.fit("cost ~ coverage", data, **costs),
        "tweedie": glmcred.fit("amount ~ area", data, **tweedie, **shared),
        "zero_adjusted": glmcred.fit(
            "amount ~ coverage", data, family="zaig", zero="~ area", **shared
        ),
        "simple": one_way("amount ~ area + fuel", data, exposure="exposure"),
        "bailey": minimum_bias("amount ~ area + fuel", data, method="chi_squared", **shared),
    }
    tariffs = {name: fit.tariff for name, fit in fits.items()}
    pure = (tariffs["frequency"] * tariffs["severity"]).with_groups("make:model", 4)
    tariffs["gross"] = pure.balanced_to(data).with_loadings(safety=0.05, expense=0.2)
    tariffs["filed"] = tariffs["bailey"].balanced_to(data, loss_ratio=0.65)
    out = Path("study/results")
    for name, tariff in tariffs.items():
        found = glmcred.load(out / name / "tariff.json").predict(data)
        assert found == pytest.approx(tariff.predict(data), rel=1e-7), name

    columns = {"premium": "premium", "expenses": "expenses", "mix": ["coverage", "fuel"]}
    adequacy = rate_adequacy(data, losses=tariffs["tweedie"], by="area", **columns)
    found = pd.read_csv(out / "by_area/rate_adequacy.csv", index_col=0)
    assert found.to_numpy() == pytest.approx(adequacy.to_numpy())
    change = impact(old, tariffs["frequency"], data, balance=True).segments(["area", "fuel"])
    found = pd.read_csv(out / "change/segments.csv", index_col=[0, 1])
    assert found.to_numpy() == pytest.approx(change.to_numpy())
    contest = {"methods": ["pooled", "iterative"], "folds": 2, "fold_by": "client", "time": "year"}
    assert glmcred.compare(formula, data, **contest, **options).conclusion in compared

    assert (out / "comparison/report.html").exists()
    assert sorted(contents(out / "frequency")) == ["report.html", "tariff.json"]
    assert sorted(contents(out / "gross")) == [
        "report.html",
        *(f"tariff.{x}" for x in ("csv", "json", "sql", "xlsx")),
    ]
    assert (out / "gross/tariff.sql").read_text() == glmcred.load(out / "gross/tariff.json").to_sql(
        "book", dialect="sqlite"
    )


def test_one_model_gives_the_same_file_as_its_flags(run, spec):
    spec(HEAD, FREQUENCY)
    run("fit study/motor.toml")
    model = "--formula 'claims ~ area + (1 | make)' --family poisson --exposure exposure"
    run(f"fit study/policies.csv {model} --out flags")
    assert contents("glmcred-motor") == contents("flags")


def test_out_overrides_the_spec(run, spec):
    spec('out = "own"\nreport = false\n', HEAD, FREQUENCY)
    run("fit study/motor.toml --out given")
    assert list(contents("given")) == ["tariff.json"]
    assert not Path("study/own").exists()


def test_a_failing_model_is_named_and_nothing_is_written(run, spec):
    spec(HEAD, FREQUENCY, SEVERITY.replace("~ 1", "~ aera"))
    assert run("fit study/motor.toml --out out", 1).err.startswith("error: severity: There is no")
    assert not Path("out").exists()


def test_a_warning_names_its_model(run, spec):
    spec(HEAD, FREQUENCY, "max_iter = 1\n", SEVERITY)
    assert run("fit study/motor.toml").err.startswith("WARNING: frequency: Not converged")
    assert "frequency: Not converged" in run("fit study/motor.toml --strict", 1).err


def test_a_formula_in_a_spec_runs_no_code(run, spec):
    spec(HEAD, """[models.a]\nformula = "claims ~ I(open('made', 'w').write('x'))"\n""")
    run("fit study/motor.toml", 1)
    assert not list(Path().rglob("made"))


def test_the_rivals_are_the_products_and_the_models_in_none(run, spec):
    tweedie = '[models.direct]\nformula = "amount ~ area"\nfamily = "tweedie"\npower = 1.5\n'
    product = 'models = ["frequency", "severity"]\n'
    parts = [HEAD, FREQUENCY, SEVERITY, tweedie, "[products.pure]\n", product]
    spec(*parts, "[products.gross]\n", product, "safety = 0.1\n[compare]\nfolds = 2")
    assert run("compare study/motor.toml").out.startswith("Comparison of direct, pure on")
    assert Path("glmcred-motor-compare/report.html").exists()
    spec(*parts, '[compare]\nmethods = ["pooled"]')
    assert "is for one model" in run("compare study/motor.toml", 1).err


def test_a_spec_without_models(run, spec):
    spec(HEAD)
    assert "nothing to fit" in run("fit study/motor.toml", 1).err
    assert "no model to compare" in run("compare study/motor.toml", 1).err


def test_a_name_that_is_both_a_tariff_and_a_column(run, spec):
    model = FREQUENCY.replace("frequency", "premium")
    spec(HEAD, model, '[impact.change]\ncurrent = "premium"\nproposed = "premium"')
    assert "both a tariff here and a column" in run("fit study/motor.toml", 1).err
