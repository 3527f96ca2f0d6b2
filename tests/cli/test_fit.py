"""`fit` and `compare`. The oracle is the Python call that the flags stand for."""

import inspect
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pytest

import glmcred
from glmcred.cli.app import make_app
from glmcred.cli.flags import keys_of
from glmcred.spec.sections import ModelSection
from glmcred.tariff.core import model_of
from tests.cli.harness import contents

pytestmark = pytest.mark.usefixtures("brief_reports")

FORMULA = "claims ~ area + fuel + (1 | make/model)"
MODEL = f"--formula '{FORMULA}' --family poisson --exposure exposure"
FIT = f"fit policies.csv {MODEL} --out out"
NO_CLAIMS = "claims,area\n1,A\n2,A\n0,A\n0,B\n0,B\n"


def prices(data, path="out/tariff.json"):
    return glmcred.load(path).predict(data)


def test_a_fit_of_one_factor_gives_the_observed_rates(run):
    Path("p.csv").write_text("claims,years,area\n1,4,A\n2,6,A\n3,2,B\n1,3,B\n")
    result = run("fit p.csv --formula 'claims ~ area' --family poisson --exposure years --out out")
    assert prices({"area": ["A", "B"]}) == pytest.approx([3 / 10, 4 / 5])
    assert re.search(r"^B +5 +0\.8000 +2\.6667 ", result.out, re.MULTILINE)
    assert sorted(contents("out")) == ["report.html", "tariff.json"]
    assert result.err == ""


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method laplace", {"method": "laplace"}),
        (
            "--variance moments --hierarchy stepwise",
            {"variance": "moments", "hierarchy": "stepwise"},
        ),
        ("--no-accelerate --tol 0.01", {"accelerate": False, "tol": 0.01}),
        ("--offset 'log(power)' --base first", {"offset": "log(power)", "base": "first"}),
        (
            "--constraint 'area[City] <= 1.05' --constraint 'fuel[Diesel] == 1.3'",
            {"constraints": ["area[City] <= 1.05", "fuel[Diesel] == 1.3"]},
        ),
        ("--prior 'area[City]=0.9,0.02'", {"priors": {"area[City]": (0.9, 0.02)}}),
        (
            "--merge 'area[City]=Town' --merge 'area[Rural] = Suburb'",
            {"merge": {"area": {"City": "Town", "Rural": "Suburb"}}},
        ),
        (
            "--pool area=800 --groups make:model=3",
            {"pool": {"area": 800}, "groups": {"make:model": 3}},
        ),
        ("--loss-ratio 0.5", {"loss_ratio": 0.5}),
    ],
)
def test_flags_are_the_python_options(run, policies, flags, options):
    run(f"{FIT} {flags}")
    fit = glmcred.fit(FORMULA, policies, family="poisson", exposure="exposure", **options)
    assert prices(policies) == pytest.approx(fit.predict(policies), rel=1e-12)
    assert glmcred.load("out/tariff.json")._model.options == model_of(fit.tariff).options


@pytest.mark.parametrize(("text", "cap"), [("3000", 3000.0), ("95%", "95%")])
def test_a_cap_is_an_amount_or_a_quantile(run, policies, text, cap):
    model = "--formula 'amount ~ area' --family gamma --exposure claims"
    run(f"fit policies.csv {model} --cap {text} --balance --out out")
    fit = glmcred.fit(
        "amount ~ area", policies, family="gamma", exposure="claims", cap=cap, balance=True
    )
    assert prices(policies) == pytest.approx(fit.predict(policies), rel=1e-12)


def test_priors_from_an_earlier_tariff(run, policies, saved):
    run(f"{FIT} --prior-tariff frequency.json --prior-sd 0.01 --prior 'area[City]=2,0.01'")
    priors = [(saved["frequency"], 0.01), {"area[City]": (2, 0.01)}]
    fit = glmcred.fit(FORMULA, policies, family="poisson", exposure="exposure", priors=priors)
    assert prices(policies) == pytest.approx(fit.predict(policies), rel=1e-12)
    assert "goes with prior_tariff" in run(f"{FIT} --prior-sd 0.1", 1).err


def test_a_model_has_the_keys_of_fit_and_its_flags_name_every_choice():
    options = inspect.signature(glmcred.fit, eval_str=True).parameters
    keys = {key.name: key for key in keys_of(ModelSection)}
    assert set(keys) == set(ModelSection.__struct_fields__)
    assert set(keys) ^ set(options) == {"data", "prior_tariff", "prior_sd"}
    for name in set(keys) & set(options):
        kinds = [options[name].annotation, *get_args(options[name].annotation)]
        choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
        assert [choice for choice in choices if choice not in keys[name].flag.help] == []


def test_every_python_option_has_a_flag():
    commands = make_app().commands
    renamed = {"source": "data"}

    def lacking(function, command):
        names = {renamed.get(name, name) for name in inspect.signature(function).parameters}
        return names - {parameter.name for parameter in commands[command].params}

    assert lacking(glmcred.fit, "fit") == set()
    assert lacking(glmcred.fit, "compare") == {"method"}
    assert lacking(glmcred.compare, "compare") == {"options"}
    for name, command in commands.items():
        if "data" in [parameter.name for parameter in command.params]:
            assert lacking(glmcred.read, name) == set()


