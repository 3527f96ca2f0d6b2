"""From an insurer's extracts of policies and claims to tables that can be fitted."""

from glmcred.portfolio.extracts.api import prepare
from glmcred.portfolio.extracts.book import PreparedBook

__all__ = ["PreparedBook", "prepare"]
