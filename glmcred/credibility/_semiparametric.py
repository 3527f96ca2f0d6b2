"""Semiparametric credibility: the Bayes premium under a kernel estimate of the prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from glmcred._arrays import Floats, group_sum
from glmcred._messages import check_choice
from glmcred.credibility._buhlmann_straub import BuhlmannStraub, buhlmann_straub
from glmcred.credibility._conjugate import Likelihood, named_likelihood
from glmcred.credibility._experience import read_experience
from glmcred.credibility._options import array, positive
from glmcred.credibility.result import Credibility
from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data

_MOST_KERNELS = 200
_MOST_TESTED = 2000
"""Groups whose records choose the bandwidth."""
_BANDWIDTHS = (1.0, 0.9, 0.75, 0.6, 0.45, 0.3, 0.2, 0.12)
_BATCH = 2000


@dataclass(frozen=True, eq=False)
class _Prior:
    """A mixture of conjugate priors, so that every posterior is one too."""

    likelihood: Likelihood
    shares: Floats
    parameters: dict[str, Any]

    def density(self, theta: Floats) -> Floats:
        kernels = self.likelihood.posterior(self.parameters, np.zeros(1), np.zeros(1))
        return np.asarray(kernels.pdf(theta[:, None]) @ self.shares)

    def updated(self, weight: Floats, mean: Floats) -> tuple[Floats, Any]:
        """By group and kernel, the log-likelihood of the group's mean, and the posterior."""
        model, weight, mean = self.likelihood, weight[:, None], mean[:, None]
        before = model.posterior(self.parameters, 0 * weight, 0 * weight)
        after = model.posterior(self.parameters, weight, weight * mean)
        # Bayes' rule holds at any θ, and so gives the marginal likelihood with no integral.
        theta = after.mean()
        logs = weight * model.log_kernel(theta, mean) + before.logpdf(theta) - after.logpdf(theta)
        return logs, after


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Semiparametric(Credibility):
    """`table` holds the posterior mean as `premium`, and the posterior variance as `mse`.

    Beside them are Bühlmann-Straub's `z` and `credibility_premium`.
    """

    bandwidth: float
    _prior: _Prior

    def _parameters(self) -> dict[str, Any]:
        return super()._parameters() | {"Bandwidth": self.bandwidth}

    def density(self, means: ArrayLike) -> Floats:
        """The estimated prior: how the groups' true means are distributed.

        Args:
            means: The true means at which to give it.

        Returns:
            The probability density at each.
        """
        return self._prior.density(array("means", means))


