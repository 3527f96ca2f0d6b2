"""Risks that a common effect moves together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.credibility._buhlmann_straub import BuhlmannStraub, buhlmann_straub
from glmcred.credibility._options import array, by_name, covariance_matrix, finite, non_negative
from glmcred.credibility._regression import RegressionCredibility, regression
from glmcred.credibility.result import Result, structure
from glmcred.errors import ModelError
from glmcred.io.data import Data


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CommonEffect(Result):
    """`z` is the credibility of the whole portfolio's experience against `collective`.

    `portfolio` is the fit of the groups about the resulting level, which is its own `collective`.
    In the regression form `collective` is a Series, and `common` and `z` are matrices.
    """

    collective: Any
    common: Any
    z: Any
    portfolio: BuhlmannStraub | RegressionCredibility

    def _parameters(self) -> dict[str, Any]:
        return structure(self.collective, self.portfolio.within, self.portfolio.between) | {
            "Common variance": self.common,
            "Portfolio's Z": self.z if np.ndim(self.z) == 0 else None,
            "Portfolio's level": self.portfolio.collective,
        }

    def predict(self, data: Data | None = None, **options: Any) -> Any:
        """The premium of each group or row. A group never seen shares the common effect.

        Args:
            data: Rows to price, with the group's columns.
            **options: In the regression form, `at`.

        Returns:
            A Series by group, or an array with one premium per row of `data`.
        """
        return self.portfolio.predict(data, **options)


def common_effect(
    data: Data,
    *,
    ratio: str,
    group: str | Sequence[str],
    collective: Any,
    common: Any,
    weight: str | None = None,
    time: str | None = None,
    **options: Any,
) -> CommonEffect:
    """Credibility when one random effect, of variance `common`, moves every risk together.

    The model is `buhlmann_straub`, or with `time` is `regression`; `options` go to it. The level
    about which its groups vary is itself random about the known `collective`. With `m` the
    portfolio's own z-weighted mean, and `v` its error variance (`between / Σz`),

        level = Z m + (1 - Z) collective,    Z = common / (common + v),
        premium = z * mean + (1 - z) * level.

    One portfolio shows one draw of the effect, so `collective` and `common` must come from outside
    it; with no known collective the best premiums are those of independent risks. In the regression
    form they are coefficients and their covariance matrix (or its diagonal).

    Args:
        data: A frame or a file's path, with one row per group and period.
        ratio: The column of the observed average, such as claims per year or loss per claim.
        group: The column that names the risk, or several that do so together.
        collective: The known mean of the portfolio's level.
        common: The variance of the common effect.
        weight: The column of the volume that the ratio is an average over; 1 if left out.
        time: The column of the period, for the regression form.
        **options: Further options of `buhlmann_straub`, or of `regression`.

    Returns:
        Each group's premium, and the credibility `z` of the whole portfolio.
    """
    fit: BuhlmannStraub | RegressionCredibility
    if time is None:
        fit = buhlmann_straub(data, ratio=ratio, group=group, weight=weight, **options)
        collective, common = finite("collective", collective), non_negative("common", common)
        z: Any = common / (common + fit.collective_mse) if common > 0 else 0.0
        fit = fit._recentred(collective + z * (fit.collective - collective), (1 - z) * common)
    else:
        fit = regression(data, ratio=ratio, group=group, weight=weight, time=time, **options)
        names = fit.collective.index
        mean, covariance = _coefficient_prior(collective, common, list(names))
        collective, common = pd.Series(mean, names), pd.DataFrame(covariance, names, names)
        fit, gain = _shift_trends(fit, mean, covariance)
        z = pd.DataFrame(gain, names, names)
    return CommonEffect(
        title=f"{fit.title}, with a common effect",
        table=fit.table,
        notes=fit.notes,
        _groups=fit._groups,
        collective=collective,
        common=common,
        z=z,
        portfolio=fit,
    )


def _coefficient_prior(collective: Any, common: Any, names: list[str]) -> tuple[Floats, Floats]:
    mean = array("collective", by_name("collective", collective, names))
    if mean.shape != (len(names),):
        raise ModelError(
            f"With time=, collective and common must each cover {listing(names)}, in that order."
        )
    return mean, covariance_matrix("common", common, names)


def _shift_trends(
    fit: RegressionCredibility, mean: Floats, covariance: Floats
) -> tuple[RegressionCredibility, Floats]:
    trends = fit._trends
    inward = np.linalg.inv(trends.stated)
    mean, covariance = inward @ mean, inward @ covariance @ inward.T
    z = np.linalg.solve(covariance + trends.collective_mse, covariance).T
    level, error = mean + z @ (trends.collective - mean), covariance - z @ covariance
    shifted = fit._priced(replace(trends, collective=level, collective_mse=error))
    return shifted, trends.stated @ z @ inward
