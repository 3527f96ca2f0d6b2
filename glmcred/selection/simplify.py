"""`glmcred.simplify`: a fit as a tariff of plain steps, for filing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._batched import refuse_rows
from glmcred._files import PathLike
from glmcred._messages import quietly, warn
from glmcred._text import Summary
from glmcred.assessment.folds import Folds
from glmcred.assessment.holding_out import deviance_of, portfolio_folds, recipe_of, refits
from glmcred.errors import ModelError, ModelWarning
from glmcred.fitting.result import Fit, fitted_of
from glmcred.io.data import Data, as_table
from glmcred.linalg.threads import one_thread
from glmcred.selection.pairs import logger
from glmcred.selection.stepping import Stepping
from glmcred.table.table import Table
from glmcred.tariff import operations as op
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.model import Adjustment, Model
from glmcred.tariff.scoring import Quotes
from glmcred.tariff.simplifying import BUDGETS, USUAL_KEEP, check_count, check_size, simplification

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
    gain. `chosen` marks the tariff. Where policies were given there are no claims to hold out, and
    `kept` is the share of the differences between the full tariff's rates, by deviance.
    """
    moves: pd.DataFrame | None = None
    """Where policies were given, the `share` of their exposure by the change in its rate."""
    moved: pd.DataFrame | None = None
    """Likewise, the `share` and mean `change` by `factor` and `level`, most moved first."""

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
        if self.moved is not None:
            shown = {"share": "{:.1%}".format, "change": "{:+.1%}".format}
            table += (
                f"\n\nMost moved:\n{self.moved.head(8).to_string(index=False, formatters=shown)}"
            )
        return Summary(f"{model_of(self.tariff).adjustments[-1].description}\n\n{table}")

    def to_html(self, path: PathLike | None = None) -> str:
        """Write the report: the path with its chart, and then the tariff's tables.

        Args:
            path: The file to write, if any.

        Returns:
            The page, which is self-contained.
        """
        from glmcred.report.html import tariff_report

        return tariff_report(
            self.tariff, path, simplified=self.path if self.moves is None else None
        )

    def __repr__(self) -> str:
        row = self.path[self.path.chosen].iloc[0]
        kept = "" if np.isnan(row.kept) else f", keeping {row.kept:.1%}"
        return f"<Simplified to {row.relativities:.0f} relativities{kept}>"


def simplify(
    fit: Fit | Tariff,
    data: Data | None = None,
    *,
    keep: float | None = None,
    levels: int | None = None,
    folds: int = 5,
    bands: Mapping[str, Sequence[float]] | None = None,
    zones: int | Mapping[str, int] | None = None,
    ordered: Sequence[str] | None = None,
    collapse: bool = False,
    exposure: str | None = None,
    reason: str | None = None,
) -> Simplified:
    """Turn a fit, or any tariff, into a tariff of plain steps.

    Curves become bands with round edges, a factor's levels are fused, interactions become small
    grids, and a map becomes zones. The steps follow the fit's own rates and not the raw claims, so
    they keep its credibility, and its total. The perils of a sum share their steps.

    Args:
        fit: A result of `glmcred.fit` or `glmcred.search`, whose family has no zero part. Or any
            tariff of relativities, with `data`.
        data: The policies to weigh a tariff by. The steps are then measured against the tariff's
            own rates, and not on held-out claims. The options after `folds` need them.
        keep: The share of the fit's held-out gain to keep, with as few relativities as will do.
            It is 0.95 unless `levels` is given.
        levels: The most relativities, over all the tables. Every band, group of levels, zone and
            cell of a grid counts as one.
        folds: The number of folds. The fit, or the whole search, is repeated for each, and a
            cluster's rows stay in one.
        bands: The edges that some numbers must have, such as {"age": [21, 25, 70]}.
        zones: The number of zones of each map and multi-level factor; or by column, the number of
            zones, groups or bands.
        ordered: Factors whose groups may hold only neighbours. Those whose levels are numbers or
            bands, and ordered categories, always count as such.
        collapse: Whether the perils are to become one product of relativities.
        exposure: The column to weigh the policies by. By default the tariff's own.
        reason: Why, in your own words.

    Returns:
        The `tariff`, and the `path` from the full model to the simplest. With `data`, also
        the `moves` in the rates, and who is `moved`.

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
    options: dict[str, Any] = {"bands": bands, "zones": zones, "ordered": ordered}
    options |= {"collapse": collapse, "exposure": exposure, "reason": reason}
    if data is not None:
        check_size(keep, levels)
        asked = op.storable(op.SimplifiedStep(keep=keep, levels=levels, **options))
        return _of_tariff(fit if isinstance(fit, Tariff) else fit.tariff, data, asked)
    if isinstance(fit, Tariff) or any(options.values()):
        what = "A tariff" if isinstance(fit, Tariff) else next(k for k, v in options.items() if v)
        raise ModelError(f"{what} needs the policies to weigh by: simplify(tariff, policies).")
    fitted = fitted_of(fit)
    if fitted.portfolio.batches is not None:
        refuse_rows()
    check_size(keep, levels)
    check_count("folds", folds, 2)
    if fitted.solution.family.has_zero_part:
        raise ModelError(f"A {fit.family.name} fit has two predictors, so it cannot be simplified.")
    split = portfolio_folds(fitted.plan, fitted.portfolio, int(folds))
    with one_thread():
        steps = Stepping(fit)
        budgets = sorted({*BUDGETS, *([] if levels is None else [int(levels)])}, reverse=True)
        path = _path(fit, steps, budgets, split)
        chosen = _enough(path.drop(_FULL), keep or USUAL_KEEP) if levels is None else int(levels)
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


def _of_tariff(tariff: Tariff, data: Data, asked: op.Operation) -> Simplified:
    assert isinstance(asked, op.SimplifiedStep)
    model, *frames = simplification(model_of(tariff), as_table(data), asked)
    *earlier, step = model.adjustments
    model = replace(model, adjustments=[*earlier, replace(step, operation=asked)])
    return Simplified(Tariff(model), *frames)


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
