import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import chi2

import glmcred
from glmcred import families
from glmcred.errors import ConvergenceWarning, ModelError, ModelWarning
from glmcred.inference import likelihood_ratio
from tests.inference.books import book, nested, overdispersed, sloped


def counts(terms, data=None, **options):
    options = {"family": "poisson", "exposure": "exposure", "method": "laplace"} | options
    return glmcred.fit(f"claims ~ {terms}", nested() if data is None else data, **options)


def normal(terms, **options):
    return glmcred.fit(f"y ~ {terms}", sloped(), weights="exposure", **options)


def test_ordinary_terms_agree_with_statsmodels():
    data, poisson = nested(), sm.families.Poisson()
    small, large = (
        smf.glm(f"claims ~ {terms}", data, family=poisson, exposure=data.exposure).fit().llf
        for terms in ("x", "x + colour")
    )
    test = likelihood_ratio(counts("x"), counts("x + colour"))
    assert (test.statistic, test.df) == (pytest.approx(2 * (large - small)), 2)
    assert test.pvalue == pytest.approx(chi2.sf(2 * (large - small), 2))


@pytest.mark.parametrize(
    ("smaller", "larger", "df"),
    [
        ("I(area == 'B')", "area", 1),
        ("x", "poly(x, 3)", 2),
        ("offset(0.3 * x)", "x", 1),
        ("0 + area", "area * x", 3),
    ],
)
def test_nesting_is_of_what_the_terms_span_and_not_of_their_names(smaller, larger, df):
    assert likelihood_ratio(counts(smaller), counts(larger)).df == df


def test_a_glm_is_nested_in_its_mixed_model_as_in_glmmtmb():
    # 2 * (logLik(glmmTMB(claims ~ x + area + (1 | make/model) + offset(log(exposure)), data,
    #     family = poisson)) -
    #     logLik(glm(claims ~ x + area + offset(log(exposure)), poisson, data)))
    test = likelihood_ratio(counts("x + area"), counts("x + area + (1 | make/model)"))
    assert (test.statistic, test.df) == (pytest.approx(183.5421, abs=1e-3), 2)
    assert "upper bound" in repr(test)


def test_one_variance_halves_the_tail_and_a_slope_mixes_two():
    test = likelihood_ratio(normal("x"), normal("x + (1 | make)", variance="ml"))
    assert np.log(test.pvalue) == pytest.approx(np.log(chi2.sf(test.statistic, 1) / 2))
    # anova(lmer(y ~ x + (1 | make), data, weights = exposure),
    #     lmer(y ~ x + (1 + x | make), data, weights = exposure), refit = FALSE)
    test = likelihood_ratio(normal("x + (1 | make)"), normal("x + (1 + x | make)"))
    assert test.statistic == pytest.approx(39.49541, abs=1e-4)
    assert np.log(test.pvalue) == pytest.approx(np.log(chi2.sf(39.49541, [1, 2]).mean()))
    recoded = likelihood_ratio(normal("I(100 * x) + (1 | make)"), normal("x + (1 + x | make)"))
    assert recoded.statistic == pytest.approx(39.49541, abs=1e-4)


def test_a_correlation_is_not_on_a_boundary():
    test = likelihood_ratio(normal("x + (1 + x || make)"), normal("x + (1 + x | make)"))
    assert (test.df, test.pvalue) == (1, pytest.approx(chi2.sf(test.statistic, 1)))


@pytest.mark.parametrize(
    ("smaller", "larger", "share"),
    [
        ("poisson", "negative_binomial", 0.5),
        ("poisson", "zip", 0.5),
        ("hurdle_poisson", "hurdle_negative_binomial", 0.5),
        (families.NegativeBinomial(3.0), "negative_binomial", 1.0),
    ],
)
def test_a_family_is_on_a_boundary_only_where_it_collapses(smaller, larger, share):
    test = likelihood_ratio(*(counts("x", overdispersed(), family=f) for f in (smaller, larger)))
    assert test.df == 1
    assert np.log(test.pvalue) == pytest.approx(np.log(share * chi2.sf(test.statistic, 1)))


