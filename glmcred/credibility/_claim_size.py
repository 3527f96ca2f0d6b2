"""Claim sizes that depend on the number of claims, after Garrido, Genest and Schulz."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred.credibility._options import fraction
from glmcred.credibility._record import Rated, as_tariff, check_annual
from glmcred.credibility.result import Report, report
from glmcred.errors import DataError, ModelError
from glmcred.expressions.syntax import column_name, parse_expression
from glmcred.io.data import Data, as_table
from glmcred.portfolio.experience import Priced, price_experience
from glmcred.tariff.adjust import shifted
from glmcred.tariff.control import controlled
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Term

if TYPE_CHECKING:
    from glmcred.fitting.result import Fit

_MOST_COUNTED = 4
"""The table's last row holds this many claims or more."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DependentClaims(Report):
    """`table` sets the mean claim against the independent model's, by the number of claims.

    Attributes:
        relativity: What each further claim multiplies a policy's mean claim by.
        pvalue: Of the test that the relativity is 1.
        dependent: Whether the test rejects that, and so whether the premium is corrected.
        severity: The fit of the claim sizes, with the count as a term if `dependent`.
        tariff: The pure premium for a year of cover, which needs no count to quote.
        error: The most that `tariff` departs from `predict` on the portfolio, as a share.
    """

    relativity: float
    pvalue: float
    dependent: bool
    severity: "Fit"
    tariff: Tariff
    error: float
    _frequency: Tariff
    _first_claim: Tariff

    def _parameters(self) -> dict[str, Any]:
        return {
            "Relativity per further claim": self.relativity,
            "p-value of independence": self.pvalue,
            "Premium": "corrected" if self.dependent else "frequency times severity",
            "Largest error of the tariff": f"{self.error:.2%}" if self.dependent else None,
        }

    def predict(self, data: Data) -> Floats:
        """The exact pure premium for a year of cover, of which `tariff` is the table form.

        Args:
            data: Quotes, with the rating columns of the frequency and of the severity.

        Returns:
            One premium per row.
        """
        table = as_table(data)
        rates = self._frequency.predict(table)
        relativity = self.relativity if self.dependent else 1.0
        correction = _log_correction(model_of(self._frequency), rates, relativity)
        return rates * self._first_claim.predict(table) * np.exp(correction)


def dependent_claims(
    frequency: Rated, severity: str, data: Data, *, significance: float = 0.05, **options: Any
) -> DependentClaims:
    """Test whether claim size depends on the number of claims, and if so correct the premium.

    The count N becomes a term of the severity, so that the mean claim is `μ r^(N - 1)`, where `μ`
    is that of a policy with one claim. The pure premium `μ E[N r^(N - 1)]` is then

        λ μ exp(λ (r - 1))                     for Poisson claims of mean λ,
        λ μ (1 - λ (r - 1) / θ)^-(θ + 1)       for negative binomial ones.

    The last factor is no product of relativities. The tariff takes the power of λ that is nearest
    to it on the portfolio and keeps the total, and `error` says how near that is.

    Args:
        frequency: A Poisson or negative binomial fit or tariff of the claim counts.
        severity: The formula of the claims' total cost, without the count: "amount ~ coverage".
        data: The policies, with their claim counts and costs.
        significance: The level of the test. Above it, the premium is left uncorrected.
        **options: Options of `glmcred.fit` for the severity. By default the family is "gamma",
            and the exposure is the count.

    Returns:
        The test, and the `tariff` of the pure premium.
    """
    from glmcred.fitting.api import fit

    significance, counts = fraction("significance", significance), as_tariff("frequency", frequency)
    stored, table = model_of(counts), as_table(data)
    if stored.family.name not in ("poisson", "quasi_poisson", "negative_binomial"):
        raise ModelError(
            f"frequency must be a poisson or negative_binomial fit, and not {stored.family.name}."
        )
    count = stored.response
    column = column_name(parse_expression(count))
    if column is None or stored.weights:
        raise ModelError("The frequency's response must be the column of each row's claim count.")
    options = {"family": "gamma"} | ({} if "weights" in options else {"exposure": count}) | options
    policies = price_experience(counts, table, "error", options.get("invalid", "error"))
    if np.ptp(np.append(policies.actual[policies.actual > 0.5], 1)) < 0.5:
        raise DataError(f"No row has more than one of {column!r}, so there is nothing to test.")

    independent = fit(severity, table, **options)
    plain = as_tariff("severity", independent)
    joint = fit(f"{severity} + {count}", table, **options)
    term = count if count in joint.params else column
    relativity, pvalue = float(np.exp(joint.params[term])), float(joint.pvalues[term])
    if not np.isfinite(pvalue):
        raise DataError(f"The effect of {column!r} cannot be told from the other terms' effects.")
    dependent, notes, error = pvalue < significance, list(table.notes), 0.0
    sizes = Tariff(controlled(model_of(joint.tariff), {column: 1})) if dependent else plain
    tariff = counts * sizes
    if dependent:
        check_annual(counts, notes)
        tariff, error = _corrected(counts, sizes, policies, relativity)
        _check_total(tariff, policies, plain, notes)
    return DependentClaims(
        title=f"Dependence of {model_of(plain).response} on the number of {column}",
        table=_by_count(price_experience(plain, policies.table, "error", "drop"), column),
        notes=notes,
        relativity=relativity,
        pvalue=pvalue,
        dependent=dependent,
        severity=joint if dependent else independent,
        tariff=tariff,
        error=error,
        _frequency=counts,
        _first_claim=sizes,
    )


