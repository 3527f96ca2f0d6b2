"""The overall rate level: development, trend, premium at today's rates and the indicated change."""

from glmcred.portfolio.development.ladder import ChainLadder, chain_ladder
from glmcred.ratemaking.api import indicate
from glmcred.ratemaking.indication import Indication
from glmcred.ratemaking.rate_history import on_level
from glmcred.ratemaking.trends import Trend, trend

__all__ = ["ChainLadder", "Indication", "Trend", "chain_ladder", "indicate", "on_level", "trend"]
