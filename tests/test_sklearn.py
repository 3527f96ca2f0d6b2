import inspect

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_log_loss_score, d2_tweedie_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_regressors_train, parametrize_with_checks

import glmcred
from glmcred.errors import DataError, ModelError
from glmcred.sklearn import TariffRegressor
from tests.inference.books import nested, overdispersed

FORMULA = "claims ~ x + area + (1 | make/model)"
COUNTS = {"family": "poisson", "exposure": "exposure"}


def test_it_has_every_option_of_fit_with_the_same_default():
    options = inspect.signature(glmcred.fit).parameters.values()
    defaults = {o.name: o.default for o in options if o.kind is o.KEYWORD_ONLY}
    assert defaults.items() <= clone(TariffRegressor(FORMULA)).get_params().items()


# No check of check_estimator is excused. Two tags narrow it. `poor_score` skips its demand for an
# R² above 0.5, since one formula has to serve arrays of every width; the next test makes that
# demand with a formula that names every column. `required=False` lets a formula name the response.
@pytest.mark.filterwarnings("ignore::glmcred.errors.GlmcredWarning")
@parametrize_with_checks([TariffRegressor("~ x0")])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_with_every_column_named_it_reaches_the_score_that_scikit_learn_demands():
    class Demanding(TariffRegressor):
        def __sklearn_tags__(self):
            tags = super().__sklearn_tags__()
            tags.regressor_tags.poor_score = False
            return tags

    check_regressors_train("Demanding", Demanding("~ " + " + ".join(f"x{n}" for n in range(10))))


def test_an_array_must_have_the_columns_that_were_fitted():
    data = nested()
    estimator = TariffRegressor("~ x0", family="poisson").fit(data[["x"]].values, data.claims)
    with pytest.raises(DataError, match="X has 2 features"):
        estimator.predict(data[["noise", "x"]].values)


def test_a_weight_of_zero_leaves_the_row_out():
    data, estimator = nested(), TariffRegressor("claims ~ x", family="poisson")
    kept = np.arange(len(data)) % 3 > 0
    expected = glmcred.fit("claims ~ x", data[kept], family="poisson").predict(data)
    np.testing.assert_allclose(estimator.fit(data, sample_weight=kept).predict(data), expected)
    assert estimator.score(data, sample_weight=kept) == pytest.approx(estimator.score(data[kept]))


def test_the_response_may_be_a_column_or_y():
    data = nested()
    expected = glmcred.fit(FORMULA, data, **COUNTS).predict(data, total=True)
    features = data.drop(columns="claims")
    for formula, given in [
        (FORMULA, (data,)),
        (FORMULA, (features, data.claims)),
        (FORMULA, (data.assign(claims=0), data.claims.to_list())),
        (FORMULA.removeprefix("claims"), (features, data[["claims"]])),
    ]:
        estimator = TariffRegressor(formula, **COUNTS).fit(*given)
        np.testing.assert_allclose(estimator.predict(features), expected)
    assert "claims" not in features


def test_in_a_pipeline_with_sample_weights_it_is_sklearns_poisson_regressor():
    data = nested()
    x, rate, weight = data[["x", "noise"]], data.claims / data.exposure, data.exposure
    ours = make_pipeline(StandardScaler(), TariffRegressor("~ x0 + x1", family="poisson"))
    ours.fit(x, rate, tariffregressor__sample_weight=weight)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(x, rate, weight)
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x), rtol=1e-7)
    assert ours.score(x, rate, weight) == pytest.approx(theirs.score(x, rate, weight))


@pytest.mark.parametrize(
    ("response", "family", "power"),
    [
        ("claims", "poisson", 1),
        ("claims", "zip", 1),
        ("amount", glmcred.families.Tweedie(1.3), 1.3),
        ("amount", "zaig", 1.5),
        ("size", "lognormal", 2),
        ("y", "gaussian", 0),
    ],
)
def test_the_score_is_sklearns_deviance_explained(response, family, power):
    train, test = overdispersed()[:1000], overdispersed()[1000:]
    estimator = TariffRegressor(f"{response} ~ x + (1 | make)", family=family, exposure="exposure")
    rates = estimator.fit(train).predict(test) / test.exposure
    observed = test[response] / test.exposure
    expected = d2_tweedie_score(observed, rates, sample_weight=test.exposure, power=power)
    assert estimator.score(test) == pytest.approx(expected)


def test_a_binomial_is_scored_by_its_log_loss():
    data = nested()
    estimator = TariffRegressor("I(claims > 0) ~ x", family="binomial").fit(data)
    expected = d2_log_loss_score(data.claims > 0, estimator.predict(data))
    assert estimator.score(data) == pytest.approx(expected)


def test_cross_validation_scores_each_fold_on_unseen_rows():
    data, estimator = nested(), TariffRegressor(FORMULA, **COUNTS)
    scores = cross_val_score(make_pipeline(FunctionTransformer(), estimator), data, cv=KFold(3))
    assert scores[2] == pytest.approx(clone(estimator).fit(data[:1000]).score(data[1000:]))


def test_a_search_in_other_processes_prefers_the_true_model():
    grid = {"method": ["pooled", "iterative"]}
    search = GridSearchCV(
        TariffRegressor(FORMULA, **COUNTS), grid, cv=3, n_jobs=2, error_score="raise"
    )
    search.fit(nested().drop(columns="claims"), nested().claims)
    assert search.best_estimator_.result_.method == "iterative"


def test_an_unseen_level_is_an_error_unless_a_rule_is_given():
    estimator, new = TariffRegressor(FORMULA, **COUNTS).fit(nested()), nested().assign(area="Z")
    with pytest.raises(DataError, match="Z"):
        estimator.score(new)
    rates = estimator.set_params(unseen="base").predict(new)
    np.testing.assert_allclose(rates, estimator.predict(new.assign(area="A")))


def test_misuse_is_refused_with_the_reason():
    data = nested()
    with pytest.raises(NotFittedError):
        TariffRegressor(FORMULA).predict(data)
    for estimator, given, reason in [
        (TariffRegressor("~ x"), (), "y is needed"),
        (TariffRegressor("log(size) ~ x"), (data.y,), "unclear what y is"),
        (TariffRegressor("y ~ x"), (data[["x", "y"]],), "one value for each row"),
        (TariffRegressor("y ~ x", exposure=data.exposure), (), "must name a column"),
        (TariffRegressor("y ~ x", weights="exposure"), (None, data.exposure), "not both"),
    ]:
        with pytest.raises(ModelError, match=reason):
            estimator.fit(data, *given)
