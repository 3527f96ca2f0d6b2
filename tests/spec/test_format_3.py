"""A whole review by one spec of format 3. The oracle is the Python calls that it stands for."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import glmcred


@pytest.mark.filterwarnings("ignore::glmcred.errors.GlmcredWarning")
def test_format_3_means_what_it_always_did(run):
    changes = {"2022-04-01": 0.06}
    simulation = glmcred.simulate(12_000, seed=1, years=6)
    raw = simulation.extracts(faults=0, reporting=0.1, settlement=0.5, rate_changes=changes)
    raw.to_csv()
    shutil.copy(Path(__file__).with_name("format_3.toml"), "study.toml")
    run("fit study.toml")

    book = glmcred.prepare(
        "policies.csv", "claims.csv", **raw.options, since="2020-01-01", period="year",
        development="estimate", ladder={"average": "simple"},
    )  # fmt: skip
    need = glmcred.ratemaking.indicate(
        book, effective="2025-07-01", rate_changes=changes, fixed=0.07, variable=0.18, profit=0.05,
        handling=0.03, trend=0.04, large=30_000, unmatched=False, years=[2022, 2023, 2024],
        written_for=6, standard=3000, complement=0.02,
    )  # fmt: skip
    frequency = glmcred.fit(
        "claims ~ coverage + fuel + area + s(driver_age, shape='smooth') + (1 | make)",
        book.policies, family="poisson", exposure="exposure", cluster="policy",
    )  # fmt: skip
    severity = glmcred.fit("amount ~ coverage", book.claims, family="gamma")
    tables = (
        (frequency.tariff * severity.tariff)
        .as_peril("damage")
        .edited({"area[City]": 1.25})
        .reshaped("driver_age[70+]", "flat")
        .with_merged("area", ["Rural", "Suburb"])
        .averaged_over("fuel", book.policies)
        .with_limits({"driver_age": (17, 99)})
        .tabulated(book.policies, tolerance=0.01)
    )
    filed = need.applied_to(tables.with_premium(fixed=20, rounding=0.01)).with_renewal_cap(
        "renewals.csv", current="current", down=0.2, up_amount=100, off_balance=False
    )

    expected = filed.predict("renewals.csv")
    assert_allclose(glmcred.load("out/filed/tariff.json").predict("renewals.csv"), expected)
    handed_over = glmcred.Tariff.from_file(next(Path("out/filed").glob("*tables")))
    assert_allclose(handed_over.predict("renewals.csv"), expected)
    page = Path("out/sign_off/report.html").read_text("utf-8")
    assert "Traffic is denser in cities." in page
    # The cap's column stands for today's prices, since the section names none.
    assert f"from {glmcred.read('renewals.csv').to_pandas().current.sum():,.0f} to" in page
