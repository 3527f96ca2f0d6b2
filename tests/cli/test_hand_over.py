"""From a tariff with curves to a rating engine, at the command line and in a spec."""

import subprocess
import sys

import pandas as pd
import pytest

import glmcred
from glmcred import Tariff
from tests.tariff.books import BOOK, frequency, same

SPEC = """
format = 3
[data]
path = "book.csv"
[imports.risk]
path = "risk.json"
[products.filed]
models = ["risk"]
steps = [
    { do = "averaged_over", column = "fuel" },
    { do = "simplified", levels = 12, bands = { driver_age = [25, 60] } },
    { do = "with_renewal_cap", current = "now", up_amount = 5, off_balance = false },
    { do = "tabulated" },
]
[export]
formats = ["tables", "tables.xlsx", "pmml", "sql"]
models = ["filed"]
dialect = "plain"
effective = 2027-01-01
"""


@pytest.fixture
def run(tmp_path):
    BOOK.assign(now=300).to_csv(tmp_path / "book.csv", index=False)
    frequency("area + fuel + bs(driver_age, df=4)").tariff.scaled(600).save(tmp_path / "risk.json")

    def command(line):
        words = [word.replace("./", f"{tmp_path}/") for word in line.split()]
        done = subprocess.run(
            [sys.executable, "-m", "glmcred", *words], capture_output=True, text=True
        )
        return done.returncode, " ".join((done.stdout + done.stderr).split())

    return command


def test_the_command_line(run, tmp_path):
    code, said = run("export ./risk.json --format tables --out ./tables")
    assert code and "--tabulate" in said and not (tmp_path / "tables").exists()
    steps = "--average-over fuel --current now --up-amount 5 --ceiling --tabulate 0.005"
    assert run(f"adjust ./risk.json ./book.csv {steps} --out ./flat.json")[0] == 0
    flat, book = glmcred.load(tmp_path / "flat.json"), pd.read_csv(tmp_path / "book.csv")
    assert flat.predict(book).max() == 305 and "fuel" not in flat.inputs.index
    for out in ("tables", "tables", "t.xlsx"):
        code, said = run(f"export ./flat.json --format tables --out ./{out} --effective 2027-01-01")
        assert code == 0, said
        same(Tariff.from_file(tmp_path / out).predict(book), flat.predict(book))
    assert "`area`" in run("export ./flat.json --dialect plain --quote `")[1]


def test_a_spec(run, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    code, said = run("fit ./spec.toml --out ./out")
    assert code == 0, said
    folder, book = tmp_path / "out" / "filed", pd.read_csv(tmp_path / "book.csv")
    filed = glmcred.load(folder / "tariff.json")
    assert filed.table("driver_age").index.tolist() == ["<25", "[25, 60)", ">=60"]
    for name in ("tariff.tables", "tariff.tables.xlsx"):
        same(Tariff.from_file(folder / name).predict(book), filed.predict(book))
    assert (folder / "tariff.sql").read_text() == filed.to_sql(dialect="plain")
