import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from glmcred.errors import ModelError
from glmcred.portfolio.simulation import simulate
from tests.conftest import ROOT


@pytest.fixture(scope="module")
def book():
    return simulate(100_000, seed=1, makes=100, models=2_000, sd={"client": 0.3})


@pytest.mark.parametrize("part", ["", "severity_"])
def test_the_truth_is_the_product_of_its_tables(book, part):
    bands = book.relativities["driver_age"].index
    edges = [0, 25, 35, 50, 70, 200]
    data = book.data.assign(
        driver_age=pd.cut(book.data.driver_age, edges, right=False, labels=bands)
    )
    slopes = getattr(book, part + "slopes")
    product = data.power ** slopes["log(power)"] * np.exp(slopes.get("bm", 0) * data.bm)
    for term, table in getattr(book, part + "relativities").items():
        product *= data.join(table, on=term.split(":"))["relativity"]
    base = (book.severity if part else book.frequency) / product
    np.testing.assert_allclose(base, base[0], rtol=1e-12)


def test_claims_follow_the_truth_by_statsmodels_glm(book):
    data, claimed = book.data, book.data.claims > 0
    counts = sm.GLM(
        data.claims,
        sm.add_constant(np.log(book.frequency)),
        sm.families.Poisson(),
        exposure=data.exposure,
    ).fit()
    sizes = sm.GLM(
        (data.amount / data.claims)[claimed],
        sm.add_constant(np.log(book.severity[claimed] / 2_000)),
        sm.families.Gamma(sm.families.links.Log()),
        var_weights=data.claims[claimed],
    ).fit()
    assert (np.abs(counts.params - [0, 1]) < 3 * counts.bse).all()
    assert (np.abs(sizes.params - [np.log(2_000), 1]) < 3 * sizes.bse).all()
    assert np.average(book.frequency, weights=data.exposure) == pytest.approx(0.15)


def test_relativities_have_the_stated_spread(book):
    for term, sd in book.sd.items():
        logs = np.log(book.relativities[term])
        assert logs.std() == pytest.approx(sd, abs=3 * sd / np.sqrt(2 * len(logs)))
    assert book.formula.endswith("(1 | district/postcode) + (1 | client)")


def test_the_book_is_realistic(book):
    data = book.data
    assert ((data.amount > 0) == (data.claims > 0)).all()
    assert 0 < data.exposure.min() < 0.1 and data.exposure.max() == 1
    assert data.make.value_counts().max() > 20 * data.make.value_counts().min()
    assert (
        data.groupby(["make", "model"], observed=True).power.transform("mean").corr(data.power)
        > 0.8
    )
    assert data.amount.max() > 20 * data.amount[data.amount > 0].mean()
    assert not data.duplicated(["client", "year"]).any()
    assert book.relativities["make:model"].index.is_unique
    assert data.model.nunique() < 2_000 / 2


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_model_effects_can_follow_power(correlation):
    book = simulate(50_000, makes=1, models=500, power_correlation=correlation)
    power = book.data.groupby("model", observed=True).power.mean()
    effect = book.relativities["make:model"].droplevel("make")[list(power.index)]
    assert np.corrcoef(np.log(power), np.log(effect))[0, 1] == pytest.approx(correlation, abs=0.13)


def test_the_seed_decides():
    assert simulate(50, seed=3).data.equals(simulate(50, seed=3).data)
    assert not simulate(50, seed=3).data.equals(simulate(50, seed=4).data)
    assert len(simulate(1).data) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policies": 0}, "policies is 0"),
        ({"makes": 50, "models": 10}, "one for each make"),
        ({"sd": {"model": 0.1}}, "make:model"),
        ({"sd": {"make": -1}}, "from 0 to 3"),
        ({"power_correlation": 2}, "from -1 to 1"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ModelError, match=cause):
        simulate(**options)


def test_the_sample_portfolio_is_the_simulators():
    made = simulate(5_000, makes=15, models=90, districts=12, postcodes=120, frequency=0.25).data
    stored = pd.read_csv(ROOT / "datasets" / "sample_portfolio.csv").astype(made.dtypes)
    pd.testing.assert_frame_equal(stored, made, rtol=0, atol=0.011)
    for factor in ("coverage", "fuel", "area", "year", "bm"):
        assert stored.groupby(factor, observed=True).claims.sum().min() > 0
