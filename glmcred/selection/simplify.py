"""`glmcred.simplify`: a fit as a tariff of plain steps, for filing."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._batched import refuse_rows
from glmcred._files import PathLike
from glmcred._messages import is_positive, quietly, warn
from glmcred._text import Summary
from glmcred.assessment.folds import Folds
from glmcred.assessment.holding_out import deviance_of, portfolio_folds, recipe_of, refits
from glmcred.errors import ModelError, ModelWarning
from glmcred.fitting.result import Fit, fitted_of
from glmcred.linalg.threads import one_thread
from glmcred.selection.pairs import logger
from glmcred.selection.stepping import Stepping
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.model import Adjustment, Model
from glmcred.tariff.scoring import Quotes

_BUDGETS = (0, 3, 6, 10, 15, 20, 25, 30, 35, 40, 50, 60, 80, 100, 150, 250)
_FULL = "full model"


@dataclass(frozen=True, eq=False)
class Simplified:
    """The result of `glmcred.simplify`."""

    tariff: Tariff
    """Of plain steps."""
    path: pd.DataFrame
    """From the full model to one rate for all, a row for each limit on the number of relativities.

    `relativities` is the number used, and `deviance` is on the rows fitted. `held_out_deviance` is
    summed over folds, in each of which the model was fitted and simplified afresh. `kept` is the
    share of the full model's held-out gain over one rate for all, and is missing if there is no
    gain. `chosen` marks the tariff.
    """

    def summary(self) -> Summary:
        """Describe the choice.

        Returns:
            What the tariff keeps, and the path.
        """
        formats: dict[str, Any] = dict.fromkeys(
            ["relativities", "deviance", "held_out_deviance"], "{:,.0f}".format
        )
        formats |= {"kept": "{:.1%}".format, "chosen": lambda chosen: "<" * bool(chosen)}
        table = self.path.to_string(formatters=formats, na_rep="")
        return Summary(f"{model_of(self.tariff).adjustments[-1].description}\n\n{table}")

    def to_html(self, path: PathLike | None = None) -> str:
        """Write the report: the path with its chart, and then the tariff's tables.

        Args:
            path: The file to write, if any.

        Returns:
            The page, which is self-contained.
        """
        from glmcred.report.html import tariff_report

        return tariff_report(self.tariff, path, simplified=self.path)

    def __repr__(self) -> str:
        row = self.path[self.path.chosen].iloc[0]
        kept = "" if np.isnan(row.kept) else f", keeping {row.kept:.1%}"
        return f"<Simplified to {row.relativities:.0f} relativities{kept}>"


def simplify(
    fit: Fit, *, keep: float | None = None, levels: int | None = None, folds: int = 5
) -> Simplified:
    """Turn a fit into a tariff of plain steps.

    Curves become bands with round edges, a factor's levels are fused, interactions become small
    grids, and a map becomes zones. The steps follow the fit's own rates and not the raw claims, so
    they keep its credibility, and its total.

    Args:
        fit: A result of `glmcred.fit` or `glmcred.search`, whose family has no zero part.
        keep: The share of the fit's held-out gain to keep, with as few relativities as will do.
            It is 0.95 unless `levels` is given.
        levels: The most relativities, over all the tables. Every band, group of levels, zone and
            cell of a grid counts as one.
        folds: The number of folds. The fit, or the whole search, is repeated for each, and a
            cluster's rows stay in one.

    Returns:
        The `tariff`, and the `path` from the full model to the simplest.

    Examples:
        >>> import glmcred
        >>> import numpy as np
        >>> rng = np.random.default_rng(1)
        >>> book = {"age": rng.integers(18, 80, 20_000)}
        >>> book["claims"] = rng.poisson(0.1 + 0.3 * (book["age"] < 25))
        >>> fit = glmcred.fit("claims ~ s(age)", book, family="poisson")
        >>> glmcred.simplify(fit, levels=2).tariff.table("age").index.tolist()
        ['<25', '>=25']
    """
    fitted = fitted_of(fit)
    if fitted.portfolio.batches is not None:
        refuse_rows()
    if keep is not None and levels is not None:
        raise ModelError("Give keep or levels, and not both.")
    if keep is not None and not (is_positive(keep) and keep <= 1):
        raise ModelError(
            f"keep is {keep!r}; it must be a share above 0 and at most 1, such as 0.95."
        )
    for name, value, least in (("levels", 0 if levels is None else levels, 0), ("folds", folds, 2)):
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= 1000:
            raise ModelError(
                f"{name} is {value!r}; it must be a whole number from {least} to 1,000."
            )
    if fitted.solution.family.has_zero_part:
        raise ModelError(f"A {fit.family.name} fit has two predictors, so it cannot be simplified.")
    split = portfolio_folds(fitted.plan, fitted.portfolio, int(folds))
    with one_thread():
        steps = Stepping(fit)
        budgets = sorted({*_BUDGETS, *([] if levels is None else [int(levels)])}, reverse=True)
        path = _path(fit, steps, budgets, split)
        chosen = _enough(path.drop(_FULL), keep or 0.95) if levels is None else int(levels)
        model = steps.model(steps.cuts([chosen])[chosen])
    row = path.loc[chosen]
    figures = row[["relativities", "kept"]].dropna().astype(float).to_dict()
    text = f"The fit is simplified to {row.relativities:.0f} relativities"
    if "kept" in figures:
        text += f", which keep {row.kept:.1%} of the deviance that it explains on held-out rows."
    else:
        text += ". On held-out rows the fit itself does no better than one rate for all."
        warn(text, ModelWarning)
    step = Adjustment(kind="simplify", description=text, figures=figures)
    if any("creasing" not in rule for rule in fitted.options.constraints):
        warn(
            "A step is a mean of relativities, so check that the constraints still hold.",
            ModelWarning,
        )
    tariff = Tariff(replace(model, adjustments=[*model.adjustments, step]))
    return Simplified(tariff, path.assign(chosen=path.index == chosen))


def _enough(path: pd.DataFrame, keep: float) -> int:
    """The least limit that keeps a share of the gain; or else the one that does best."""
    if len(enough := path.index[path.kept >= keep]):
        return int(enough[-1])
    best = int(path.held_out_deviance[::-1].idxmin())
    if path.kept.notna().any():
        warn(
            f"No tariff of steps keeps {keep:.0%} of the gain. This one keeps the most, "
            f"{path.kept[best]:.1%}.",
            ModelWarning,
        )
    return best


def _path(fit: Fit, steps: Stepping, budgets: list[int], folds: Folds) -> pd.DataFrame:
    fitted = fitted_of(fit)
    portfolio, family = fitted.portfolio, fitted.solution.family
    held_out = np.zeros(len(budgets) + 1)
    with quietly():
        for number, fold in enumerate(refits(*recipe_of(fit), portfolio, folds), 1):
            logger.info("Simplifying: fold %d of %d", number, len(folds.names))
            again, table, full = Stepping(fold.fit), fold.test.table, fold.rates
            # What a control takes out of the tariff is put back, so that it forecasts.
            outside = family.link.predictor(full) - _predictor(model_of(fold.fit.tariff), table)
            cuts = again.cuts(budgets)
            etas = {each: _predictor(again.model(each), table) for each in set(cuts.values())}
            simpler = (family.link.mean(etas[cuts[budget]] + outside) for budget in budgets)
            held_out += [
                deviance_of(family, fold.test, np.where(fold.claimless, full, rates))
                for rates in (full, *simpler)
            ]
    outside = fitted.method.predictor(fitted) - steps.eta
    rows: dict[str | int, tuple[float, float]] = {
        _FULL: (np.nan, deviance_of(family, portfolio, fitted.rates()))
    }
    for budget, each in steps.cuts(budgets).items():
        rates = family.link.mean(steps.fitted_to(each)[2] + outside)
        rows[budget] = (sum(cut.size for cut in each), deviance_of(family, portfolio, rates))
    index = pd.Index(list(rows), name="limit")
    path = pd.DataFrame(list(rows.values()), index, ["relativities", "deviance"])
    gain = held_out[-1] - held_out[0]
    kept = (held_out[-1] - held_out) / (gain if gain > 0 else np.nan)
    return path.assign(held_out_deviance=held_out, kept=kept)


def _predictor(model: Model, table: Table) -> Floats:
    return Quotes(scorer_of(Tariff(model)), table, "base", "base", spelling=False).predictors()[
        "mean"
    ]
