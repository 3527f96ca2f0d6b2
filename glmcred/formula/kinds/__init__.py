"""The kinds of term. To add one, subclass `TermKind` in a file of its own and list it here."""

from glmcred.formula.kinds.band import BandKind
from glmcred.formula.kinds.base import TermKind
from glmcred.formula.kinds.factor import AsFactor
from glmcred.formula.kinds.offset import Offset
from glmcred.formula.kinds.polynomial import Polynomial
from glmcred.formula.kinds.smooth import Interaction, Map, SmoothCurve, Tensor
from glmcred.formula.kinds.splines import BSplines, CubicSplines, CyclicSplines, NaturalSplines
from glmcred.formula.kinds.trend import TrendKind

KINDS: dict[str, TermKind] = {
    name: kind
    for kind in (
        AsFactor(),
        BandKind(),
        BSplines(),
        NaturalSplines(),
        CubicSplines(),
        CyclicSplines(),
        Polynomial(),
        TrendKind(),
        Offset(),
        SmoothCurve(),
        Tensor(),
        Interaction(),
        Map(),
    )
    for name in (kind.name, *kind.aliases)
}
"""By each name that a formula may call it."""
