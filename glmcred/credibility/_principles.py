"""Premium principles: from a loss distribution to a price."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice, listing
from glmcred.credibility._options import Function, evaluate, finite, fraction, non_negative
from glmcred.credibility._risk import (
    Divergent,
    Risk,
    as_risk,
    far_out,
    mask_underflow,
    panel_nodes,
)
from glmcred.errors import ModelError


def _net(risk: Risk) -> float:
    return risk.mean(risk.x)


def variance_of(risk: Risk) -> float:
    return risk.mean((risk.x - _net(risk)) ** 2)


def _expected_value(risk: Risk, loading: float) -> float:
    return (1 + loading) * _net(risk)


def _variance(risk: Risk, loading: float) -> float:
    return _net(risk) + loading * variance_of(risk)


def _modified_variance(risk: Risk, loading: float) -> float:
    mean, variance = _net(risk), variance_of(risk)
    if variance > 0 and mean <= 1e-12 * np.sqrt(variance):
        raise ModelError("This principle divides by the mean loss, which must be positive.")
    return mean + loading * variance / mean if variance > 0 else mean


def _standard_deviation(risk: Risk, loading: float) -> float:
    return _net(risk) + loading * float(np.sqrt(variance_of(risk)))


def _absolute_deviation(risk: Risk, loading: float) -> float:
    return _net(risk) + loading * risk.mean(np.abs(risk.x - risk.quantile(0.5)))


def _exponential_tilt(risk: Risk, loading: float, centre: float) -> tuple[Risk, float]:
    # On the very edge of convergence rounding would decide, so look just beyond it.
    risk.tilted(loading * (1 + 1e-9) * (risk.x - centre))
    return risk.tilted(loading * (risk.x - centre))


def _exponential(risk: Risk, loading: float) -> float:
    mean = _net(risk)
    if loading == 0:
        return mean
    growth = _exponential_tilt(risk, loading, mean)[1]
    if growth < 1e-4:  # the logarithm of a number so near 1 has lost its digits
        exponent = loading * (risk.x - mean)
        logs = np.maximum(exponent, 0) + np.log(-np.expm1(-np.abs(exponent)))
        scale, total = risk.total(risk.log_p + logs, np.sign(exponent))
        growth = float(np.log1p(np.exp(scale) * total))
    return mean + growth / loading


def _esscher(risk: Risk, loading: float) -> float:
    return _net(_exponential_tilt(risk, loading, _net(risk))[0])


def _kamps(risk: Risk, loading: float) -> float:
    if risk.x[0] < 0:
        raise ModelError("The Kamps principle is for losses that are never negative.")
    if risk.x[-1] == 0:
        return 0.0
    # As the loading falls to zero, the weight becomes proportional to the loss.
    return _net(risk.tilted(np.log(-np.expm1(-loading * risk.x) if loading else risk.x))[0])


def _tail(risk: Risk, threshold: float) -> Risk:
    risk = risk.split_at([threshold])
    if not (risk.log_p[risk.x > threshold] > -1e299).any():
        raise ModelError(f"No loss exceeds {threshold:.6g}, so there is no tail to average.")
    return risk.tilted(np.where(risk.x > threshold, 0.0, -np.inf))[0]


def _tail_expectation(risk: Risk, threshold: float) -> float:
    return _net(_tail(risk, threshold))


def _modified_tail(risk: Risk, loading: float, threshold: float) -> float:
    return _modified_variance(_tail(risk, threshold), loading)


def _distorted(risk: Risk, log_g: Function) -> float:
    """The median, plus ∫ g(S) above it, less ∫ (1 - g(S)) below; `log_g` takes log S."""
    median = risk.quantile(0.5)

    def log_height(x: Floats, log_survival: Floats) -> Floats:
        logs: Floats = log_g(np.minimum(log_survival, 0.0))
        return np.where(x >= median, logs, np.log(np.maximum(-np.expm1(logs), 0.0)))

    if risk.edges is None:
        log_mass = np.logaddexp.accumulate(np.nan_to_num(risk.log_p, nan=-np.inf)[::-1])[::-1]
        # What lies beyond the last point keeps a power tail's shape up to the end.
        beyond = 0.0 if risk.band[-1] == 0 else max(1 - np.nansum(np.exp(risk.log_p)), 0.0)
        log_survival = np.append(log_mass[1:], -np.inf)
        log_survival = np.logaddexp(log_survival, np.log(beyond if beyond > 1e-14 else 0.0))
        width = np.diff(risk.x, append=risk.x[-1] + 1)
        body = 0.0
    else:
        from scipy.integrate import quad

        width = np.where(risk.band == 0, 0.0, panel_nodes(risk.edges)[1].ravel())
        # Some survival functions are slow integrals, so ask only where it can matter.
        asked = (risk.band != 0) & ~(risk.log_p < -1e5)
        log_survival = np.where(risk.x < median, 0.0, -np.inf)
        log_survival[asked] = risk.distribution.logsf(risk.x[asked])
        inside = risk.band.reshape(len(risk.edges) - 1, -1)[:, 0] == 0
        left, step = risk.edges[:-1][inside], np.diff(risk.edges)[inside]

        def across_panels(share: float) -> float:
            x = left + share * step
            heights = np.exp(log_height(x, risk.distribution.logsf(x)))
            return float(np.nansum(heights * np.where(left >= median, step, -step)))

        # Adaptive, because a distortion may have kinks or steps.
        body = quad(across_panels, 0, 1, epsabs=0, epsrel=1e-10, limit=100, full_output=1)[0]
    logs = mask_underflow(log_height(risk.x, log_survival), risk.band) + np.log(width)
    scale, total = risk.total(logs, np.where(risk.x >= median, 1.0, -1.0))
    return median + body + float(np.exp(scale) * total)


def _distortion(risk: Risk, distortion: Function) -> float:
    def log_g(log_survival: Floats) -> Floats:
        values = evaluate("distortion", distortion, np.exp(log_survival))
        return np.where(log_survival > -np.inf, np.log(np.clip(values, 0, 1)), -np.inf)

    return _distorted(risk, log_g)


def _proportional_hazard(risk: Risk, index: float) -> float:
    return _distorted(risk, lambda log_survival: log_survival / index)


def _zero_utility(risk: Risk, utility: Function) -> float:
    from scipy.optimize import brentq

    indifferent = float(evaluate("utility", utility, np.zeros(1))[0])
    ruin = -1e300

    def gain(price: float) -> float:
        values = evaluate("utility", utility, price - risk.x) - indifferent
        # A loss beyond the utility's domain is ruin, which no other outcome makes up for.
        if (np.isnan(values) & (risk.log_p > -np.inf) & (risk.x > price)).any():
            return ruin
        try:
            return max(risk.mean(values), ruin)
        except Divergent:
            return ruin

    mean = _net(risk)
    step = risk.mean(np.abs(risk.x - mean))
    start = gain(mean)
    if step <= 1e-14 * abs(mean) or start == 0:
        return mean
    near = mean
    for doubling in range(40):
        far = mean - np.sign(start) * step * 2.0**doubling
        if np.sign(gain(far)) != np.sign(start):
            price = float(brentq(gain, near, far, xtol=1e-13 * step, maxiter=500))
            if gain(price - 1e-9 * (step + abs(price))) > ruin or not risk.band.any():
                return price
            break
        near = far
    raise Divergent


def _quantile(risk: Risk, level: float) -> float:
    return risk.quantile(level)


Principle = Literal[
    "net",
    "expected_value",
    "variance",
    "modified_variance",
    "standard_deviation",
    "exponential",
    "esscher",
    "kamps",
    "conditional_tail_expectation",
    "modified_tail",
    "distortion",
    "proportional_hazard",
    "zero_utility",
    "quantile",
    "absolute_deviation",
]
_PRINCIPLES: dict[Principle, tuple[Callable[..., float], tuple[str, ...]]] = {
    "net": (_net, ()),
    "expected_value": (_expected_value, ("loading",)),
    "variance": (_variance, ("loading",)),
    "modified_variance": (_modified_variance, ("loading",)),
    "standard_deviation": (_standard_deviation, ("loading",)),
    "exponential": (_exponential, ("loading",)),
    "esscher": (_esscher, ("loading",)),
    "kamps": (_kamps, ("loading",)),
    "conditional_tail_expectation": (_tail_expectation, ("threshold",)),
    "modified_tail": (_modified_tail, ("loading", "threshold")),
    "distortion": (_distortion, ("distortion",)),
    "proportional_hazard": (_proportional_hazard, ("index",)),
    "zero_utility": (_zero_utility, ("utility",)),
    "quantile": (_quantile, ("level",)),
    "absolute_deviation": (_absolute_deviation, ("loading",)),
}


def _check_index(option: str, index: object) -> float:
    if finite(option, index) < 1:
        raise ModelError(f"index is {index}; it must be 1 or more, as S is raised to 1 / index.")
    return finite(option, index)


def _check_distortion(option: str, distortion: Any) -> Any:
    values = evaluate(option, distortion, np.linspace(0, 1, 101))
    if not (np.allclose(values[[0, -1]], [0, 1]) and (np.diff(values) >= -1e-12).all()):
        raise ModelError("distortion must rise from g(0) = 0 to g(1) = 1, and never fall.")
    return distortion


def _check_utility(option: str, utility: Any) -> Any:
    poorer, level, richer = evaluate(option, utility, np.array([-1e-3, 0, 1e-3]))
    if not np.isfinite(level) or richer < level or poorer > level:
        raise ModelError("utility must be a rising function of the gain, and finite at 0.")
    return utility


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "loading": non_negative,
    "threshold": finite,
    "level": fraction,
    "index": _check_index,
    "distortion": _check_distortion,
    "utility": _check_utility,
}


def pricer(principle: Principle, terms: dict[str, Any]) -> Callable[[Risk], float]:
    """A principle with its terms checked, ready to price risks."""
    check_choice("principle", principle, _PRINCIPLES)
    terms = {name: value for name, value in terms.items() if value is not None}
    needed = _PRINCIPLES[principle][1]
    by_level = "threshold" in needed and "threshold" not in terms
    if set(terms) != {"level" if by_level and name == "threshold" else name for name in needed}:
        wanted = " and ".join(needed).replace("threshold", "either threshold or level")
        raise ModelError(
            f"The {principle} principle takes {wanted or 'no terms'}; "
            f"it was given {listing(terms) or 'none'}."
        )
    checked = {name: _CHECKS[name](name, value) for name, value in terms.items()}
    return partial(_price, principle, checked)


def _price(principle: Principle, terms: dict[str, Any], risk: Risk) -> float:
    function, needed = _PRINCIPLES[principle]
    terms = dict(terms)
    try:
        with far_out():
            if "threshold" in needed and "level" in terms:
                terms["threshold"] = risk.quantile(terms.pop("level"))
            price = function(risk, **terms)
        if not np.isfinite(price):
            raise Divergent
    except Divergent:
        raise ModelError(
            f"The {principle} premium is infinite: the risk's tail is too heavy for it. Limit the "
            "loss, or choose a lighter loading or another principle."
        ) from None
    return float(price)


def premium(
    risk: Any,
    principle: Principle = "net",
    *,
    weights: Any = None,
    loading: float | None = None,
    threshold: float | None = None,
    level: float | None = None,
    index: float | None = None,
    distortion: Function | None = None,
    utility: Function | None = None,
) -> float:
    """The premium for a loss X: a sample with optional `weights`, or a frozen scipy distribution.

    A sample is taken as the whole distribution, so its variance divides by the total weight. An
    infinite premium is a `ModelError`. With α the `loading` and S the survival function:

        net                            E X
        expected_value                 (1 + α) E X
        variance                       E X + α Var X
        modified_variance              E X + α Var X / E X
        standard_deviation             E X + α sd X
        absolute_deviation             E X + α E |X - median|
        exponential                    log E exp(αX) / α
        esscher                        E[X exp(αX)] / E exp(αX)
        kamps                          E[X (1 - exp(-αX))] / E[1 - exp(-αX)]
        conditional_tail_expectation   E[X | X > threshold], or above the quantile at `level`
        modified_tail                  the same, plus α times the tail's variance over its mean
        distortion                     ∫ distortion(S(x)) dx
        proportional_hazard            ∫ S(x)^(1 / index) dx
        zero_utility                   H such that E utility(H - X) = utility(0)
        quantile                       the smallest x with F(x) >= level

    Args:
        risk: The loss: a sample, or a frozen scipy distribution.
        principle: One of the names above.
        weights: The weight of each value of a sample.
        loading: The principle's α.
        threshold: The loss at which the tail starts.
        level: The probability of a quantile, such as 0.99.
        index: The proportional hazard's index, 1 or more.
        distortion: A function that rises from g(0) = 0 to g(1) = 1.
        utility: A rising function of the gain.

    Returns:
        The premium.

    Examples:
        >>> from glmcred import credibility
        >>> round(credibility.premium([0, 1000], "standard_deviation", loading=0.2), 2)
        600.0
    """
    terms = {"loading": loading, "threshold": threshold, "level": level, "index": index}
    price = pricer(principle, terms | {"distortion": distortion, "utility": utility})
    with far_out():
        return price(as_risk(risk, weights))