def test_a_family_that_has_collapsed_gains_nothing():
    data = nested().assign(claims=lambda d: d.claims.clip(upper=1))
    with pytest.warns(ModelWarning, match="no overdispersion"):
        larger = counts("x", data, family="negative_binomial")
    assert likelihood_ratio(counts("x", data), larger).pvalue == 1


def test_fixed_levels_count_as_ordinary_ones():
    absorbed = likelihood_ratio(counts("x"), counts("x + (1 | make)", method="fixed"))
    ordinary = likelihood_ratio(counts("x"), counts("x + make"))
    assert (absorbed.df, absorbed.statistic) == (11, pytest.approx(ordinary.statistic, abs=1e-4))


@pytest.mark.parametrize(
    ("pair", "reason"),
    [
        (lambda: (counts("x"), counts("x + (1 | make)", method="iterative")), "conditional"),
        (lambda: (normal("x"), normal("x + (1 | make)")), "Only one .* restricted"),
        (lambda: (normal("1 + (1 | make)"), normal("x + (1 | make)")), "different ordinary terms"),
        (lambda: (normal("x"), normal("x + (1 | make)", variance="moments")), "Moment"),
        (lambda: (counts("x"), counts("x", family="gaussian")), "of counts and .* of rates"),
        (lambda: (counts("1", nested()[1:]), counts("x")), "different rows: 1,499 and 1,500"),
        (lambda: (counts("1", exposure=None), counts("x")), "different volumes"),
        (lambda: (counts("1", nested().eval("claims = claims + 1")), counts("x")), "responses"),
        (lambda: (counts("x + area"), counts("x")), "smaller model first"),
        (lambda: (counts("noise"), counts("x + area")), "not nested"),
        (lambda: (counts("offset(noise)"), counts("x")), "not nested"),
        (lambda: (counts("1 + (1 | make)"), counts("x + (1 | region)")), "random term for make"),
        (lambda: (normal("x + (x | make)"), normal("x + (x + noise || make)")), "or part of it"),
        (lambda: (counts("1 + (1 | make)"), counts("x + (1 | make)", method="fixed")), "fixed"),
        (lambda: (counts("1"), counts("x", family="hurdle_poisson")), "no special case"),
        (lambda: (counts("x"), counts("x", family="zip", zero="~ x")), "have no meaning"),
        (lambda: (counts("x"), counts("I(2 * x)")), "the same"),
        (lambda: (counts("1"), counts("area", constraints=["area[B] <= 1"])), "constraints"),
        (lambda: (counts("1"), counts("x").tariff), "not a Tariff"),
    ],
)
def test_what_cannot_be_compared_is_refused_with_the_reason(pair, reason):
    fits = pair()
    with pytest.raises(ModelError, match=reason):
        likelihood_ratio(*fits)


def test_a_fit_that_stopped_early_is_warned_of():
    with pytest.warns(ConvergenceWarning):
        larger = counts("x + (1 | make/model)", max_iter=1)
    with pytest.warns(ConvergenceWarning, match="may be wrong"):
        likelihood_ratio(counts("x"), larger)


def test_the_boundary_test_holds_its_size_and_has_power():
    def pvalue(seed, sd):
        data = book(seed, rows=300, makes=20, sd=(sd, 0, 0))
        fits = (
            glmcred.fit(f, data, weights="exposure", variance="ml")
            for f in ("y ~ x + area", "y ~ x + area + (1 | make)")
        )
        return likelihood_ratio(*fits).pvalue

    # Of 60 tests at 20%, 3 to 21 reject, 998 times in 1,000.
    assert 3 <= sum(pvalue(seed, 0.0) < 0.2 for seed in range(60)) <= 21
    assert all(pvalue(seed, 0.8) < 0.05 for seed in range(5))
