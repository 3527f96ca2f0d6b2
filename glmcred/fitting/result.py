"""A fitted model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from msgspec import structs

from glmcred._arrays import Floats
from glmcred._batched import row_wise
from glmcred._files import PathLike
from glmcred._messages import Finding, quietly
from glmcred._text import Summary
from glmcred.errors import ModelError
from glmcred.fitting.estimates import Estimates
from glmcred.fitting.findings import findings
from glmcred.fitting.rules import Rules, recorded
from glmcred.fitting.tabulate import tabulate
from glmcred.fitting.unbounded import without_estimate
from glmcred.io.data import Data
from glmcred.methods.fitted import Fitted
from glmcred.methods.penalised import smooth_table
from glmcred.portfolio.options import TARIFF_OFFSET
from glmcred.solvers.regression import Solution
from glmcred.solvers.restrictions import Restrictions
from glmcred.tariff.adjust import balanced
from glmcred.tariff.control import controlled, with_mean_claim
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.edits import Edits
from glmcred.tariff.model import Model
from glmcred.tariff.naming import find_term, matching_terms
from glmcred.tariff.product import on_top_of
from glmcred.tariff.scoring import Rule

if TYPE_CHECKING:
    from glmcred.fitting.refit import Refit
    from glmcred.portfolio.extracts import PreparedBook
    from glmcred.selection.stability import Stability

Residual = Literal["response", "pearson", "deviance", "quantile"]


class Fit(Estimates):
    """The result of `glmcred.fit`. Where statsmodels has a name for a thing, so does this.

    `tariff` is what to deploy, `summary()` and `to_html()` are what to read, and `levels()` has the
    relativities of any term.
    """

    search: Any = None
    """The record of `glmcred.search`, if that found this fit: what it tried, and what gained."""

    def __init__(self, fitted: Fitted, rules: Rules) -> None:
        super().__init__(fitted)
        self._rules, self._problem, self._solution = rules, fitted.problem, fitted.solution
        self._flagged = without_estimate(fitted)
        self._findings = [] if fitted.prices_only else findings(fitted, self._flagged)

    @property
    def formula(self) -> str:
        """The formula, as it was written."""
        return self._problem.plan.formula.text

    @property
    def method(self) -> str:
        """The method that ran; "glm" with no random terms, and "lmm" for the Gaussian family."""
        return self._fitted.method.name

    @property
    def converged(self) -> bool:
        """False if a search stopped early, or a level has no finite estimate."""
        return self._solution.converged and not self._flagged

    @property
    def notes(self) -> list[str]:
        """Everything that was warned of, and some things that were not."""
        return [finding.text for finding in self._findings]

    @property
    def history(self) -> pd.DataFrame:
        """One row per step of the search. An iteration has its largest change and each variance."""
        names = {str(index): group.name for index, group in enumerate(self._problem.groups)}
        frame = pd.DataFrame(self._solution.history).rename(columns=names)
        label = self._fitted.method.step
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=label))

    @property
    def smooths(self) -> pd.DataFrame:
        """One row per smooth term: its `kind`, effective degrees of freedom (`edf`) and `shape`."""
        return smooth_table(self._fitted)

    def residuals(self, kind: Residual = "deviance", *, seed: int = 0) -> Floats:
        """The residuals, given the level relativities.

        Args:
            kind: "response" is the observed rate less the fitted one. "pearson" and "deviance" are
                at unit dispersion, as in R. "quantile" residuals are standard normal.
            seed: Sets the randomisation of quantile residuals where the response is discrete.

        Returns:
            One residual for each row fitted, in order.
        """
        from glmcred.inference.residuals import residuals

        return residuals(self, kind, seed)

    @cached_property
    def tariff(self) -> Tariff:
        """The tables to deploy."""
        tariff, control = self._uncontrolled, self._fitted.options.control
        if not control:
            return tariff
        model = controlled(model_of(tariff), control)
        if tariff.basis.measure == "severity" and not self._fitted.prices_only:
            problem, weight = self._problem, self._problem.regression.observations.weight
            with quietly():
                rates = row_wise(Tariff.predict)(Tariff(model), problem.portfolio.rows)
            model = with_mean_claim(model, float(weight @ rates / weight.sum()))
        return Tariff(model)

    @cached_property
    def _uncontrolled(self) -> Tariff:
        problem, model = self._problem, self._tabulated()
        if (self._rules.constraints or self._rules.priors) and not self._fitted.prices_only:
            steps = [*model.adjustments, *recorded(self.constraints, self.priors)]
            model = structs.replace(model, adjustments=steps)
        tariff, options = Tariff(model), problem.plan.options
        for term, count in options.groups.items() if not self._pooled else ():
            tariff = tariff.with_groups(term, count)
        if options.balance or options.loss_ratio:
            observations = problem.regression.observations
            rates = row_wise(Tariff.predict)(tariff, problem.portfolio.rows)
            actual, target = float(observations.weighted_rate.sum()), options.loss_ratio or 1.0
            tariff = Tariff(balanced(model_of(tariff), rates, observations.weight, actual, target))
        return tariff

    def _tabulated(self) -> Model:
        model = tabulate(self._fitted, self._flagged, self.converged, self.notes)
        if (beneath := self._fitted.options.offset_tariff) is None:
            return model
        offsets = [offset for offset in model.mean.offsets if offset != TARIFF_OFFSET]
        model = structs.replace(model, mean=structs.replace(model.mean, offsets=offsets))
        return on_top_of(model, model_of(beneath))

    @cached_property
    def constraints(self) -> pd.DataFrame:
        """For each constraint, whether it binds, and the deviance saved by a refit without it.

        Under "laplace" that is the marginal deviance, −2 × the log-likelihood.
        """
        problem = self._problem

        def deviance(solution: Solution) -> float:
            if solution.loglik is not None:
                return -2 * solution.loglik
            observations = replace(self._fitted, solution=solution).observations
            return solution.family.deviance(observations, solution.eta, solution.zeta)

        def refitted(restrictions: Restrictions) -> float:
            regression = replace(problem.regression, restrictions=restrictions)
            return deviance(self._fitted.method.estimate(replace(problem, regression=regression)))

        return self._rules.constraint_table(self._solution, refitted, deviance(self._solution))

    @property
    def priors(self) -> pd.DataFrame:
        """For each prior, the posterior relativity, its 95% interval and the data's weight."""
        return self._rules.prior_table(self._solution)

    def levels(self, term: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """The rating table of one term.

        Args:
            term: The term's name, or just its column: "driver_age" finds a banded age.
            alpha: The chance that an interval misses: 0.05 for 95% intervals.

        Returns:
            One row per level, with its volume, observed and expected rates, relativity and
            interval. A multi-level factor also has its credibility, `z`.

        Examples:
            >>> import glmcred
            >>> book = {"claims": [10, 30], "years": [200, 300], "area": ["Town", "City"]}
            >>> fit = glmcred.fit("claims ~ area", book, family="poisson", exposure="years")
            >>> fit.levels("area")["relativity"].round(3).to_dict()
            {'City': 1.0, 'Town': 0.5}
        """
        # A controlled term is not in the tariff, but its table is still worth reading.
        tariff = self.tariff if matching_terms(model_of(self.tariff), term) else self._uncontrolled
        try:
            key = find_term(model_of(tariff), term, random=True)
        except ModelError as error:
            if not self._pooled:
                raise
            raise ModelError(f"{error} method='pooled' leaves the random terms out.") from None
        return tariff.table(key, alpha=alpha)

    def predict(
        self, data: Data, total: bool = False, *, unseen: Rule = "error", missing: Rule = "error"
    ) -> Floats:
        """Price rows with the fit's tariff.

        Args:
            data: A frame, a file's path, one quote as a dict, or a list of quotes.
            total: Whether to multiply each rate by the row's exposure.
            unseen: The rule for a new level of an ordinary factor: "error", "base" or "nan".
            missing: The same for a missing value.

        Returns:
            The rate per unit of exposure of each row, in order.
        """
        return self.tariff.predict(data, total, unseen=unseen, missing=missing)

    def refit_around(self, edits: Edits) -> Refit:
        """Set some relativities by hand, and refit the other terms around them.

        Args:
            edits: The new values by name, as `Tariff.edited` takes them: {"area[City]": 1.25}.

        Returns:
            The new `tariff`, and in `cost` what the edits cost in deviance.
        """
        from glmcred.fitting.refit import refit_around  # It makes fits, so it imports this module.

        return refit_around(self, edits)

    def stability(self, by: str | None = None, *, data: Data | None = None) -> Stability:
        """Refit the terms on each part of the book, and say whether the parts agree.

        Args:
            by: The column whose values are the parts, such as the year, or a term such as
                "band(year, [2022])". By default, two random halves that keep each cluster whole.
            data: The rows that were fitted. Only a fit that has been pickled needs them.

        Returns:
            A verdict on each term, and its relativities in each part.
        """
        from glmcred.selection.stability import stability

        return stability(self, by, data)

    def summary(self) -> Summary:
        """Describe the fit.

        Returns:
            Text with the model, its coefficients, its variances and its notes.
        """
        from glmcred.fitting.summary import summarise

        return summarise(self)

    def to_html(
        self,
        path: PathLike | None = None,
        *,
        book: PreparedBook | None = None,
        stability: Stability | str | bool = False,
        held_out: bool = False,
    ) -> str:
        """Make the report, as one page that needs no other file.

        Args:
            path: Where to write it, if anywhere.
            book: The result of `prepare` that the rows came from, to add its reconciliation.
            stability: Adds each term's stability: by a column, on two random halves if True, or as
                `stability` has worked it out.
            held_out: Whether to add the lift and Gini index of a five-fold cross-validation. A
                search's report always has them for a fifth of the rows.

        Returns:
            The page's HTML.
        """
        from glmcred.report.html import fit_report

        return fit_report(self, path, book=book, stability=stability, held_out=held_out)

    def to_statsmodels(self) -> Any:
        """Hand the fit to statsmodels.

        The GLM families and the negative binomial convert. The rates are those before any balancing
        or grouping. If statsmodels fits the result's model again, it gives:

        - the same values and errors for a plain GLM, "pooled", or "iterative" with variance="reml";
        - the same values, with `bse_unadjusted`, for the default step. Except under Poisson, the
          intercept differs by the shift that keeps the total;
        - the same values, with the errors of a GLM whose offset and `theta` are known, for the
          linear mixed model, "fixed", and the negative binomial by the textbook iteration;
        - other values for "laplace", "two_stage", and any fit with constraints or priors.

        Returns:
            The equivalent GLM result, with the level relativities as its offset.
        """
        from glmcred.interop.statsmodels import to_statsmodels

        return to_statsmodels(self)

    @property
    def _pooled(self) -> bool:
        """Whether the formula has multi-level factors, and they are left out."""
        return any(each.random for each in self._problem.plan.formulas) and not self._problem.groups

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit {self.formula} ({self._solution.family.name}, {self.method}{state})>"

    def _repr_html_(self) -> str:
        from glmcred.fitting.summary import summarise_html

        return summarise_html(self)


def with_fitted(fit: Fit, fitted: Fitted) -> Fit:
    """Another solution under the same rules, such as that of an inner method."""
    return Fit(fitted, fit._rules)


def fitted_of(fit: object) -> Fitted:
    """The inside of a fit, for the rest of the library."""
    if not isinstance(fit, Fit):
        raise ModelError(f"This takes a result of glmcred.fit, not a {type(fit).__name__}.")
    return fit._fitted


def findings_of(fit: Fit) -> list[Finding]:
    """A fit's notes, each with the warning that it raised."""
    return fit._findings


def before_grouping(fit: Fit) -> Tariff:
    """The tariff in which each level still has its own credible relativity."""
    if not fit._fitted.options.groups:
        return fit._uncontrolled
    return Tariff(fit._tabulated())


def before_control(fit: Fit) -> Tariff:
    """The tariff that prices the fitted rows as they were, each in its own year."""
    return fit._uncontrolled
