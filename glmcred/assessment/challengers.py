"""Outside models in a comparison: a scikit-learn style regressor, or a column of predictions."""

from __future__ import annotations

import copy
import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, group_sum
from glmcred._messages import counted, warn
from glmcred.assessment.candidates import SharedRows
from glmcred.assessment.folds import Folds
from glmcred.assessment.metrics import Loss
from glmcred.assessment.segments import refuse
from glmcred.errors import DataWarning, ModelError
from glmcred.expressions.evaluate import kind_of
from glmcred.table.table import Table

logger = logging.getLogger(__name__)

_FLOOR = 0.01
"""The lowest rate that a regressor is scored at, as a share of the mean."""
_MOST_CATEGORIES, _MOST_DUMMIES = 250, 50


class Regressor(Protocol):
    """Anything with scikit-learn's `fit` and `predict`."""

    fit: Callable[..., Any]
    predict: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Challenge:
    """How an outside model fared."""

    description: str
    held_out: Floats
    """Each row's rate from a model that did not see it; NaN for a row that only trains."""
    seconds: float
    """The mean time to fit one fold."""
    notes: Sequence[str]


def is_regressor(model: object) -> bool:
    """Whether it has both of a regressor's methods, which a fit of ours has not."""
    return all(callable(getattr(model, name, None)) for name in ("fit", "predict"))


def from_column(name: str, column: str, rows: SharedRows, folds: Folds) -> Challenge:
    """Predictions that were made elsewhere, as rates per unit of volume."""
    tested, rates = folds.codes >= 0, rows.table.numbers(column)
    refuse(rows.table, tested & ~np.isfinite(rates), f"The prediction of {name!r} is missing")
    notes = [
        f"The predictions of {name} are taken as given. The comparison is fair only if they come "
        "from a model that was not trained on these rows."
    ]
    volume, actual = rows.volume[tested], float(rows.observed[tested] @ rows.volume[tested])
    as_rates, as_totals = float(rates[tested] @ volume), float(rates[tested].sum())
    if abs(as_rates - actual) > max(0.1 * abs(actual), 3 * abs(as_totals - actual)):
        notes.append(
            f"The predictions of {name} add up to {as_totals:,.6g}, close to the actual "
            f"{actual:,.6g}, so they look like totals. They are read as rates: divide them by the "
            "exposure."
        )
        warn(notes[-1], DataWarning)
    return Challenge("predictions made elsewhere", np.where(tested, rates, np.nan), np.nan, notes)


def from_regressor(
    name: str,
    regressor: Regressor,
    features: Sequence[str],
    rows: SharedRows,
    size: Floats,
    folds: Folds,
    loss: Loss,
) -> Challenge:
    """Train a copy on each fold, to predict the rate with the volume as its weight.

    `size` is each row's exposure where the fits have it as an offset, and otherwise 1.
    """
    rate, weight = rows.observed / size, rows.volume * size
    keyword = _weight_keyword(regressor)
    held_out, seconds, floored = np.full(len(rate), np.nan), 0.0, 0
    text = any(kind_of(rows.table, column) == "text" for column in features)
    encodings = list(_ENCODINGS)[: None if text else 1]
    for fold in range(len(folds.names)):
        logger.info("Cross-validating %s: fold %s of %s", name, fold + 1, len(folds.names))
        training, testing = folds.training(fold), folds.codes == fold
        weights = {keyword: weight[training]} if keyword else {}
        first: Exception | None = None
        while True:
            frame = _frame(rows.table, features, weight * training, encodings[0])
            started = perf_counter()
            try:
                predicted = _train(regressor, frame, rate, training, testing, weights)
                break
            # Each library refuses text with an error of its own.
            except Exception as error:
                first = first or error
                if fold or len(encodings) == 1:
                    causes = dict.fromkeys(f"{type(e).__name__}: {e}" for e in (first, error))
                    raise ModelError(
                        f"With fold {folds.names[fold]} held out, the regressor raised "
                        f"{' With text as 0/1 columns: '.join(causes)}"
                    ) from error
                del encodings[0]
        seconds += perf_counter() - started
        if not loss.family.link.additive:
            low = _FLOOR * float(np.average(rate[training], weights=weight[training]))
            floored += int((predicted < low).sum())
            predicted = predicted.clip(min=low)
        held_out[testing] = predicted * size[testing]

    notes = [f"{name} was trained on {', '.join(features)}{_ENCODINGS[encodings[0]] * text}."]
    if not keyword and np.ptp(weight) > 0:
        notes.append(f"{name} takes no sample_weight, so it gave every row the same weight.")
    if floored:
        notes.append(
            f"{name} predicted under {_FLOOR:.0%} of the mean rate in {counted(floored, 'row')}. "
            "Those are scored at that floor, since a rate of zero has no finite deviance."
        )
    return Challenge(type(regressor).__name__, held_out, seconds / len(folds.names), notes)


_ENCODINGS = {
    "categories": ", with text as pandas categories",
    "largest": f", with the {_MOST_CATEGORIES} largest levels of any text as pandas categories",
    "dummies": f", with a 0/1 column for each of the {_MOST_DUMMIES} largest levels of any text",
}
"""The ways to give text to a regressor, best first. It gets the first that it accepts."""


def _frame(table: Table, features: Sequence[str], weight: Floats, encoding: str) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in features:
        if (kind := kind_of(table, name)) != "text":
            columns[name] = table.dates(name) if kind == "date" else table.numbers(name)
            continue
        codes, levels = table.labels(name)
        volume = group_sum(codes[codes >= 0], weight[codes >= 0], len(levels))
        most = {"largest": _MOST_CATEGORIES, "dummies": _MOST_DUMMIES}.get(encoding)
        kept = np.sort(np.argsort(-volume, kind="stable")[:most])
        if encoding == "dummies":
            # Numbered, since some libraries refuse the punctuation that a level may hold.
            columns |= {f"{name}_level_{at}": (codes == at).astype(np.float32) for at in kept}
        else:
            column = pd.Categorical.from_codes(codes, list(levels))
            columns[name] = column.set_categories([levels[at] for at in kept])
    return pd.DataFrame(columns)


def _train(
    regressor: Regressor,
    frame: pd.DataFrame,
    rate: Floats,
    training: Bools,
    testing: Bools,
    weights: Mapping[str, Floats],
) -> Floats:
    model = _unfitted(regressor)
    model.fit(frame[training], rate[training], **weights)
    predicted = np.asarray(model.predict(frame[testing]), dtype=float).ravel()
    if len(predicted) != testing.sum() or not np.isfinite(predicted).all():
        raise ValueError("predict did not return one finite number for each row.")
    return predicted


def _unfitted(regressor: Regressor) -> Any:
    """A copy that remembers no earlier training, which a warm start would carry into the folds."""
    if hasattr(regressor, "get_params"):
        try:
            from sklearn.base import clone
        except ImportError:
            return copy.deepcopy(regressor)
        return clone(regressor)
    return copy.deepcopy(regressor)


def _weight_keyword(regressor: Any) -> str | None:
    """The name under which `fit` takes weights. A pipeline's is that of its last step."""
    if steps := getattr(regressor, "steps", None):
        inner = _weight_keyword(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    parameters = inspect.signature(regressor.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return None
    # A grid search hands its keywords on to the model inside it.
    wrapped = getattr(regressor, "estimator", None)
    return _weight_keyword(wrapped) if is_regressor(wrapped) else "sample_weight"
