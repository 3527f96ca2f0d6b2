"""`glmcred.compare`: should a factor be fixed, random or left out, and which model prices best?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from glmcred._arrays import Floats
from glmcred._messages import listing, warn
from glmcred.assessment.candidates import Candidate, SharedRows, by_method, by_name, shared_rows
from glmcred.assessment.challengers import (
    Challenge,
    Regressor,
    from_column,
    from_regressor,
    is_regressor,
)
from glmcred.assessment.folds import Folds, make_folds
from glmcred.assessment.metrics import Loss, LossName
from glmcred.assessment.result import Comparison
from glmcred.assessment.single_claims import with_policy
from glmcred.assessment.tables import CrossValidation, row_deviances
from glmcred.assessment.validation import Validated, validate
from glmcred.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    GlmcredError,
    ModelError,
    ModelWarning,
)
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import columns_of
from glmcred.fitting.result import Fit
from glmcred.io.data import Data, as_table
from glmcred.methods.choice import choose_method
from glmcred.portfolio.experience import offset_exposure
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.options import MethodName, name_column
from glmcred.table.table import Table
from glmcred.tariff.core import model_of


def compare(
    formula: str | Fit | Mapping[str, Fit | tuple[Fit, Fit] | Regressor | str | ArrayLike],
    data: Data | PreparedBook,
    *,
    folds: int | str | ArrayLike = 5,
    fold_by: str | None = None,
    time: str | None = None,
    seed: int = 0,
    methods: Sequence[MethodName] | None = None,
    loss: LossName | float | None = None,
    features: Sequence[str] | None = None,
    workers: int | None = None,
    **options: Any,
) -> Comparison:
    """Cross-validate one formula under each method, or several models, on the same folds.

    Args:
        formula: A formula with a random term; or a fit, such as the result of `glmcred.search`,
            whose formula and options are taken; or models by name. A named fit is refitted to
            `data` with its own formula and options, or by its own search if one found it, and a
            pair (frequency, severity) is multiplied. Beside the fits there may be challengers: a
            scikit-learn style regressor, which is trained on each fold, or a column or array of
            rates that were predicted elsewhere.
        data: A frame, a file's path, or the result of `glmcred.prepare`. With that, a pair's
            severity may be one of single claims, and by default a policy stays in one fold.
        folds: Their number, or a label for each row, or the column that holds the labels.
        fold_by: A column, such as the client, whose rows stay in one fold. Standard errors are
            clustered by it, which is all it does beside `time` or fold labels. By default it is the
            models' `cluster`.
        time: A column of periods or dates. Each of the last `folds` periods is priced from those
            before it.
        seed: The seed of the random folds.
        methods: Some of "pooled", "fixed", "two_stage", "iterative" and "laplace"; by default all,
            but without "laplace" if the formula has smooth terms.
        loss: The one deviance that scores every model, by its family or a Tweedie power. By
            default it is the nearest to the fits' families.
        features: The columns that a regressor is trained on, and that are searched for segments
            where a challenger differs. By default they are those that the fits read.
        workers: The number of processes that share the fits. By default a large comparison uses
            one for each core, up to four. It changes the time and the memory, and no result.
        **options: Those of `glmcred.fit`, such as `family` and `exposure`, for a formula.

    Returns:
        The comparison, with its conclusion, its tables and its report.

    Examples:
        >>> import glmcred
        >>> book = glmcred.simulate(20_000, seed=1).data
        >>> result = glmcred.compare(
        ...     "claims ~ coverage + (1 | district)",
        ...     book,
        ...     family="poisson",
        ...     exposure="exposure",
        ...     methods=["pooled", "iterative"],
        ... )
        >>> result.verdict
        'random'
    """
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise ModelError(f"workers is {workers!r}; it must be a whole number from 1 up.")
    book = data if isinstance(data, PreparedBook) else None
    table, policy = with_policy(data) if isinstance(data, PreparedBook) else (as_table(data), None)
    challengers: dict[str, Regressor | str] = {}
    if isinstance(formula, Mapping):
        if extra := [*options, *(["methods"] if methods is not None else [])]:
            raise ModelError(f"Named fits bring their own options, so leave out {listing(extra)}.")
        challengers, table = _challengers(formula, table)
        candidates = by_name(
            {k: model for k, model in formula.items() if k not in challengers}, book
        )
    else:
        candidates, table = by_method(formula, table, methods, options)
    if features is not None and not challengers:
        raise ModelError("features is for a challenger, and there is none among the models.")
    split: Any = folds
    if np.ndim(split):
        table, split = name_column(table, "folds", split)
    stated = None if loss is None else Loss.named(loss)
    applicable = [candidate for candidate in candidates if candidate.plans]
    named = isinstance(formula, Mapping)
    rows = shared_rows(applicable if named else applicable[:1], table)
    if stated is not None:
        _check_support(stated, rows)
    columns = _features(features, applicable, rows.table) if challengers else []
    cluster = () if fold_by else _cluster(applicable)
    fold_by = fold_by or (None if cluster else policy)
    run = _Run(rows, make_folds(rows.table, split, fold_by, time, seed, cluster), {})
    validation = run.score(run.fit(applicable, named, workers), challengers, columns, stated)
    text = formula.formula if isinstance(formula, Fit) else None if named else str(formula)
    names = list(formula) if isinstance(formula, Mapping) else [c.name for c in candidates]
    reasons = {c.name: f"Does not apply: {c.reason}" for c in candidates if not c.plans}
    reasons |= {name: f"Failed. {error}" for name, error in run.failures.items()}
    searched = isinstance(formula, Fit) and bool(formula.search)
    result = Comparison(text, names, validation, reasons, searched=searched)

    for note in rows.dropped:
        warn(note, DataWarning)
    for name, error in run.failures.items():
        warn(f"{name} failed, and is out of the comparison. {error}", ModelWarning)
    if late := [name for name, each in validation.results.items() if not each.converged]:
        note = f"Not every fit converged under {listing(late)}: see the table's status."
        warn(note, ConvergenceWarning)
    return result


def _cluster(candidates: Sequence[Candidate]) -> tuple[str, ...]:
    """The columns that the models cluster by, if any does."""
    clusters = {plan.cluster for each in candidates for plan in each.plans if plan.cluster}
    if len(clusters) > 1:
        names = listing(sorted(map(":".join, clusters)))
        raise ModelError(f"The models cluster by {names}. Give them all one cluster.")
    return clusters.pop() if clusters else ()


def _challengers(
    models: Mapping[str, Any], table: Table
) -> tuple[dict[str, Regressor | str], Table]:
    """The models that are not ours, and the table with any predictions given as an array."""
    by_name: dict[str, Regressor | str] = {}
    for name, model in models.items():
        if not isinstance(name, str):
            raise ModelError(f"Each fit's name must be text, and {name!r} is not.")
        if isinstance(model, type) and is_regressor(model):
            raise ModelError(f"{name!r} is a class. Pass an instance: {model.__name__}().")
        if isinstance(model, str):
            by_name[name] = table.resolve(model)
        elif is_regressor(model):
            by_name[name] = model
        elif hasattr(model, "__array__") or (
            isinstance(model, list) and not any(isinstance(each, Fit) for each in model)
        ):
            table, column = name_column(table, name, model)
            by_name[name] = str(column)
    return by_name, table


def _features(
    given: Sequence[str] | None, candidates: Sequence[Candidate], table: Table
) -> list[str]:
    plans = [plan for candidate in candidates for plan in candidate.plans]
    outcomes = {name for plan in plans for name in columns_of(plan.roles.response)}
    outcomes = {table.resolve(name) for name in outcomes if table.has(name)}
    if given is None:
        formulas = [formula for plan in plans for formula in plan.formulas]
        read = [table.resolve(name) for f in formulas for name in f.columns if table.has(name)]
        features = [name for name in dict.fromkeys(read) if name not in outcomes]
    else:
        listed = [given] if isinstance(given, str) else given
        features = list(dict.fromkeys(table.resolve(name) for name in listed))
    if leaked := outcomes.intersection(features):
        raise ModelError(f"features has {listing(sorted(leaked))}, which is the response.")
    return features


def _check_support(loss: Loss, rows: SharedRows) -> None:
    outside, what = loss.family.unsupported(rows.observed, rows.volume)
    if outside.any():
        raise DataError(
            f"The response has {what}, which have no {loss}: "
            f"{rows.table.describe_rows(np.flatnonzero(outside))}. Choose another loss."
        )


@dataclass(frozen=True, eq=False)
class _Run:
    """A comparison in progress. A model that fails drops out, unless it is our last."""

    rows: SharedRows
    folds: Folds
    failures: dict[str, GlmcredError]

    def fit(
        self, candidates: Sequence[Candidate], named: bool, workers: int | None
    ) -> dict[str, Validated]:
        # Under the Gaussian family two methods are one solver, which need not run twice.
        solvers = {c.name: c.name if named else choose_method(c.plans[0]).name for c in candidates}
        distinct: dict[str, Candidate] = {}
        for candidate in candidates:
            distinct.setdefault(solvers[candidate.name], candidate)
        validated = validate(list(distinct.values()), self.rows, self.folds, workers)
        outcomes, results = dict(zip(distinct, validated, strict=True)), {}
        for name, solver in solvers.items():
            if isinstance(outcome := outcomes[solver], GlmcredError):
                self.failures[name] = outcome
            else:
                results[name] = outcome
        return self._any_left(results)

    def score(
        self,
        results: dict[str, Validated],
        challengers: Mapping[str, Regressor | str],
        features: list[str],
        loss: Loss | None,
    ) -> CrossValidation:
        rows, folds = self.rows, self.folds
        models = [model_of(result.tariff) for result in results.values()]
        loss, exposure = loss or Loss.suiting(models), offset_exposure(models[0])
        size = np.ones(len(rows.table)) if exposure is None else numbers(exposure, rows.table)
        deviances = self._deviances(results, loss)
        results = self._any_left({name: results[name] for name in deviances})
        outside: dict[str, Challenge] = {}
        for name, model in challengers.items():
            if isinstance(model, str):
                outside[name] = from_column(name, model, rows, folds)
                continue
            try:
                outside[name] = from_regressor(name, model, features, rows, size, folds, loss)
            except ModelError as error:
                self.failures[name] = error
        deviances |= self._deviances(outside, loss)
        outside = {name: each for name, each in outside.items() if name in deviances}
        return CrossValidation(rows, folds, loss, results, outside, deviances, features, size)

    def _deviances(
        self, models: Mapping[str, Validated | Challenge], loss: Loss
    ) -> dict[str, Floats]:
        rows, tested, deviances = self.rows, self.folds.codes >= 0, {}
        for name, model in models.items():
            try:
                deviances[name] = row_deviances(loss, rows, tested, model.held_out)
            except ModelError as error:
                self.failures[name] = error
        return deviances

    def _any_left(self, results: dict[str, Validated]) -> dict[str, Validated]:
        if not results:
            raise next(iter(self.failures.values()))
        return results
