"""Outside models in a comparison, checked against scikit-learn's own cross-validation."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import glmcred
from glmcred.errors import DataError, DataWarning, ModelError, ModelWarning

ROWS = 6_000
FOLDS = np.arange(ROWS) % 2


@pytest.fixture(scope="module")
def data():
    """Young men have three times the rate that their age and their sex would give."""
    random = np.random.default_rng(4)
    frame = pd.DataFrame(
        {
            "age": random.integers(20, 70, ROWS),
            "sex": random.choice(["F", "M"], ROWS),
            "exposure": random.uniform(0.2, 1, ROWS),
        }
    )
    frame["truth"] = np.where((frame["age"] < 30) & (frame["sex"] == "M"), 1.5, 0.5)
    return frame.assign(claims=random.poisson(frame["truth"] * frame["exposure"]))


@pytest.fixture(scope="module")
def fit(data):
    return glmcred.fit("claims ~ age + sex", data, family="poisson", exposure="exposure")


def deviance(data, rates):
    exposure = data["exposure"]
    mean = mean_poisson_deviance(data["claims"] / exposure, rates, sample_weight=exposure)
    return mean * exposure.sum()


def test_trees_get_the_same_folds_and_show_where_the_tariff_is_behind(data, fit, tmp_path):
    trees = HistGradientBoostingRegressor(loss="poisson", max_iter=25, max_depth=2)
    result = glmcred.compare({"tariff": fit, "trees": trees}, data, folds=FOLDS)
    theirs = cross_val_predict(
        trees,
        data[["age", "sex"]].astype({"sex": "category"}),
        data["claims"] / data["exposure"],
        cv=PredefinedSplit(FOLDS),
        params={"sample_weight": data["exposure"]},
    )
    np.testing.assert_allclose(result.predictions["trees"], theirs)
    assert not hasattr(trees, "n_iter_")
    assert (result.best, result.recommended, list(result.fits)) == ("trees", "tariff", ["tariff"])

    row, ours = result.challengers.loc["trees"], deviance(data, result.predictions["tariff"])
    assert row["difference"] == pytest.approx(ours - deviance(data, theirs))
    sums = data.groupby(FOLDS)[["claims", "exposure"]].sum()
    flat = (sums["claims"] / sums["exposure"]).to_numpy()[1 - FOLDS]
    assert row["explained"] == pytest.approx(1 - ours / deviance(data, flat))
    assert result.conclusion.startswith("The prices of tariff are clearly behind those of trees.")

    young = data[(data["age"] < 30) & (data["sex"] == "M")]
    widest = result.gaps.loc["trees"].iloc[0]
    assert widest.name == "age <30 and sex M"
    assert widest["actual_rate"] == pytest.approx(young["claims"].sum() / young["exposure"].sum())
    assert widest["clear"]
    result.to_html(tmp_path / "report.html")
    assert "age &lt;30 and sex M" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_pipeline_that_refuses_text_gets_dummies_and_weights(data, fit):
    """Unpenalised, it is the tariff's own model."""
    glm = make_pipeline(StandardScaler(), PoissonRegressor(alpha=1e-12, tol=1e-10))
    result = glmcred.compare({"glm": glm, "tariff": fit}, data, folds=FOLDS)
    np.testing.assert_allclose(result.predictions["glm"], result.predictions["tariff"], rtol=1e-4)
    assert list(result.table.index) == ["glm", "tariff"]
    assert any("0/1 column" in note for note in result.notes)


def test_a_log_offset_is_the_challengers_exposure_and_the_ginis(data, fit):
    twin = glmcred.fit("claims ~ age + sex + offset(log(exposure))", data, family="poisson")
    models = {"glm": PoissonRegressor(alpha=0, solver="newton-cholesky")}
    first, second = (
        glmcred.compare(models | {"tariff": own}, data, folds=FOLDS, features=["age"]).table
        for own in (fit, twin)
    )
    np.testing.assert_allclose(
        first[["cv_deviance", "gini"]], second[["cv_deviance", "gini"]], 1e-6
    )


def test_outside_predictions_are_rates(data, fit):
    models = {"tariff": fit, "column": "truth", "array": np.full(ROWS, 0.6)}
    result = glmcred.compare(models, data, folds=FOLDS)
    assert result.table.loc["column", "cv_deviance"] == pytest.approx(deviance(data, data["truth"]))
    assert "The prices of tariff are clearly ahead of those of array." in result.conclusion
    with pytest.warns(DataWarning, match="look like totals"):
        glmcred.compare({"tariff": fit, "x": data["truth"] * data["exposure"]}, data, folds=2)
    with pytest.raises(DataError, match="prediction of 'x' is missing in 1 row"):
        glmcred.compare({"tariff": fit, "x": data["truth"].mask(data.index == 3)}, data, folds=2)


def test_what_holds_a_regressor_back_is_said(data, fit):
    class Broken(LinearRegression):
        def predict(self, X):
            raise RuntimeError("no licence")

    models = {"tariff": fit, "near": KNeighborsRegressor(2), "broken": Broken()}
    with pytest.warns(ModelWarning, match="broken failed.*RuntimeError: no licence"):
        result = glmcred.compare(models, data, folds=2, features=["age"])
    notes = " ".join(result.notes)
    assert "near takes no sample_weight" in notes
    assert "near predicted under 1% of the mean rate" in notes
    assert result.table["converged"].tolist() == [True, True, False]


def test_a_challenger_needs_a_fit_and_may_not_see_the_response(data, fit):
    with pytest.raises(ModelError, match="At least one model must be a glmcred fit"):
        glmcred.compare({"x": "truth"}, data)
    with pytest.raises(ModelError, match="claims, which is the response"):
        glmcred.compare({"a": fit, "b": LinearRegression()}, data, features=["age", "claims"])
    with pytest.raises(ModelError, match="Pass an instance"):
        glmcred.compare({"a": fit, "b": LinearRegression}, data)


def test_a_search_is_repeated_without_the_rows_that_it_prices(data):
    """The sexes differ in one fold alone, so only a search that saw that fold would keep sex."""
    rate = np.where((FOLDS == 0) & (data["sex"] == "M"), 2.0, 0.5)
    data = data.assign(claims=np.random.default_rng(2).poisson(rate * data["exposure"]))
    options = {"family": "poisson", "exposure": "exposure"}
    result = glmcred.compare(
        {"found": glmcred.search("claims ~ sex + age", data, **options)}, data, folds=FOLDS
    )
    blind = glmcred.search("claims ~ sex + age", data[FOLDS == 1], **options)
    assert "sex" in result.fits["found"].formula and "sex" not in blind.formula
    np.testing.assert_allclose(
        result.predictions["found"][FOLDS == 0], blind.predict(data[FOLDS == 0])
    )
    assert "The search behind found was repeated without each fold." in result.notes
