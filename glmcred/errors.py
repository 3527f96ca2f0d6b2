"""The errors and warnings that glmcred raises."""

__all__ = [
    "ConstraintError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "GlmcredError",
    "GlmcredWarning",
    "LimitError",
    "ModelError",
    "ModelWarning",
    "SpecError",
    "TariffError",
]


class GlmcredError(ValueError):
    """The base of every error that bad input can cause."""


class DataError(GlmcredError):
    """A file cannot be read, or a table holds values that cannot be used."""


class FormulaError(GlmcredError):
    """A formula is malformed, or uses something outside the whitelist."""


class ModelError(GlmcredError):
    """The options do not describe a model that can be fitted, or a question it can answer."""


class ConstraintError(ModelError):
    """A constraint or prior is malformed, or the constraints conflict."""


class TariffError(GlmcredError):
    """A tariff file is damaged or of a newer format, or a tariff cannot be exported."""


class SpecError(GlmcredError):
    """A spec file is malformed."""


class LimitError(GlmcredError):
    """The input is past a stated limit of size."""


class GlmcredWarning(UserWarning):
    """The base of every warning."""


class DataWarning(GlmcredWarning):
    """Something in the data deserves a look: rows left out, or levels that nearly match."""


class ModelWarning(GlmcredWarning):
    """The fit stands, with a caveat: aliased columns, or a few rows that dominate."""


class ConvergenceWarning(GlmcredWarning):
    """An estimate did not converge."""