def _log_correction(frequency: Model, rates: Floats, relativity: float) -> Floats:
    """The log of E[N r^(N - 1)] / E[N], from the count's generating function."""
    growth, theta = rates * (relativity - 1), frequency.family.parameters.get("theta")
    if theta is None:
        return growth
    if (growth >= theta).any():
        raise ModelError(
            f"With each further claim {relativity:.3g} times as dear, and counts this "
            "overdispersed, the expected cost is infinite. Cap the claims, or leave out fleets."
        )
    return np.asarray(-(theta + 1) * np.log1p(-growth / theta))


def _corrected(
    counts: Tariff, sizes: Tariff, policies: Priced, relativity: float
) -> tuple[Tariff, float]:
    """The tariff nearest to the corrected premium, and its largest relative error."""
    stored, logs = model_of(counts), np.log(policies.rate)
    exact = _log_correction(stored, policies.rate, relativity)
    cost = policies.expected * sizes.predict(policies.table) * np.exp(exact)
    spread = logs - np.average(logs, weights=cost)
    power = float(cost @ (spread * exact) / (cost @ spread**2)) if np.ptp(logs) > 1e-9 else 0.0
    gap = power * logs - exact
    level = -float(np.log(np.average(np.exp(gap), weights=cost)))
    error = float(np.abs(np.expm1(gap + level)).max())

    mean = replace(
        stored.mean,
        intercept=stored.mean.intercept * (1 + power),
        terms=[_raised(term, 1 + power) for term in stored.mean.terms],
        offsets=[f"{1 + power!r} * ({text})" for text in stored.mean.offsets],
    )
    description = (
        f"Each further claim multiplies a policy's mean claim by {relativity:.4g}. To allow for "
        f"that, the frequency is raised to the power {1 + power:.4f} and multiplied by "
        f"{np.exp(level):.4f}, which is within {error:.2%} of the exact correction."
    )
    figures = {"relativity": relativity, "power": 1 + power, "error": error}
    raised = shifted(replace(stored, mean=mean), level)
    return Tariff(recorded(stored, raised, "dependence", description, figures)) * sizes, error


def _raised(term: Term, power: float) -> Term:
    columns = [
        replace(
            column,
            effects=[effect * power for effect in column.effects],
            errors=[error and error * abs(power) for error in column.errors],
            absent=column.absent * power,
        )
        for column in term.columns
    ]
    covariance = term.covariance and (power**2 * np.array(term.covariance)).tolist()
    return replace(term, columns=columns, covariance=covariance)


def _check_total(tariff: Tariff, policies: Priced, plain: Tariff, notes: list[str]) -> None:
    """The correction rests on the count's distribution, and a wrong one shows in the total."""
    before = policies.expected @ plain.predict(policies.table)
    change = float(policies.volume @ tariff.predict(policies.table) / before - 1)
    if abs(change) > 0.02:
        report(
            notes,
            f"The correction moves the portfolio's premium by {change:+.1%}. That is right if its "
            "rows cover much less than a year. If they do not, the counts are more varied than "
            "the frequency's family allows: try negative_binomial, or use with_level.",
        )


def _by_count(claims: Priced, column: str) -> pd.DataFrame:
    number = claims.table.numbers(column)
    sums = pd.DataFrame(
        {"policies": 1, "claims": number, "actual": claims.actual, "expected": claims.expected}
    )
    table = sums.groupby(np.minimum(number.round(), _MOST_COUNTED).astype(int)).sum()
    table["mean_claim"] = table["actual"] / table["claims"]
    table["actual_over_expected"] = table.pop("actual") / table.pop("expected")
    labels = [f"{n}{'+' * (n == _MOST_COUNTED)}" for n in table.index]
    return table.set_axis(pd.Index(labels, name="count"))
