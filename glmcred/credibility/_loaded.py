"""Credibility under a premium principle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import check_choice
from glmcred.credibility._buhlmann_straub import estimate_between, pooled
from glmcred.credibility._experience import Experience, read_experience
from glmcred.credibility._options import Function, array, evaluate, positive
from glmcred.credibility._principles import Principle, pricer
from glmcred.credibility._risk import Risk, from_points
from glmcred.credibility.result import Credibility, truncate
from glmcred.errors import ModelError
from glmcred.io.data import Data
from glmcred.solvers.credibility.moments import divide


@dataclass(frozen=True, eq=False)
class _Mixture:
    """Each group's distribution: `z` of its own experience, and the rest of the collective's."""

    experience: Experience
    within: float
    between: float
    z: Floats
    notes: list[str]

    @property
    def shares(self) -> Floats:
        """Each row's probability in the collective distribution."""
        experience = self.experience
        standing = self.z if self.between > 0 else experience.volume
        return (
            experience.weight
            * divide(standing / standing.sum(), experience.volume)[experience.owner]
        )

    def means(self, values: Floats) -> tuple[Floats, float]:
        """The expectation of row values under each group's distribution, and the collective."""
        collective = float(self.shares @ values)
        return self.z * self.experience.with_ratio(values).mean + (
            1 - self.z
        ) * collective, collective

    def fields(self, title: str, premiums: Floats, collective: float) -> dict[str, Any]:
        return {
            "title": f"Credibility of {self.experience.column} {title}",
            "table": self.experience.frame(z=self.z, premium=premiums),
            "notes": self.notes,
            "_groups": self.experience.groups,
            "collective": collective,
            "within": self.within,
            "between": self.between,
        }


def _mix(experience: Experience, within: float, estimate: float, name: str) -> _Mixture:
    notes = experience.notes()
    between = truncate(estimate, name, notes)
    return _Mixture(experience, within, between, pooled(experience, within, between)[0], notes)


def _mix_by_score(experience: Experience, score: Floats, name: str) -> _Mixture:
    experience.require_groups()
    scored = experience.with_ratio(score)
    within = scored.within()
    return _mix(experience, within, estimate_between(scored, within), name)


def exponential(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    loading: float,
    weight: str | None = None,
) -> Credibility:
    """Credibility under the exponential principle, with risk aversion α = `loading`.

    Groups are independent, and a group's losses are independent and alike given its risk; a row of
    weight `w` counts as `w` periods. Bühlmann-Straub estimates the group's mean of exp(αX):

        premium = log(z * mean of exp(αX) + (1 - z) * its collective mean) / α.

    `within` and `between` are those of exp(α (X - largest loss)) / α, which cannot overflow.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the losses.
        group: The column that names the risk, or several that do so together.
        loading: The risk aversion α, above 0.
        weight: The column of the number of periods that a row counts as; 1 if left out.

    Returns:
        Each group's `z` and loaded `premium`.
    """
    loading = positive("loading", loading)
    experience = read_experience(data, ratio, weight, group)
    largest = experience.ratio.max()
    exponent = loading * (experience.ratio - largest)
    # Each form keeps the digits that the other would lose.
    grow, shrink = (np.expm1, np.log1p) if exponent.min() > -1 else (np.exp, np.log)
    mixture = _mix_by_score(experience, grow(exponent) / loading, "exp(loading × loss)")
    means, collective = mixture.means(grow(exponent))
    if grow is np.exp and means.min() == 0:
        raise ModelError(f"loading is {loading}, so large for these losses that exp() underflows.")
    premiums = largest + shrink(np.append(means, collective)) / loading
    title = "under the exponential principle"
    return Credibility(**mixture.fields(title, premiums[:-1], float(premiums[-1])))


