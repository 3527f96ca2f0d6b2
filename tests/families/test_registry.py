"""Names, statsmodels objects, stored families and parameters."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm

from glmcred import families
from glmcred.errors import ModelError
from glmcred.families.observations import Observations
from glmcred.families.registry import family_names, resolve_family, restore_family
from tests.families.cases import UNUSUAL, VALUES, make

LOG = sm.families.links.Log()


def test_every_family_has_a_case():
    assert sorted(family_names()) == sorted([*VALUES, "quasi_poisson"])


@pytest.mark.parametrize("name", [*VALUES, *UNUSUAL])
def test_a_family_survives_storing_pickling_packing_and_printing(name):
    family, eta = make(name), np.array([-1.0, 0.5])
    assert family.name == name
    restored = restore_family(family.name, family.parameters)
    assert restored.free == ()
    np.testing.assert_array_equal(restored.mean(eta, eta), family.mean(eta, eta))
    assert pickle.loads(pickle.dumps(family)) == family
    assert eval(repr(family), vars(families)) == restored
    assert family.unpack(family.pack()).parameters == pytest.approx(family.parameters)
    for parameter, value in (VALUES | UNUSUAL)[name].items():
        assert getattr(family, parameter) == value
        assert getattr(resolve_family(name), parameter) is None


@pytest.mark.parametrize(
    ("alias", "name"),
    [
        ("NB", "negative_binomial"),
        ("Negative Binomial", "negative_binomial"),
        ("pig", "poisson_inverse_gaussian"),
        ("generalized-poisson", "generalised_poisson"),
        ("zero_inflated_poisson", "zip"),
        ("hurdle_nb", "hurdle_negative_binomial"),
        ("hurdle_pig", "hurdle_poisson_inverse_gaussian"),
        ("zero_adjusted_poisson", "hurdle_poisson"),
        ("zero_adjusted_inverse_gaussian", "zaig"),
        (families.Gamma, "gamma"),
    ],
)
def test_aliases(alias, name):
    assert resolve_family(alias).name == name


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (sm.families.Poisson(), families.Poisson()),
        (sm.families.Binomial(), families.Binomial()),
        (sm.families.Binomial(sm.families.links.CLogLog()), families.Cloglog()),
        (sm.families.Gaussian(), families.Gaussian()),
        (sm.families.Gamma(LOG), families.Gamma()),
        (sm.families.InverseGaussian(LOG), families.InverseGaussian()),
        (sm.families.Tweedie(var_power=1.6), families.Tweedie(1.6)),
        (sm.families.NegativeBinomial(alpha=0.25), families.NegativeBinomial(4)),
    ],
)
def test_statsmodels_families_carry_over(theirs, ours):
    assert resolve_family(theirs) == ours


@pytest.mark.parametrize(
    ("family", "power", "message"),
    [
        ("poison", None, "Did you mean 'poisson'"),
        (3, None, "must be a name"),
        (sm.families.Poisson, None, "must be a name"),
        (families.Hurdle, None, "must be a name"),
        (sm.families.Gamma(), None, r"InversePower link.*links.Log\(\)"),
        (sm.families.Binomial(sm.families.links.Probit()), None, r"links.Logit\(\)"),
        (sm.families.Tweedie(), None, "family='poisson'"),
        ("gamma", 1.5, "belongs to the tweedie"),
        ("tweedie", 2, "family='gamma'"),
        ("tweedie", 2.5, "between 1 and 2"),
        ("tweedie", "1.5", "between 1 and 2"),
        (families.Tweedie(1.3), 1.5, "has power 1.3"),
    ],
)
def test_a_bad_family_is_refused(family, power, message):
    with pytest.raises(ModelError, match=message):
        resolve_family(family, power=power)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, 10**400, "2", True, None, [1]])
def test_a_bad_stored_value_is_refused(value):
    with pytest.raises(ModelError, match="theta"):
        restore_family("zinb", {"theta": value})


def test_a_stored_parameter_that_is_unknown_or_missing_is_refused():
    with pytest.raises(ModelError, match="no parameter 'alpha'"):
        restore_family("negative_binomial", {"alpha": 1.0})
    with pytest.raises(ModelError, match="theta"):
        restore_family("hurdle_negative_binomial", {})


@pytest.mark.parametrize(
    ("wrapper", "inner"),
    [
        (families.ZeroInflated, "gamma"),
        (families.ZeroInflated, "zip"),
        (families.Hurdle, "sichel"),
        (families.ZeroAdjusted, "poisson"),
        (families.ZeroAdjusted, "tweedie"),
    ],
)
def test_a_wrapper_refuses_the_wrong_kind(wrapper, inner):
    with pytest.raises(ModelError, match=f"and not {inner}"):
        wrapper(inner)


@pytest.mark.parametrize("name", ["negative_binomial", "zinb"])
def test_parameters_are_read_only(name):
    with pytest.raises(AttributeError, match="cannot be changed"):
        resolve_family(name).theta = 2


@pytest.mark.parametrize(
    ("family", "names"),
    [
        (make("zinb"), ["zip", "negative_binomial"]),
        (make("hurdle_negative_binomial"), ["hurdle_poisson"]),
        (families.Sichel(), ["negative_binomial", "poisson_inverse_gaussian"]),
        (families.NegativeBinomial(2), []),
        (families.ZeroInflated(families.NegativeBinomial(2)), ["negative_binomial"]),
        (families.Delaporte(poisson_share=0.3), ["poisson"]),
        (families.NegativeBinomialMixture(high_share=0.1, ratio=3), []),
        (families.GeneralisedPareto(shape=0.3), []),
    ],
)
def test_simpler_families_respect_what_is_fixed(family, names):
    assert [simple.name for simple, _ in family.simpler()] == names


def test_simpler_families_keep_values_and_whether_they_are_fixed():
    assert make("zinb").simpler()[1][0] == families.NegativeBinomial().at(theta=2.5)
    assert families.Delaporte(theta=2).simpler()[1][0] == families.NegativeBinomial(2)


@pytest.mark.parametrize(
    ("name", "want"),
    [
        ("poisson", [True, False, False, False]),
        ("zip", [True, False, True, False]),
        ("negative_binomial", [True, False, True, False]),
        ("tweedie", [True, False, False, False]),
        ("zaig", [True, False, False, False]),
        ("gamma", [True, True, False, False]),
        ("gb2", [True, True, False, False]),
        ("binomial", [True, False, False, True]),
        ("gaussian", [False] * 4),
    ],
)
def test_unsupported_rows(name, want):
    volume = np.full(4, 0.7)
    assert (
        resolve_family(name).unsupported(np.array([-1, 0, 0.5, 3]) / volume, volume)[0].tolist()
        == want
    )


def test_estimates_at_a_limit_come_with_a_caution():
    rows = Observations(np.ones(3), np.ones(3))
    assert "limit" in make("tweedie", power=1.999).cautions(rows)[0]
    assert "mean is infinite" in make("zero_adjusted_gb2", tail_index=1.01).cautions(rows)[0]
    for sound in (make("tweedie"), make("gb2"), make("lognormal"), families.Tweedie(1.999)):
        assert sound.cautions(rows) == []


def test_importing_the_families_is_light():
    code = "import sys, glmcred.families.registry; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"scipy.stats", "scipy.integrate", "scipy.optimize", "statsmodels"}
    assert not heavy & set(loaded.stdout.split())
