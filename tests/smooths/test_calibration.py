"""A search on books with nothing to find, with few rows, or with several rows for each client.

The expected values are those of the simulations.
"""

import duckdb
import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred import errors
from glmcred.assessment.holding_out import portfolio_folds
from glmcred.fitting.result import fitted_of
from tests.smooths.books import POISSON, policies, with_claims, young

IDLE = [f"f{number}" for number in range(8)]
CANDIDATES = " + ".join(IDLE)


def idle_columns(rows, rng):
    return pd.DataFrame({name: rng.choice(list("ABCDEF"), rows) for name in IDLE})


def clients(seed, count=2_000, years=5):
    """Each has a lasting risk, which no rating column predicts."""
    rng = np.random.RandomState(seed)
    book = idle_columns(count, rng).assign(client=range(count), risk=rng.gamma(0.5, 2, count))
    book = book.loc[book.index.repeat(years)].reset_index(drop=True)
    return book.assign(claims=rng.poisson(0.3 * book.risk), exposure=1.0).drop(columns="risk")


def test_noise_in_claim_sizes_seldom_keeps_a_term_and_a_real_effect_is_found():
    kept, clear = [], []
    for seed in range(20):
        rng = np.random.RandomState(seed)
        book = idle_columns(600, rng).assign(amount=rng.lognormal(7, 1.4, 600))
        tried = glmcred.search(f"amount ~ {CANDIDATES}", book, family="gamma").search.tried
        kept.append(tried.kept.any())
        clear += list(tried.gain > 2)
    # In theory 2.3% of idle terms gain over 2, and about one search in ten keeps any.
    assert np.mean(clear) < 0.04
    assert sum(kept) <= 4
    book["amount"] *= np.where(book.f3 < "D", 3, 1)
    assert "f3" in glmcred.search(f"amount ~ {CANDIDATES}", book, family="gamma").formula


def test_a_clients_rows_count_once():
    kept = {None: 0, "client": 0}
    for seed in range(3):
        book = clients(seed).rename(columns={"client": "who"})
        for cluster in kept:
            options = POISSON | {"cluster": cluster and "who"}
            best = glmcred.search(f"claims ~ {CANDIDATES}", book, **options)
            kept[cluster] += best.search.tried.kept.sum()
    assert kept["client"] <= 1 < 6 < kept[None]
    assert best.predict(book[IDLE]).mean() == pytest.approx(book.claims.mean(), rel=0.01)


def test_suggestions_allow_for_the_fits_cluster_or_for_one_that_is_named():
    book = clients(0).rename(columns={"client": "who"})
    plain = glmcred.fit("claims ~ f0", book, **POISSON)
    named = glmcred.suggest_terms(plain, book, cluster="who")
    inherited = glmcred.suggest_terms(
        glmcred.fit("claims ~ f0", book, cluster="who", **POISSON), book
    )
    assert glmcred.suggest_terms(plain, book, candidates=IDLE).gain.max() > 8
    assert max(named.gain.max(), inherited.gain.max()) < 4
    assert not any("who" in term for term in (*named.index, *inherited.index))