def semiparametric(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    weight: str | None = None,
    likelihood: Literal["normal", "poisson", "gamma"] = "normal",
    bandwidth: float | None = None,
) -> Semiparametric:
    """The Bayes premium, under a prior that is estimated from the groups themselves.

    Linear credibility pulls every group towards one mean, which misprices a portfolio of distinct
    kinds of risk, or one with a long tail. Here the prior is a kernel estimate, as Young proposed:

        premium = ∫ θ f(experience | θ) prior(θ) dθ / ∫ f(experience | θ) prior(θ) dθ.

    Each group has a kernel of weight `z`, of the form that is conjugate to the likelihood. The
    groups' observed means are too spread to be the centres, since they hold noise. The centres
    are their credibility premiums, spread until the prior has Bühlmann-Straub's `collective` as
    its mean and `between` as its variance.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        likelihood: The distribution of a ratio about its true mean: "poisson" for frequencies,
            and "gamma" for claim sizes. Its variance is Bühlmann-Straub's `within`.
        bandwidth: A kernel's standard deviation as a share of the prior's, above 0 and up to 1. At
            1 the premiums are Bühlmann-Straub's. By default it is the value under which each
            group's experience is likeliest, given the kernels of the others.

    Returns:
        Each group's premium beside the linear one, and the prior's `density`.
    """
    check_choice("likelihood", likelihood, ("normal", "poisson", "gamma"))
    if bandwidth is not None and positive("bandwidth", bandwidth) > 1:
        raise ModelError(f"bandwidth is {bandwidth}; it is a share of the prior's spread, up to 1.")
    experience = read_experience(data, ratio, weight, group)
    if likelihood != "normal":
        experience.refuse(experience.ratio < 0, f"is impossible under the {likelihood} likelihood")
    poisson: dict[str, Any] = {"within": "poisson", "estimator": "iterative"}
    linear = buhlmann_straub(
        experience.source,
        ratio=ratio,
        group=group,
        weight=weight,
        **poisson if likelihood == "poisson" else {},
    )
    if not (linear.between > 0 and linear.within > 0):
        raise DataError(
            f"Column {experience.column!r} varies no more than chance explains between groups, or "
            "not at all within them, so there is no prior to estimate. Use buhlmann_straub."
        )

    seen = experience.seen
    kernels = _Kernels(linear, likelihood, seen)
    volume, mean = experience.volume, experience.mean
    if bandwidth is None:
        bandwidth = kernels.likeliest_bandwidth(volume[seen], mean[seen])
    prior = kernels.prior(bandwidth)
    records, which = np.unique(np.column_stack([volume, mean]), axis=0, return_inverse=True)
    batches = np.array_split(records, -(-len(records) // _BATCH))
    premium, mse = np.hstack([_moments(prior, *batch.T) for batch in batches])[:, which.ravel()]
    return Semiparametric(
        title=f"Semiparametric credibility of {experience.column}, {likelihood} likelihood",
        table=experience.frame(
            z=linear.table["z"].to_numpy(),
            credibility_premium=linear.table["premium"].to_numpy(),
            premium=premium,
            mse=mse,
        ),
        notes=linear.notes,
        _groups=experience.groups,
        collective=linear.collective,
        within=linear.within,
        between=linear.between,
        bandwidth=bandwidth,
        _prior=prior,
    )


class _Kernels:
    """The groups' credibility premiums, of which near neighbours share a kernel."""

    def __init__(self, linear: BuhlmannStraub, name: str, seen: Any) -> None:
        self.linear, self.name = linear, name
        premium, z = (linear.table[column].to_numpy()[seen] for column in ("premium", "z"))
        keys = premium
        if len(premium) > _MOST_KERNELS:
            edges = np.quantile(premium, np.linspace(0, 1, _MOST_KERNELS // 2))
            even = np.linspace(premium.min(), premium.max(), _MOST_KERNELS // 2)
            keys = np.searchsorted(np.union1d(edges, even), premium)
        self.kernel = np.unique(keys, return_inverse=True)[1]
        self.own = z / z.sum()
        self.shares = group_sum(self.kernel, self.own)
        self.premiums = group_sum(self.kernel, self.own * premium) / self.shares

    def prior(self, bandwidth: float) -> _Prior:
        mean, within, between = self.linear.collective, self.linear.within, self.linear.between
        centres = self._centres(between * (1 - bandwidth**2))
        variance = between - self.shares @ (centres - mean) ** 2
        if self.name == "normal":
            model = named_likelihood("normal", within=within)
            return _Prior(model, self.shares, {"loc": centres, "scale": np.sqrt(variance)})
        shape = (self.shares @ centres**2) / variance  # kernels are as wide as they are high
        if self.name == "poisson":
            parameters = {"a": shape, "scale": centres / shape}
            return _Prior(named_likelihood("poisson"), self.shares, parameters)
        model = named_likelihood("gamma", shape=(mean**2 + between) / within)
        return _Prior(model, self.shares, {"a": shape + 2, "scale": centres * (shape + 1)})

    def _centres(self, variance: float) -> Floats:
        """The premiums, spread about the collective to this variance. Positive ones stay so."""
        from scipy.optimize import brentq

        mean, shares = self.linear.collective, self.shares
        if self.name == "normal":
            gaps = self.premiums - shares @ self.premiums
            return np.asarray(mean + gaps * np.sqrt(variance / (shares @ gaps**2)))

        def raised(power: float) -> Floats:
            values = np.maximum((self.premiums / self.premiums.max()) ** power, 1e-12)
            return np.asarray(mean * values / (shares @ values))

        def excess(power: float) -> float:
            return float(shares @ (raised(power) - mean) ** 2 - variance)

        highest = 1e4
        if excess(0) >= 0 or excess(highest) <= 0:
            return raised(0 if excess(0) >= 0 else highest)
        return raised(brentq(excess, 0, highest, xtol=1e-12))

    def likeliest_bandwidth(self, volume: Floats, mean: Floats) -> float:
        """By leaving one group out, and no narrower than the evidence demands."""
        from scipy.special import logsumexp

        tested = np.unique(np.linspace(0, len(mean) - 1, _MOST_TESTED).astype(np.intp))
        others = np.tile(self.shares, (len(tested), 1))
        others[np.arange(len(tested)), self.kernel[tested]] -= self.own[tested]
        others = np.maximum(others, 0) / others.sum(axis=1, keepdims=True)
        scores = np.array(
            [
                logsumexp(self.prior(h).updated(volume[tested], mean[tested])[0], axis=1, b=others)
                for h in _BANDWIDTHS
            ]
        ).sum(axis=1)
        return _BANDWIDTHS[int(np.argmax(scores >= scores.max() - 1))]


def _moments(prior: _Prior, weight: Floats, mean: Floats) -> Floats:
    """Each group's posterior mean and variance."""
    from scipy.special import softmax

    logs, posterior = prior.updated(weight, mean)
    chances, means = softmax(logs + np.log(prior.shares), axis=1), posterior.mean()
    premium = (chances * means).sum(axis=1)
    variance = (chances * (posterior.var() + (means - premium[:, None]) ** 2)).sum(axis=1)
    return np.array([premium, variance])
