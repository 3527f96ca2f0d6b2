"""The distributions of the response. A parameter that is given is fixed; the rest are estimated."""

from glmcred.families.base import Family
from glmcred.families.binomial import Binomial
from glmcred.families.gamma import Gamma
from glmcred.families.gaussian import Gaussian
from glmcred.families.inverse_gaussian import InverseGaussian
from glmcred.families.poisson import Poisson
from glmcred.families.tweedie import Tweedie

__all__ = ["Binomial", "Family", "Gamma", "Gaussian", "InverseGaussian", "Poisson", "Tweedie"]
