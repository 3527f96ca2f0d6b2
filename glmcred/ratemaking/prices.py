"""A tariff's prices, as an indication counts premium: for a year, and before any tax."""

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of


def untaxed_share(tariff: Tariff, role: str) -> float:
    """The share of a tariff's price that is not tax. A frequency or a severity is refused."""
    if not isinstance(tariff, Tariff):
        raise ModelError(f"{role} must be a tariff, not a {type(tariff).__name__}.")
    if (measure := tariff.basis.measure) in ("frequency", "severity"):
        raise ModelError(f"{role} is a {measure}. Multiply the frequency by the severity first.")
    rules = model_of(tariff).premium
    return 1 - (rules.tax if rules else 0.0)


def premium_before_tax(tariff: Tariff, table: Table) -> Floats:
    share = untaxed_share(tariff, "current")
    return tariff.predict(table) * share
