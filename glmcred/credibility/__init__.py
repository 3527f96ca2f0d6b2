"""Classical credibility theory: a long table of experience in, premiums by group out."""

from glmcred.credibility._bayes import bayes
from glmcred.credibility._bonus_malus import bonus_malus, posterior_premiums
from glmcred.credibility._buhlmann_straub import buhlmann_straub
from glmcred.credibility._claim_size import dependent_claims
from glmcred.credibility._crossed import crossed
from glmcred.credibility._dependent import common_effect
from glmcred.credibility._evolutionary import evolutionary
from glmcred.credibility._fluctuation import full_credibility, homogeneity, limited_fluctuation
from glmcred.credibility._hierarchical import hierarchical
from glmcred.credibility._linear import linear_predictor
from glmcred.credibility._loaded import exponential, survival, weighted
from glmcred.credibility._modification import experience_rating
from glmcred.credibility._multidimensional import multidimensional, semilinear
from glmcred.credibility._principles import premium
from glmcred.credibility._regression import regression
from glmcred.credibility._revision import elicit_prior, expected_annual_loss, revise
from glmcred.credibility._robust import robust
from glmcred.credibility._semiparametric import semiparametric
from glmcred.credibility._unrelated import seemingly_unrelated
from glmcred.credibility.result import Result

__all__ = [
    "Result",
    "bayes",
    "bonus_malus",
    "buhlmann_straub",
    "common_effect",
    "crossed",
    "dependent_claims",
    "elicit_prior",
    "evolutionary",
    "expected_annual_loss",
    "experience_rating",
    "exponential",
    "full_credibility",
    "hierarchical",
    "homogeneity",
    "limited_fluctuation",
    "linear_predictor",
    "multidimensional",
    "posterior_premiums",
    "premium",
    "regression",
    "revise",
    "robust",
    "seemingly_unrelated",
    "semilinear",
    "semiparametric",
    "survival",
    "weighted",
]
