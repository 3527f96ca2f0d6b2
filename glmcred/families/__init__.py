"""The distributions of the response. A parameter that is given is fixed; the rest are estimated."""

from glmcred.families.base import Family
from glmcred.families.binomial import Binomial, Cloglog
from glmcred.families.delaporte import Delaporte
from glmcred.families.gamma import Gamma
from glmcred.families.gaussian import Gaussian
from glmcred.families.gb2 import GB2
from glmcred.families.generalised_pareto import GeneralisedPareto
from glmcred.families.generalised_poisson import GeneralisedPoisson
from glmcred.families.hurdle import Hurdle
from glmcred.families.inverse_gaussian import InverseGaussian
from glmcred.families.lognormal import Lognormal
from glmcred.families.negative_binomial import NegativeBinomial
from glmcred.families.negative_binomial_mixture import NegativeBinomialMixture
from glmcred.families.poisson import Poisson
from glmcred.families.poisson_inverse_gaussian import PoissonInverseGaussian
from glmcred.families.poisson_lognormal import PoissonLognormal
from glmcred.families.quasi_poisson import QuasiPoisson
from glmcred.families.sichel import Sichel
from glmcred.families.tweedie import Tweedie
from glmcred.families.zero_adjusted import ZeroAdjusted
from glmcred.families.zero_inflated import ZeroInflated

__all__ = [
    "GB2",
    "Binomial",
    "Cloglog",
    "Delaporte",
    "Family",
    "Gamma",
    "Gaussian",
    "GeneralisedPareto",
    "GeneralisedPoisson",
    "Hurdle",
    "InverseGaussian",
    "Lognormal",
    "NegativeBinomial",
    "NegativeBinomialMixture",
    "Poisson",
    "PoissonInverseGaussian",
    "PoissonLognormal",
    "QuasiPoisson",
    "Sichel",
    "Tweedie",
    "ZeroAdjusted",
    "ZeroInflated",
]
