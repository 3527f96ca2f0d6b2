"""Bayesian premiums: exact for the conjugate pairs, and by quadrature for any other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.credibility._conjugate import Likelihood, LikelihoodName, named_likelihood
from glmcred.credibility._experience import Experience, read_experience
from glmcred.credibility._options import Function
from glmcred.credibility._risk import Divergent, Risk, as_risk, far_out, is_distribution
from glmcred.credibility.result import Credibility, report
from glmcred.errors import ConvergenceWarning, DataError, ModelError
from glmcred.io.data import Data
from glmcred.solvers.credibility.moments import divide

# A posterior is resolved once no quadrature node holds more than this much of it.
_RESOLVED = 1e-3
_REFINEMENTS = 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bayes(Credibility):
    """`table` holds the posterior mean as `premium`, and the posterior variance as `mse`.

    Beside them are Bühlmann's `z` and `credibility_premium` under the same prior: the best linear
    approximation, which for a `conjugate` pair is exact.
    """

    conjugate: bool


@dataclass(frozen=True)
class _Solution:
    collective: float
    within: float
    between: float
    coefficient: float
    premium: Floats
    mse: Floats


def bayes(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    likelihood: LikelihoodName | Function,
    prior: Any,
    weight: str | None = None,
    within: float | None = None,
    shape: float | None = None,
) -> Bayes:
    """The Bayes premium, `E[μ(θ) | experience]`, where μ(θ) is the mean loss of a risk θ.

    Each group draws its θ from `prior`, a frozen scipy distribution; given θ, its periods are
    independent. For a named `likelihood` θ is the mean itself, and a ratio is the average over
    `weight` exposures, trials or claims:

        poisson                conjugate to gamma
        bernoulli, binomial    conjugate to beta
        normal                 conjugate to norm; `within` is the variance at unit weight
        exponential, gamma     conjugate to invgamma; `shape` is the gamma's

    Any other prior is integrated numerically. So is a `likelihood` given as a function from θ to a
    frozen scipy distribution, for which a row counts as `weight` identical observations.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        likelihood: One of the names above, or a function from θ to a frozen scipy distribution.
        prior: The distribution of θ in the portfolio, such as `stats.gamma(2, scale=0.05)`.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        within: For the normal likelihood, the variance at unit weight.
        shape: For the gamma likelihood, its shape.

    Returns:
        Each group's posterior mean and variance, beside the linear credibility premium.

    Examples:
        >>> from glmcred import credibility
        >>> from scipy import stats
        >>> record = {"policy": 1, "claims": [0, 2, 1]}
        >>> prior = stats.gamma(2, scale=1 / 7)
        >>> fit = credibility.bayes(
        ...     record, ratio="claims", group="policy", likelihood="poisson", prior=prior
        ... )
        >>> fit.predict().round(3).tolist()  # (2 + 3 claims) / (7 + 3 years)
        [0.5]
    """
    with far_out():
        risk = check_prior("prior", prior)
        experience = read_experience(data, ratio, weight, group)
        notes = experience.notes()
        parameters = None
        if isinstance(likelihood, str):
            model = named_likelihood(likelihood, within=within, shape=shape)
            outside = (experience.ratio < model.low) | (experience.ratio > model.high)
            experience.refuse(outside, f"is impossible under the {likelihood} likelihood")
            parameters = model.conjugate_parameters(prior)
            law = _named_law(model, experience)
        elif within is not None or shape is not None or not callable(likelihood):
            raise ModelError("likelihood must be a name; or a function, without within or shape.")
        else:
            law = _scipy_law(likelihood, experience)
        try:
            if parameters is None:
                solution = _integrate(law, risk, experience, notes)
            else:
                solution = _update(model, parameters, prior, experience)
        except Divergent:
            raise ModelError("The premium is infinite: the prior's tail is too heavy.") from None

    z = divide(experience.volume, experience.volume + solution.coefficient)
    if np.isnan(solution.coefficient):
        z = np.full(len(z), np.nan)
        notes.append("A variance is infinite under this prior, so there is no credibility premium.")
    return Bayes(
        title=f"Bayes premium of {experience.column}, "
        + ("by numerical integration" if parameters is None else "conjugate prior"),
        table=experience.frame(
            z=z,
            credibility_premium=z * experience.mean + (1 - z) * solution.collective,
            premium=solution.premium,
            mse=solution.mse,
        ),
        notes=notes,
        _groups=experience.groups,
        collective=solution.collective,
        within=solution.within,
        between=solution.between,
        conjugate=parameters is not None,
    )


def check_prior(option: str, prior: Any) -> Risk:
    if not is_distribution(prior):
        raise ModelError(f"{option} must be a frozen scipy distribution, such as stats.gamma(2).")
    return as_risk(prior, option=option)


def _update(
    model: Likelihood, parameters: dict[str, float], prior: Any, experience: Experience
) -> _Solution:
    collective, between = float(prior.mean()), float(prior.var())
    if not np.isfinite(collective):
        raise Divergent
    posterior = model.posterior(parameters, experience.volume, experience.volume * experience.mean)
    k = model.coefficient(parameters)
    return _Solution(collective, k * between, between, k, posterior.mean(), posterior.var())


@dataclass(frozen=True)
class _Law:
    """A likelihood as functions of θ."""

    mean: Function
    variance: Function
    log_likelihood: Callable[[Floats, Ints], Floats]  # of some rows


def _named_law(model: Likelihood, experience: Experience) -> _Law:
    def log_likelihood(theta: Floats, rows: Ints) -> Floats:
        owner = experience.owner[rows[0]]
        return np.asarray(
            experience.volume[owner] * model.log_kernel(theta, experience.mean[owner])
        )

    def mean(theta: Floats) -> Floats:
        return np.where((theta >= model.low) & (theta <= model.high), theta, np.nan)

    return _Law(mean, model.variance, log_likelihood)


def _scipy_law(likelihood: Function, experience: Experience) -> _Law:
    def given(theta: Floats) -> Any:
        advice = "likelihood must map an array of θ to a frozen scipy distribution."
        try:
            distribution = likelihood(theta)
        except (TypeError, ValueError) as error:
            raise ModelError(f"{advice} It raised {error!r}.") from error
        if not is_distribution(distribution):
            raise ModelError(advice)
        return distribution

    def log_likelihood(theta: Floats, rows: Ints) -> Floats:
        distribution = given(theta)
        density = getattr(distribution, "logpmf", None) or distribution.logpdf
        values, position = np.unique(experience.ratio[rows], return_inverse=True)
        counts = group_sum(position, experience.weight[rows], len(values))
        return np.asarray(sum(n * density(x) for x, n in zip(values, counts, strict=True)))

    return _Law(lambda theta: given(theta).mean(), lambda theta: given(theta).var(), log_likelihood)


def _expectation(risk: Risk, values: Any) -> float:
    """Points of negligible probability, where a likelihood's moments may overflow, are skipped."""
    negligible = (risk.band == 0) & (risk.log_p < -40) & ~np.isfinite(values)
    return risk.mean(np.where(negligible, 0.0, values))


