"""What a prepared book remembers for the rate level: its claims before any trend or cap."""

from dataclasses import dataclass

from glmcred._arrays import Floats, Ints
from glmcred.portfolio.extracts.development import Development
from glmcred.portfolio.extracts.options import CostOptions, CoverOptions


@dataclass(frozen=True, eq=False)
class ClaimHistory:
    """The matched claims, and the options that they were prepared with."""

    peril: Ints
    day: Ints
    paid: Floats
    dated: bool
    """Whether `day` is in the accident's year, and not just in the middle of its cover."""
    development: Development
    below_cap: Floats
    """What each developed claim is multiplied by before it is capped."""
    unmatched: tuple[Ints, Floats, Floats]
    """The peril, day and amount of each payment in the experience that found no cover."""
    cover: CoverOptions
    costs: CostOptions
    day_first: bool | None
