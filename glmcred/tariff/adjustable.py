"""The methods of `Tariff` that take a step. Each only writes down an operation, for `replay`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from glmcred.io.data import Data
from glmcred.tariff import operations as op
from glmcred.tariff.edits import Edits
from glmcred.tariff.limits import plain_limits
from glmcred.tariff.scoring import Rule

if TYPE_CHECKING:
    import datetime

    from glmcred.tariff.core import Tariff


class Signature(TypedDict, total=False):
    """Who took a step, and on what day."""

    author: str | None
    date: Any


class Adjustable(ABC):
    """The part of `Tariff` that makes one tariff from another."""

    @abstractmethod
    def _after(
        self, operation: op.Operation, data: Data | None = None, other: Tariff | None = None
    ) -> Tariff:
        """The tariff after an operation, which may need policies or another tariff."""

    def with_loadings(
        self,
        *,
        safety: float = 0.0,
        expense: float = 0.0,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Load the risk premium to a gross premium.

        Args:
            safety: The safety loading, as a share of the risk premium.
            expense: The expense loading, likewise.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with each rate multiplied by 1 + safety + expense.
        """
        return self._after(
            op.WithLoadings(safety=safety, expense=expense, reason=reason, **signature)
        )

    def with_groups(
        self, term: str, groups: int, *, reason: str | None = None, **signature: Unpack[Signature]
    ) -> Tariff:
        """Cut a multi-level factor into rating groups, with the least loss of variance.

        Args:
            term: The finest tier of the factor, or its column.
            groups: The number of groups.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff in which each level has its group's relativity.
        """
        return self._after(op.WithGroups(term=term, groups=groups, reason=reason, **signature))

    def balanced_to(
        self,
        data: Data,
        *,
        loss_ratio: float = 1.0,
        invalid: Literal["error", "drop"] = "error",
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Move the base rate until the tariff's total agrees with some experience.

        Args:
            data: Rows with the response, the exposure and the rating factors.
            loss_ratio: The share of the tariff's total that the response's total is to be.
            invalid: Whether an unusable row is an "error", or one to "drop" and report.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with its new base rate.
        """
        step = op.BalancedTo(loss_ratio=loss_ratio, invalid=invalid, reason=reason, **signature)
        return self._after(step, data)

    def edited(
        self, changes: Edits, *, reason: str | None = None, **signature: Unpack[Signature]
    ) -> Tariff:
        """Override relativities by hand. Everything else stays as it is.

        Args:
            changes: The new values, by name: "area[City]" for a level, "model[Alba]" for a level
                of a multi-level factor, "age[18-24]" for a band or a stretch of a curve, "bm" for
                a relativity per unit, or "base_rate". "age[18-24]:sex[M]" is one level of a curve,
                or a region of an interaction, and {"age": {18: 2.4, 25: 1.4}} draws a curve through
                points. In a sum an edit applies to every peril, unless it starts with one, as in
                "theft: area[City]". Each value is what `table` or `curve` is then to show.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The edited tariff.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(300, {"area": {"Town": 1, "City": 1.3}})
            >>> tariff.edited({"area[City]": 1.25}).notes
            ['Set by hand: area[City] from 1.3 to 1.25.']
        """
        given: Any = changes
        return self._after(op.Edited(changes=given, reason=reason, **signature))

    def reshaped(
        self,
        name: str,
        how: op.Shape,
        *,
        factor: float | None = None,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Give a stretch of a curve, or of a table, a new shape.

        Args:
            name: What to reshape, as in `edited`: "age[30-60]", or "age" for all of it.
            how: "flat" puts it at its mean by exposure, "straight" joins its ends on the log scale,
                and "smooth" takes out dips and spikes. "increasing" and "decreasing" level out
                whatever goes the other way. "scale" multiplies it by `factor`.
            factor: For "scale", such as 1.1.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The edited tariff.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(300, {"bm": {1: 1, 2: 1.3, 3: 1.1, 4: 1.5}})
            >>> tariff.reshaped("bm", "increasing").table("bm")["relativity"].round(2).tolist()
            [1.0, 1.2, 1.2, 1.5]
        """
        return self._after(
            op.Reshaped(name=name, how=how, factor=factor, reason=reason, **signature)
        )

    def with_merged(
        self,
        column: str,
        levels: Sequence[Any],
        *,
        name: str | None = None,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Group levels by hand, at their mean relativity by exposure, in every table and peril.

        Args:
            column: The factor.
            levels: The levels or bands that are to be one.
            name: What to call the group. By default its levels, joined by " + ".
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff, which takes the same quotes as before.
        """
        given: Any = levels
        return self._after(
            op.WithMerged(column=column, levels=given, name=name, reason=reason, **signature)
        )

    def averaged_over(
        self,
        column: str,
        data: Data,
        *,
        exposure: str | None = None,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Take out a column that the law forbids, without letting other factors stand in for it.

        This is the discrimination-free price of Lindholm, Richman, Tsanakas and Wüthrich. Each
        quote's rate is averaged over the column's shares of the whole book's exposure, and then all
        rates are scaled to keep the book's total.

        Args:
            column: A column that the tariff rates by, such as "sex".
            data: The policies.
            exposure: The column to weigh them by. By default the tariff's own, if `data` has it.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff, which no longer reads the column.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(100, {"sex": {"F": 1, "M": 1.4}})
            >>> round(tariff.averaged_over("sex", {"sex": ["F", "F", "F", "M"]}).base_rate, 2)
            110.0
        """
        step = op.AveragedOver(column=column, exposure=exposure, reason=reason, **signature)
        return self._after(step, data)

    def tabulated(
        self,
        data: Data,
        *,
        tolerance: float = 0.005,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Turn curves, interactions and maps into look-up tables, for a rating engine.

        A column of at most 150 whole values, such as an age, is exact. Any other is cut into bands,
        as wide as the tolerance allows. Beyond a column's range, its first or last band applies.

        Args:
            data: The policies, which give each column's range.
            tolerance: The most that the rate of any quote in those ranges may move, as a share.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff as tables alone, which `to_tables`, `to_pmml`, `to_onnx` and plain SQL take.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(100, {"bm": 1.1})
            >>> tariff.tabulated({"bm": [0, 1, 1, 2]}).table("bm")["relativity"].round(2).to_dict()
            {'<1': 0.91, '[1, 2)': 1.0, '>=2': 1.1}
        """
        return self._after(op.TabulatedStep(tolerance=tolerance, reason=reason, **signature), data)

    def with_limits(
        self,
        limits: Mapping[str, Any],
        *,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Refuse quotes outside some limits: in `predict`, and in every export.

        Args:
            limits: For each column, a range such as (17, 99), which holds both its ends and may
                have None for one; "seen", for the range of the fit's data; a list of levels; or
                "listed", for the levels that the tariff has.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with these limits, in place of any that it had on the same columns.

        Examples:
            >>> import glmcred
            >>> tariff = glmcred.Tariff.from_tables(300, {"age": {"<25": 1.5, "25+": 1}})
            >>> limited = tariff.with_limits({"age": (17, 99)})
            >>> limited.predict({"age": [-1, 20]}, unseen="nan").round(2).tolist()
            [nan, 450.0]
        """
        return self._after(op.WithLimits(limits=plain_limits(limits), reason=reason, **signature))

    def with_basis(
        self,
        *,
        measure: op.Measure | None = None,
        perils: str | Sequence[str] | None = None,
        per: str | None = None,
        costs_at: str | datetime.date | None = None,
        trend: float | Mapping[str, float] | None = None,
        margins: Mapping[str, float] | None = None,
        loss_ratio: float | None = None,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Declare what the number is, as for a typed or an older tariff. No price changes.

        Args:
            measure: "frequency", "severity", "cost" or "premium".
            perils: The perils that it covers.
            per: What the rate is per unit of, such as "policy year".
            costs_at: The date of its costs.
            trend: The yearly rise in costs, such as 0.04, or one for each peril.
            margins: The factors by which the rates are above the expected claims, such as
                {"loading": 1.25}.
            loss_ratio: The planned loss ratio.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with these parts of its `basis`, and the others as they were.
        """
        parts: Any = {"measure": measure, "perils": perils, "per": per, "costs_at": costs_at}
        parts |= {"trend": trend, "margins": margins, "loss_ratio": loss_ratio}
        return self._after(op.WithBasis(**parts, reason=reason, **signature))

    def with_level(
        self,
        data: Data,
        *,
        average: float,
        exposure: str | None = None,
        loss_ratio: float | None = None,
        costs_at: str | datetime.date | None = None,
        trend: float | Mapping[str, float] | None = None,
        unseen: Literal["error", "base"] = "error",
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Move the base rate until a book's average price is the one asked for.

        Args:
            data: The policies.
            average: Their mean price by exposure, after any premium rules.
            exposure: The column to weigh them by. By default the tariff's own, if `data` has it.
            loss_ratio: The loss ratio that this level plans for, to record in the `basis`.
            costs_at: The date of the costs behind that plan, likewise.
            trend: Their yearly rise, or one for each peril, likewise.
            unseen: The rule for a new level, as in `predict`.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with its new base rate.
        """
        plan: Any = {"loss_ratio": loss_ratio, "costs_at": costs_at, "trend": trend}
        plan |= {"average": average, "exposure": exposure, "unseen": unseen}
        return self._after(op.WithLevel(**plan, reason=reason, **signature), data)

    def with_steps_of(self, other: Tariff, data: Data | None = None) -> Tariff:
        """Replay another tariff's steps on this one, such as last year's on this year's fit.

        The options of a fit are not steps to replay, nor are first steps that both tariffs have.

        Args:
            other: The tariff whose steps to take, each with its reason.
            data: The policies on which a balance, a level or a cap is solved again.

        Returns:
            This tariff after those steps. One that cannot apply is an error that names it.

        Examples:
            >>> import glmcred
            >>> old = glmcred.Tariff.from_tables(300, {"area": {"Town": 1, "City": 1.4}})
            >>> chosen = old.edited({"area[City]": 1.25}, reason="To stay competitive")
            >>> new = glmcred.Tariff.from_tables(320, {"area": {"Town": 1, "City": 1.5}})
            >>> new.with_steps_of(chosen).notes
            ['Set by hand: area[City] from 1.5 to 1.25. Reason: To stay competitive']
        """
        return self._after(op.WithStepsOf(other="other"), data, other)

    def scaled(
        self, factor: float, *, reason: str | None = None, **signature: Unpack[Signature]
    ) -> Tariff:
        """Apply a rate change to every rate, before any premium rules.

        Args:
            factor: What to multiply by, such as 1.05 for a rise of 5%.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with its new base rate.
        """
        return self._after(op.Scaled(factor=factor, reason=reason, **signature))

    def rounded(
        self,
        decimals: int = 2,
        *,
        base_decimals: int | None = None,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Round each level's relativity. Curves and relativities per unit are left as they are.

        Args:
            decimals: The number of decimals to keep.
            base_decimals: The same for the base rate, which by default is not rounded.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff that charges exactly the rounded figures.
        """
        step = op.Rounded(
            decimals=decimals, base_decimals=base_decimals, reason=reason, **signature
        )
        return self._after(step)

    def rebased(
        self, bases: Mapping[str, Any], *, reason: str | None = None, **signature: Unpack[Signature]
    ) -> Tariff:
        """Show ordinary factors against other base levels. No price changes.

        Args:
            bases: For each factor, the level whose relativity is to be 1.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff with its tables and its base rate restated.
        """
        given: Any = bases
        return self._after(op.Rebased(bases=given, reason=reason, **signature))

    def moved_from(
        self,
        current: Tariff,
        share: float = 0.5,
        *,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Move only part of the way from the current tariff to this one.

        Args:
            current: The tariff in force. Its factors and bands may differ from this one's.
            share: How far to go, from 0 for the current rates to 1 for these.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff whose rate is `current ** (1 - share) * this ** share`.
        """
        step = op.MovedFrom(current="", share=share, reason=reason, **signature)
        return self._after(step, other=current)

    def with_premium(
        self,
        *,
        fixed: float = 0.0,
        commission: float = 0.0,
        tax: float = 0.0,
        minimum: float | None = None,
        maximum: float | None = None,
        rounding: float | None = None,
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Turn the rates into annual premiums. The rules apply in the order of the arguments.

        Args:
            fixed: An expense per policy, which is added to the rate.
            commission: The share of the premium charged that goes in commission.
            tax: The share of it that goes in tax. The premium is (rate + fixed) / (1 − commission
                − tax).
            minimum: The least premium.
            maximum: The greatest premium.
            rounding: The amount to round to, such as 0.01 or 5. A half is rounded up.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff whose `predict` is the premium charged.

        Examples:
            >>> import glmcred
            >>> risk = glmcred.Tariff.from_tables(100, {"area": {"Farm": 0.2, "City": 1.3}})
            >>> filed = risk.with_premium(fixed=20, commission=0.1, minimum=60, rounding=0.01)
            >>> filed.predict({"area": ["Farm", "City"]}).tolist()
            [60.0, 166.67]
        """
        rules: Any = {"fixed": fixed, "commission": commission, "tax": tax, "minimum": minimum}
        rules |= {"maximum": maximum, "rounding": rounding}
        return self._after(op.WithPremium(**rules, reason=reason, **signature))

    def with_renewal_cap(
        self,
        renewals: Data,
        *,
        current: str,
        down: float | None = None,
        up: float | None = None,
        down_amount: float | None = None,
        up_amount: float | None = None,
        off_balance: bool = True,
        ceiling: bool = False,
        target: float | None = None,
        unseen: Rule = "error",
        missing: Rule = "error",
        reason: str | None = None,
        **signature: Unpack[Signature],
    ) -> Tariff:
        """Limit each renewal's change of premium, and still reach the book's total.

        Every renewal's premium is multiplied by one factor, the off-balance, before it is capped.
        A quote whose current premium is empty or 0 is new business, and gets neither.

        Args:
            renewals: The policies to renew, one row each, on which the off-balance is solved.
            current: The column that holds the current annual premium, here and in later quotes.
            down: The largest fall, such as 0.15 for 15%. By default there is no limit.
            up: The largest rise, likewise.
            down_amount: The largest fall in money. With `down` as well, the tighter limit holds.
            up_amount: The largest rise in money, likewise.
            off_balance: Whether to solve an off-balance. If not, the cap moves the total.
            ceiling: Whether no renewal may pay more than the same quote as new business. This
                comes before the limit on falls, and leaves no room to restore the total.
            target: The total premium of these rows. By default it is their total with no cap.
            unseen: The rule for a new level, as in `predict`.
            missing: The rule for a missing value, as in `predict`.
            reason: Why, in your own words.
            **signature: The step's `author` and `date`.

        Returns:
            The tariff whose `predict` is the premium charged. It replaces any earlier cap.
        """
        cap: Any = {"current": current, "down": down, "up": up, "target": target}
        cap |= {"down_amount": down_amount, "up_amount": up_amount, "ceiling": ceiling}
        cap |= {"off_balance": off_balance, "unseen": unseen, "missing": missing}
        return self._after(op.WithRenewalCap(**cap, reason=reason, **signature), renewals)