def test_every_cross_validation_keeps_a_cluster_in_one_fold():
    # A column that all but names the client predicts held-out rows only if clients are split.
    book = clients(1, 600).assign(tag=lambda rows: (rows.client // 2).astype(str))
    fit = glmcred.search("claims ~ (1 | tag)", book, cluster="client", **POISSON)
    split = glmcred.search("claims ~ (1 | tag)", book.drop(columns="client"), **POISSON)
    assert (
        fit.search.held_out().explained.max()
        < 0.02
        < 0.05
        < split.search.held_out().explained.max()
    )
    folds = portfolio_folds(fitted_of(fit).plan, fitted_of(fit).portfolio, 5)
    assert pd.Series(folds.codes).groupby(book.client).nunique().max() == 1
    comparison = glmcred.compare({"searched": fit}, book)
    assert "folds by client" in comparison.summary()
    with pytest.warns(errors.ModelWarning, match="no better than one rate"):
        path = glmcred.simplify(fit, levels=3).path
    assert path.held_out_deviance["full model"] == pytest.approx(
        comparison.table.cv_deviance.iloc[0]
    )


def test_models_that_cluster_differently_need_fold_by():
    book = clients(2, 300).assign(house=lambda rows: rows.client // 2)
    fits = {
        by: glmcred.fit("claims ~ f0", book, cluster=by, **POISSON) for by in ("client", "house")
    }
    with pytest.raises(errors.ModelError, match="cluster by client, house"):
        glmcred.compare(fits, book)
    assert "folds by house" in glmcred.compare(fits, book, fold_by="house").summary()


def test_of_two_columns_that_say_the_same_one_is_kept():
    rows = policies(8_000)
    book = with_claims(rows, -0.012 * rows.age + 0.3 * (rows.sex == "M"))
    book = book.assign(born=2025 - book.age, title=book.sex.map({"F": "Ms", "M": "Mr"}))
    formula = glmcred.search("claims ~ age + born + sex + title", book, **POISSON).formula
    assert "age" in formula or "born" in formula
    assert "sex" in formula or "title" in formula


def test_being_missing_can_be_a_numbers_only_effect():
    rows = policies(10_000)
    absent = rows.index < 1_000
    book = with_claims(rows, np.log(2) * absent).assign(power=rows.power.mask(absent))
    prices = glmcred.search("claims ~ power + zone", book, **POISSON).predict(book)
    assert prices[absent].mean() / prices[~absent].mean() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("columns", [["sex", "zone"], ["age"], ["age", "sex", "make"]])
def test_a_table_summed_by_cell_gives_the_prices_of_its_policies(columns):
    rows = policies(60_000)
    book = with_claims(
        rows, young(rows.age) + 0.5 * (rows.sex == "M") + 0.4 * (rows.zone < "C"), 0.1
    )
    cells = book.groupby(columns, as_index=False)[["claims", "exposure"]].sum()
    formula = f"claims ~ {' + '.join(columns)}"
    summed, single = (glmcred.search(formula, data, **POISSON) for data in (cells, book))
    assert summed.formula == single.formula
    assert summed.predict(cells) == pytest.approx(single.predict(cells), rel=0.03)


def test_a_sum_insured_is_no_identifier():
    rows = policies(3_000)
    book = with_claims(rows, np.log(rows.power / 70)).assign(IDpol=rows.index * 7)
    book["IDV"] = (book.power * 5_000 + book.index).round()
    with pytest.warns(errors.DataWarning, match="IDpol looks like an identifier"):
        assert glmcred.search("claims ~ IDV + IDpol", book, **POISSON).formula == "claims ~ s(IDV)"


def test_smooth_shapes_forbid_a_step():
    rows = policies(30_000)
    book, ages = with_claims(rows, 0.6 * (rows.age < 40)), {"age": [39, 40]}
    free, smooth = (
        glmcred.search("claims ~ age", book, shapes=s, **POISSON) for s in ("any", "smooth")
    )
    assert np.divide(*free.predict(ages)) > 1.5 > 1.25 > np.divide(*smooth.predict(ages))
    assert np.array_equal(
        glmcred.fit(smooth.formula, book, **POISSON).predict(ages), smooth.predict(ages)
    )
    line = glmcred.fit("claims ~ age", book, **POISSON)
    assert glmcred.suggest_terms(line, shapes="smooth").index[0] == "s(age, shape='smooth')"
    with pytest.raises(errors.GlmcredError, match="shapes"):
        glmcred.search("claims ~ age", book, shapes="smoth", **POISSON)


def test_the_cluster_is_no_candidate_and_an_engine_allows_for_it_too():
    book = clients(0, 300)
    best = glmcred.search("claims ~ f0 + client", book, cluster="client", **POISSON)
    assert best.search.tried.reason["client"].startswith("it is the cluster")
    engine = glmcred.search(
        "claims ~ f0 + client", duckdb.from_df(book), cluster="client", **POISSON
    )
    assert engine.search.tried.gain["(1 | f0)"] == pytest.approx(best.search.tried.gain["(1 | f0)"])


def test_an_engine_says_that_it_ignores_a_cluster_where_it_cannot_go_pass_by_pass():
    rows = duckdb.from_df(clients(0, 300))
    with pytest.warns(errors.ModelWarning, match="engine has summed"):
        glmcred.fit("claims ~ (1 | f0)", rows, cluster="client", method="two_stage", **POISSON)


def test_fleets_hide_no_difference_among_their_own_cars():
    rng, fleet = np.random.RandomState(0), np.arange(12_000) // 200
    book = policies(12_000).assign(fleet=fleet, trade=rng.choice(list("ABCD"), 60)[fleet])
    risk = np.log(rng.gamma(3, 1 / 3, 60))[fleet]
    book = with_claims(book, risk - 0.008 * book.age + 0.25 * (book.sex == "M"))
    best = glmcred.search("claims ~ age + sex + trade", book, cluster="fleet", **POISSON)
    assert best.formula == "claims ~ s(age) + (1 | sex)"
    assert len(best.search.tried) == 6
