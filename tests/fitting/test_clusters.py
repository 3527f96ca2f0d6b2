"""Clients with several rows: against statsmodels, the nested model, and the simulated truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import DataError, DataWarning, ModelError, ModelWarning
from glmcred.spec.parse import load_spec
from glmcred.spec.study import Study

COUNTS = {"family": "poisson"}
BY_CLIENT = COUNTS | {"cluster": "client"}


def clients(seed=0, count=4_000, rows=4, variance=1.0, postcodes=0.0):
    """`lasting` and the postcode are the client's. `passing` and the age vary from row to row."""
    rng = np.random.default_rng(seed)
    client = np.repeat(np.arange(count), rows)
    book = pd.DataFrame({"client": client, "lasting": rng.normal(size=count)[client]})
    book["passing"], book["age"] = rng.normal(size=len(book)), rng.integers(18, 80, len(book))
    book["postcode"] = rng.integers(100, size=count)[client]
    effects = 0.2 * (book.lasting + book.passing) + rng.normal(0, postcodes, 100)[book.postcode]
    book["rate"] = 0.25 * np.exp(effects)
    book["risk"] = rng.gamma(1 / variance, variance, count)[client] if variance else 1.0
    return book.assign(claims=rng.poisson(book.rate * book.risk))


def test_the_errors_are_those_of_statsmodels_clustered_sandwich():
    book, formula = clients(count=20_000), "claims ~ lasting + passing"
    oracle = smf.glm(formula, book, family=sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": book.client}
    )
    fit = glmcred.fit(formula, book, **BY_CLIENT)
    assert fit.bse.values == pytest.approx(oracle.bse.values, rel=0.06)
    assert fit.params.values == pytest.approx(oracle.params.values, abs=0.005)
    assert fit.nobs == len(book)
    quotes = book.drop(columns="client")
    assert fit.predict(quotes).sum() == pytest.approx(book.claims.sum())
    assert pickle.loads(pickle.dumps(fit)).bse.equals(fit.bse)


def test_rows_written_out_three_times_are_no_more_evidence():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"client": range(3_000), "level": rng.integers(30, size=3_000)})
    book["x"] = rng.normal(size=3_000)
    book["size"] = rng.gamma(2, 500 * np.exp(rng.normal(0, 0.1, 30))[book.level])
    formula = "size ~ x + (1 | level)"
    once = glmcred.fit(formula, book, family="gamma")
    thrice = glmcred.fit(formula, pd.concat([book] * 3), family="gamma", cluster="client")
    assert thrice.bse.values == pytest.approx(once.bse.values, rel=0.02)
    assert thrice.levels("level").z.values == pytest.approx(once.levels("level").z, rel=0.02)
    assert thrice.predict(book) == pytest.approx(once.predict(book), rel=0.005)


def test_clusters_of_one_row_change_nothing():
    book, formula = clients(rows=1), "claims ~ lasting + (1 | postcode)"
    plain, fit = (glmcred.fit(formula, book, **options) for options in (COUNTS, BY_CLIENT))
    assert fit.predict(book) == pytest.approx(plain.predict(book), rel=1e-12)
    assert fit.bse.equals(plain.bse)


def test_a_postcode_gets_the_credibility_of_the_nested_model():
    book = clients(postcodes=0.3)
    nested = glmcred.fit("claims ~ lasting + (1 | postcode/client)", book, **COUNTS)
    fit = glmcred.fit("claims ~ lasting + (1 | postcode)", book, **BY_CLIENT)
    assert fit.levels("postcode").z.values == pytest.approx(nested.levels("postcode").z, rel=0.05)


@pytest.mark.parametrize("more", ["", " + s(age)"])
def test_a_postcode_keeps_its_variance_beside_an_effect_for_each_client(more):
    book = clients(postcodes=0.3)
    nested = glmcred.fit("claims ~ (1 | postcode/client)", book, **COUNTS)
    crossed = glmcred.fit(f"claims ~ (1 | postcode) + (1 | client){more}", book, **COUNTS)
    assert crossed.converged
    assert crossed.variances.iloc[0] == pytest.approx(nested.variances.iloc[0], rel=0.3)


def test_tests_of_idle_terms_hold_their_level():
    rejected = []
    for seed in range(40):
        book = clients(seed, 600, 8).assign(band=lambda rows: rows.client % 4)
        fit = glmcred.fit("claims ~ lasting + C(band) + (1 | postcode)", book, **BY_CLIENT)
        rejected.append(glmcred.inference.drop_one(fit).pvalue[["C(band)", "postcode"]] < 0.05)
    # Taken as independent, these rows reject in about half the books and in nearly all.
    assert np.mean(rejected, axis=0).max() <= 0.15


def test_one_large_fleet_does_not_set_the_price_of_its_age():
    book = clients(count=3_000, rows=2, variance=0.3).assign(rate=0.25)
    fleet = pd.DataFrame({"client": -1, "age": 45, "rate": 0.25, "risk": 2}, range(1_500))
    book = pd.concat([book, fleet], ignore_index=True)
    book["claims"] = np.random.default_rng(0).poisson(book.rate * book.risk)
    fit = glmcred.fit("claims ~ s(age)", book, **BY_CLIENT)
    assert fit.predict({"age": [30, 45, 60]}) == pytest.approx(0.25, rel=0.1)


