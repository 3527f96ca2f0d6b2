"""offset(x): a known part of the predictor."""

from glmcred.formula.kinds.base import TermKind


class Offset(TermKind):
    """A number whose coefficient is 1."""

    name = "offset"
    place = "offset"