@pytest.mark.parametrize(
    "flags",
    ["--merge area=Town", "--pool area", "--groups make=many", "--prior old.json", "--prior a=1"],
)
def test_a_malformed_flag_shows_its_form(run, flags):
    assert "Write it as" in run(f"{FIT} {flags}", 2).err


def test_flags_that_contradict_or_are_missing(run):
    assert "two different values" in run(f"{FIT} --pool area=1 --pool area=2", 2).err
    assert "--formula" in run("fit policies.csv", 2).err
    assert "family must be set in the spec" in run("fit study.toml --family gamma", 2).err


def test_a_formula_s_error_points_at_the_place(run, policies):
    _, formula, caret = run("fit policies.csv --formula 'claims ~ (area'", 1).err.splitlines()
    assert formula[caret.index("^")] == "("


def test_standard_input_with_reader_options(run):
    text = "Bestand\nclaims;years;Zone\n3;1.000;Süd\n1;500;Süd\n".encode("cp1252")
    model = "--formula 'claims ~ 1' --family poisson --exposure years"
    options = "--encoding windows-1252 --delimiter ';' --thousands . --header 2"
    run(f"fit - {model} {options} --out out", stdin=text)
    assert glmcred.load("out/tariff.json").base_rate == pytest.approx(4 / 1500)


def test_a_parquet_folder_goes_to_the_engine(run, policies):
    Path("parts").mkdir()
    for at in range(2):
        policies.iloc[at::2].to_parquet(f"parts/{at}.parquet")
    run(f"fit parts {MODEL} --out out")
    fit = glmcred.fit(FORMULA, policies, family="poisson", exposure="exposure")
    assert prices(policies) == pytest.approx(fit.predict(policies), rel=1e-5)
    assert "inside the input" in run(f"fit parts {MODEL} --out parts/out", 1).err


def test_no_convergence_is_loud_and_strict_writes_nothing(run):
    Path("p.csv").write_text(NO_CLAIMS)
    line = "fit p.csv --formula 'claims ~ area' --family poisson --out a/b"
    assert "area[B]" in run(f"{line} --strict", 1).err
    assert not Path("a").exists()
    result = run(line)
    assert re.fullmatch(r"WARNING: Not converged.*area\[B\].*\n", result.err)
    assert "no estimate" in result.out
    assert not glmcred.load("a/b/tariff.json").converged
    assert "did not converge" in run("predict a/b/tariff.json p.csv").err


def test_bad_rows_are_an_error_or_a_warning(run):
    Path("p.csv").write_text("claims,years\n1,2\n1,-1\n2,2\n")
    line = "fit p.csv --formula 'claims ~ 1' --family poisson --exposure years --out out"
    failed = run(line, 1)
    assert "line 3" in failed.err
    assert (len(failed.err.splitlines()), failed.out) == (1, "")
    assert re.fullmatch("warning: .*line 3.*\n", run(f"{line} --invalid drop --strict").err)
    assert glmcred.load("out/tariff.json").base_rate == pytest.approx(3 / 4)


def test_text_is_neither_markup_nor_escapes_nor_cut_short(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    levels = ["[bold]", "[/red]", ":smile:", "\x1b[2Jgone", "北京", "long " * 40 + "end"]
    levels += [f"level {at}" for at in range(60)]
    rows = "".join(
        f"{claims},{level},{age}\n" for level in levels for claims, age in [(1, 20), (2, 30)]
    )
    Path("p.csv").write_text(f"claims,area,x\n{rows}", encoding="utf-8")
    out = run("fit p.csv --formula 'claims ~ area + band(x, [25])' --family poisson").out
    assert "\x1b" not in out
    for text in [*levels, "band(x, [25])"]:
        assert text.replace("\x1b", "\\x1b") in out
    assert Path("glmcred-fit/tariff.json").exists()


def test_files_left_by_an_earlier_run_are_named(run, policies):
    run(FIT)
    run("export out/tariff.json --out out/tariff.sql")
    err = run(f"{FIT} --no-report").err
    assert all(word in err for word in ("earlier run", "report.html", "tariff.sql"))


def test_compare_is_the_python_call(run, policies):
    flags = "--methods pooled,iterative --folds 3 --fold-by client --seed 4 --loss 1.5"
    out = run(f"compare policies.csv {MODEL} {flags} --out out").out
    options = {"methods": ["pooled", "iterative"], "fold_by": "client", "seed": 4, "loss": 1.5}
    expected = glmcred.compare(
        FORMULA, policies, family="poisson", exposure="exposure", folds=3, **options
    )
    assert expected.conclusion in out
    assert Path("out/report.html").read_text() == repr(expected)
    shown = float(re.search(r"^pooled +([\d,.]+)", out, re.MULTILINE)[1].replace(",", ""))
    assert np.isclose(shown, expected.table.loc["pooled", "cv_deviance"], rtol=1e-3)


def test_compare_by_a_column_of_folds_beside_a_fit(run, policies):
    run(FIT)
    result = run(f"compare policies.csv {MODEL} --methods pooled,two_stage --folds year --out out")
    assert "3 given folds" in result.out
    assert "is now the comparison" in result.err
    assert "must be one of pooled" in run(f"compare policies.csv {MODEL} --methods ''", 1).err