def test_a_curve_within_a_few_large_fleets_is_not_flattened():
    book = clients(count=20, rows=900, variance=0.3)
    truth = np.exp(0.9 * np.exp((18 - book.age) / 8))
    book["claims"] = np.random.default_rng(0).poisson(0.2 * truth * book.risk)
    fit = glmcred.fit("claims ~ s(age)", book, **BY_CLIENT)
    assert np.std(np.log(fit.predict(book) / truth)) < 0.05


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("laplace", "two_stage", "pooled", "fixed")),
        *({"family": family} for family in ("gaussian", "zip", "negative_binomial")),
        {"variance": "reml"},
    ],
)
def test_every_method_allows_for_clusters(options):
    book, formula = clients(count=1_000, rows=8), "claims ~ lasting + (1 | area)"
    book["area"] = book.postcode % 5
    fit = glmcred.fit(formula, book, **BY_CLIENT | options)
    alone = glmcred.fit(formula, book.drop(columns="client"), **COUNTS | options)
    assert fit.bse["lasting"] > 1.3 * alone.bse["lasting"]
    assert glmcred.inference.drop_one(fit).statistic["lasting"] == pytest.approx(
        fit.tvalues["lasting"] ** 2, rel=0.01
    )


def test_a_likelihood_ratio_of_clustered_rows_is_refused():
    fits = [glmcred.fit(f"claims ~ {terms}", clients(), **BY_CLIENT) for terms in ("1", "lasting")]
    with pytest.raises(ModelError, match="drop_one"):
        glmcred.inference.likelihood_ratio(*fits)


def test_a_cluster_may_be_text_an_array_or_several_columns():
    book = clients()
    book = book.assign(
        name="c" + book.client.astype(str), branch=book.client % 7, no=book.client // 7
    )
    expected = glmcred.fit("claims ~ lasting", book, **BY_CLIENT).bse.values
    for cluster in ("name", "branch:no", book.name.to_numpy()):
        fit = glmcred.fit("claims ~ lasting", book, cluster=cluster, **COUNTS)
        assert fit.bse.values == pytest.approx(expected)
    with pytest.raises(DataError, match="no column 'clint'"):
        glmcred.fit("claims ~ lasting", book, cluster="clint", **COUNTS)


def test_a_row_with_no_client_stands_alone_with_a_warning():
    book = clients()
    gaps = book.assign(client=book.client.mask(book.index < 400))
    with pytest.warns(DataWarning, match="missing in 400 rows"):
        fit = glmcred.fit("claims ~ lasting", gaps, **BY_CLIENT)
    apart = book.assign(client=book.client.mask(book.index < 400, -1 - book.index.to_numpy()))
    assert fit.bse.values == pytest.approx(glmcred.fit("claims ~ lasting", apart, **BY_CLIENT).bse)


def test_a_repeated_key_gets_a_warning_only_where_it_matters():
    formula = "claims ~ lasting + passing"
    with pytest.warns(ModelWarning, match="cluster='Policy No'"):
        glmcred.fit(formula, clients().rename(columns={"client": "Policy No"}), **COUNTS)
    assert not glmcred.fit(formula, clients(variance=0), **COUNTS).notes
    assert not glmcred.fit(formula + " + (1 | client)", clients(), **COUNTS).notes


@pytest.mark.parametrize(
    ("version", "line", "expected"),
    [
        (3, "", "policy"),
        (3, 'cluster = "client"', "client"),
        (3, "cluster = false", None),
        (2, "", None),
    ],
)
def test_a_prepared_book_clusters_by_its_key_from_format_3(version, line, expected, tmp_path):
    book = clients(count=300, variance=0)
    book = book.assign(policy=book.index, exposure=1.0)
    book[["policy", "client", "lasting", "exposure"]].to_csv(tmp_path / "p.csv", index=False)
    claims = book.loc[book.index.repeat(book.claims), ["policy"]].assign(paid=100.0)
    claims.to_csv(tmp_path / "c.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        f'format = {version}\n[data]\npath = "p.csv"\n[claims]\npath = "c.csv"\n'
        '[prepare]\nkey = ["policy"]\namount = "paid"\nexposure = "exposure"\n'
        f'[models.n]\nformula = "claims ~ lasting"\nfamily = "poisson"\n{line}\n'
    )
    fit = Study(load_spec(tmp_path / "spec.toml")).result("n")
    assert glmcred.fitting.result.fitted_of(fit).options.cluster == expected


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | postcode)", {"method": "laplace", "tol": 1e-9}, "tol=1e-09 has no effect"),
        ("(1 | postcode)", {"method": "pooled", "variance": "reml"}, "variance='reml' has no"),
        ("(1 | postcode)", {"method": "two_stage", "max_iter": 5}, "method='two_stage'"),
        ("lasting", {"hierarchy": "stepwise"}, "no multi-level factor"),
    ],
)
def test_an_option_that_a_method_ignores_gets_a_warning(terms, options, message):
    with pytest.warns(ModelWarning, match=message):
        glmcred.fit(f"claims ~ {terms}", clients(rows=1), **COUNTS, **options)