def _or_infinite(risk: Risk, values: Any) -> float:
    try:
        return _expectation(risk, values)
    except Divergent:
        return np.inf


def _integrate(law: _Law, prior: Risk, experience: Experience, notes: list[str]) -> _Solution:
    means = law.mean(prior.x)
    if (invalid := np.nansum(np.exp(prior.log_p) * np.isnan(means))) > 1e-12:
        raise ModelError(
            f"The prior gives probability {invalid:.2g} to values of θ for which the likelihood "
            "has no mean, or is not defined."
        )
    collective = _expectation(prior, means)
    within = _or_infinite(prior, law.variance(prior.x))
    between = _or_infinite(prior, (means - collective) ** 2)
    premium, mse = np.full((2, len(experience.groups)), [[collective], [between]])
    for at, rows in enumerate(experience.by_group()):
        if len(rows):
            posterior = _posterior(law, prior, rows, experience.groups.index[at], notes)
            means = law.mean(posterior.x)
            premium[at] = _expectation(posterior, means)
            mse[at] = _or_infinite(posterior, (means - premium[at]) ** 2)
    k = np.nan if np.isinf(within + between) else within / between if between > 0 else np.inf
    return _Solution(collective, within, between, k, premium, mse)


def _posterior(law: _Law, prior: Risk, rows: Ints, name: Any, notes: list[str]) -> Risk:
    """The prior reweighted, its panels split until they resolve even a very narrow posterior."""
    for _ in range(_REFINEMENTS):
        logs = law.log_likelihood(prior.x, rows)
        logs = np.where(np.isnan(logs), -np.inf, logs)
        if not (logs + prior.log_p > -np.inf).any():
            raise DataError(
                f"The experience of group {name} is impossible under this likelihood and prior."
            )
        posterior = prior.tilted(logs)[0]
        mass = np.nan_to_num(np.exp(posterior.log_p))
        if prior.edges is None or mass.max() < _RESOLVED:
            return posterior
        crowded = np.convolve(mass > _RESOLVED / 10, np.ones(25), mode="same") > 0
        prior = prior.split_at(prior.x[crowded])
    report(notes, f"The posterior of group {name} is too narrow to resolve.", ConvergenceWarning)
    return posterior