def weighted(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    tilt: Literal["esscher", "kamps"] | Function,
    loading: float | None = None,
    weight: str | None = None,
) -> Credibility:
    """Credibility under a generalised weighted principle, H = E[X h(X)] / E h(X).

    `tilt` is the function h; or `esscher`, exp(αX), or `kamps`, 1 - exp(-αX), with α = `loading`.
    Groups are independent, and a group's losses are independent and alike given its risk; a row of
    weight `w` counts as `w` periods. Numerator and denominator are blended with one `z`:

        premium = (z mean[X h] + (1 - z) collective[X h]) / (z mean[h] + (1 - z) collective[h]).

    So the premium lies between the group's own and the collective's, and tends to the true one as
    experience grows. `z`, `within` and `between` are Bühlmann-Straub's for (X - H) h(X) / E h(X),
    a loss's first-order effect on the portfolio's H.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the losses.
        group: The column that names the risk, or several that do so together.
        tilt: The function h, or the name of one.
        loading: The α of a named tilt.
        weight: The column of the number of periods that a row counts as; 1 if left out.

    Returns:
        Each group's `z` and loaded `premium`.
    """
    experience = read_experience(data, ratio, weight, group)
    losses = experience.ratio
    if isinstance(tilt, str):
        check_choice("tilt", tilt, ("esscher", "kamps"))
        alpha = positive("loading", loading)
        if tilt == "kamps":
            experience.refuse(losses < 0, "is negative", "The Kamps principle is for losses.")
        h = (
            -np.expm1(-alpha * losses)
            if tilt == "kamps"
            else np.exp(alpha * (losses - losses.max()))
        )
    elif loading is not None:
        raise ModelError("loading goes with tilt='esscher' or 'kamps', not with a function.")
    else:
        h = evaluate("tilt", tilt, losses.copy())
    experience.refuse(~np.isfinite(h) | (h < 0), "has a negative or infinite tilt")
    if not h.any():
        raise ModelError("The tilt is zero for every loss, so the premium is undefined.")

    h = h / np.average(h, weights=experience.weight)
    overall = np.average(losses * h, weights=experience.weight)
    mixture = _mix_by_score(experience, (losses - overall) * h, "the tilted losses")
    (tops, top), (bottoms, bottom) = mixture.means(losses * h), mixture.means(h)
    # Only full credibility with no tilt at all leaves nothing to divide by.
    premiums = np.where(bottoms > 0, divide(tops, bottoms), experience.mean)
    title = f"under the {tilt if isinstance(tilt, str) else 'weighted'} principle"
    return Credibility(**mixture.fields(title, premiums, top / bottom))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Survival(Credibility):
    """`within` and `between` are those of the event X > x, integrated over x."""

    _mixture: _Mixture

    def survival(self, x: Any) -> pd.DataFrame:
        """Each group's estimated probability of a loss above each `x`.

        Args:
            x: The amounts.

        Returns:
            A table with one row per group and one column per amount.
        """
        points, losses = array("x", x), self._mixture.experience.ratio
        columns = [self._mixture.means((losses > at).astype(np.float64))[0] for at in points]
        return pd.DataFrame(np.column_stack(columns), self.table.index, points)


def survival(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    weight: str | None = None,
    principle: Principle = "net",
    **terms: Any,
) -> Survival:
    """The credibility estimate of each group's whole loss distribution, priced by any principle.

    Groups are independent, and a group's losses are independent and alike given its risk; a row of
    weight `w` counts as `w` periods. With S a survival function,

        S = z * the group's own + (1 - z) * the collective's,    z = w / (w + within / between).

    One `z` for all x minimises the integrated squared error and keeps S a survival function. The
    premium is that of S under `principle`, with `terms` as for `premium`. The work grows as the
    number of groups times the number of different losses.

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the losses.
        group: The column that names the risk, or several that do so together.
        weight: The column of the number of periods that a row counts as; 1 if left out.
        principle: One of the principles of `premium`.
        **terms: That principle's terms, such as `loading`.

    Returns:
        Each group's `z` and `premium`, and its estimated `survival` function.
    """
    price = pricer(principle, terms)
    experience = read_experience(data, ratio, weight, group)
    experience.require_groups()
    volume, total = experience.volume, experience.volume.sum()
    inside = _integrated_squares(experience, experience.owner)
    overall = _integrated_squares(experience, np.zeros_like(experience.owner))
    within = inside / experience.freedom()
    excess = overall - inside - (experience.seen.sum() - 1) * within
    estimate = excess / (total - volume @ volume / total)
    mixture = _mix(experience, within, estimate, "the survival function")
    premiums, collective = _price_mixtures(mixture, price)
    title = f"as a distribution, under the {principle} principle"
    return Survival(**mixture.fields(title, premiums, collective), _mixture=mixture)


def _integrated_squares(experience: Experience, owner: Ints) -> float:
    """The weighted sum of squares of the event X > x within these groups, integrated over x.

    For a group of weight W it is W ∫ F (1 - F) dx, a sum over the gaps between sorted losses.
    """
    order = np.lexsort((experience.ratio, owner))
    owner, weight = owner[order], pd.Series(experience.weight[order])
    below = weight.groupby(owner).cumsum().to_numpy()[:-1]
    volume = weight.groupby(owner).transform("sum").to_numpy()[:-1]
    gaps = np.diff(experience.ratio[order]) * (np.diff(owner) == 0)
    return float(gaps @ (below * (1 - below / volume)))


def _price_mixtures(mixture: _Mixture, price: Callable[[Risk], float]) -> tuple[Floats, float]:
    experience = mixture.experience
    points, position = np.unique(experience.ratio, return_inverse=True)
    common = group_sum(position, mixture.shares, len(points))
    collective = price(from_points(points, common))
    premiums = np.full(len(mixture.z), collective)
    for at, (z, rows) in enumerate(zip(mixture.z, experience.by_group(), strict=True)):
        if z > 0:
            point_weights = group_sum(position[rows], experience.weight[rows], len(points))
            premiums[at] = price(
                from_points(points, z * point_weights / point_weights.sum() + (1 - z) * common)
            )
    return premiums, collective
