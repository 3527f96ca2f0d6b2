"""How a tariff in force is faring on a later period."""

from __future__ import annotations

import datetime
import html
import textwrap
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._files import PathLike
from glmcred._messages import counted, listing, quietly
from glmcred._text import Summary, plain
from glmcred.assessment.diagnostics import experience
from glmcred.assessment.factor_cuts import FactorCut, factor_cuts
from glmcred.assessment.like_for_like import Maturity, Period, by_name
from glmcred.assessment.metrics import Loss, gini_index
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.assessment.noise import FALSE_ALARMS, Noise, discoveries
from glmcred.assessment.peril_experience import loss_ratios, peril_experience
from glmcred.assessment.segments import MISSING, MOST_VALUES, By, Segments, segments
from glmcred.io.data import Data
from glmcred.portfolio.experience import Priced
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.options import Invalid
from glmcred.tariff.basis import EVERY_PERIL
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.entries import with_perils, with_terms
from glmcred.tariff.model import Model

_SHIFT = 0.05
"""The least share of the volume that must change level for the mix to have shifted."""
_THIN = 0.005
"""Levels with less of the volume are taken together in measuring the mix."""
_SHOWN = 10


class Monitoring:
    """The result of `monitor`.

    Attributes:
        tariff: The tariff of the expected claims, at the period's costs and maturity.
        overall: The period's `rows`, `volume`, `actual` and `expected` totals,
            `actual_over_expected` with its standard error `se` and `p_value`, and the `gini`.
        perils: By (peril, measure), the `actual` and `expected` frequency, severity and cost, their
            ratio `actual_over_expected`, its `p_value` and whether that is an `alert`. `mix` is how
            far the change of mix since the fit moves the measure, which `expected` allows for.
        loss_ratio: For a premium: the `planned` loss ratio, that expected `at_this_mix`, the same
            `at_these_costs`, and the `actual` one at ultimate. Otherwise None.
        table: By (factor, level), the columns of `actual_vs_expected`. `relative` is the level's
            ratio over the whole book's, `p_value` tests that against 1, and `alert` marks those
            beyond noise, allowing for the number of tests. `share` is the level's share of the
            volume, and `fitted_share` what it was when the tariff was fitted.
        mix: By factor, the share of the volume that has `moved` between levels, the `level` whose
            share changed most with its `fitted_share` and `share`, and whether the mix has
            `shifted`: by over 5%, and by over twice what sampling alone would give.
        new_levels: By (factor, level), each level that the tariff lacks, with its `rows`, `volume`,
            `actual` and `expected`, and what it is `priced_as`.
        notes (list[str]): What was assumed or left out, in words.
    """

    def __init__(
        self, period: Period, by: By, frequencies: dict[str, Model], premium: str | None
    ) -> None:
        tariff, priced, notes = Tariff(period.expected), period.priced, period.notes
        self.tariff, self.notes, self._priced = tariff, notes, priced
        with quietly():
            self.perils: pd.DataFrame = peril_experience(period, frequencies)
            self.loss_ratio: pd.Series | None = loss_ratios(period, premium)
        noise = Noise(priced, Loss.suiting([model_of(tariff)]))
        whole = experience(priced, np.zeros_like(priced.rate, dtype=np.intp), 1).iloc[0]
        self.overall: pd.Series = whole.drop(["actual_rate", "expected_rate"]).rename(None)
        self.overall["p_value"] = noise.overall()
        self.overall["gini"] = gini_index(priced.rate, priced.volume, priced.actual)
        with quietly():  # Pricing the rows has said it all.
            cuts = factor_cuts(_counted(model_of(tariff)), priced.table, priced.volume)
        if unknown := [cut.name for cut in cuts if cut.fitted is None]:
            notes.append(
                f"The mix is not compared for {listing(unknown)}, where the tariff holds no "
                "earlier exposures to compare it with."
            )
        cuts = [*_asked(priced, by, [cut.name for cut in cuts]), *cuts]
        frames = {each.name: _experience(priced, noise, each) for each in cuts}
        table = _stacked(frames, [*whole.index, "p_value", "share", "fitted_share"])
        relative = table["actual_over_expected"] / (whole["actual_over_expected"] or np.nan)
        table.insert(len(whole), "relative", relative)
        table.insert(len(whole) + 2, "alert", discoveries(table["p_value"].to_numpy(float)))
        self.mix: pd.DataFrame = _mix(frames, float(whole["rows"]))
        self._shares = table[["fitted_share", "share"]]
        self.table: pd.DataFrame = table[table["rows"] > 0]
        self.new_levels: pd.DataFrame = _stacked(
            {each.name: _new_levels(priced, each) for each in cuts if each.new is not None},
            ["rows", "volume", "actual", "expected", "priced_as"],
        )

    @property
    def alerts(self) -> pd.DataFrame:
        """The rows of `table` that are beyond noise, the surest first."""
        return self.table[self.table["alert"]].sort_values("p_value", kind="stable")

    @property
    def conclusion(self) -> str:
        """The findings in plain language. Blank lines part its paragraphs."""
        return "\n\n".join(self._findings())

    def _findings(self) -> Iterator[str]:
        overall, alerts = self.overall, self.alerts
        gap = overall["actual_over_expected"] - 1
        judged = "beyond" if overall["p_value"] < FALSE_ALARMS else "within"
        yield (
            f"Actual is {abs(gap):.1%} {'above' if gap > 0 else 'below'} expected, which is "
            f"{judged} noise."
        )
        yield from self._by_peril()
        yield from self._against_plan()
        named = [
            f"{factor} {level} ({r - 1:+.0%})" for (factor, level), r in alerts["relative"].items()
        ]
        if named:
            yield (
                f"Against the book as a whole, the experience is beyond noise in "
                f"{len(named):,} of {counted(len(self.table), 'level')}: {listing(named)}."
            )
        elif len(self.table):
            yield "Against the book as a whole, no level's experience is beyond noise."
        if len(shifted := self.mix[self.mix["shifted"]]):
            moves = (
                f"{factor} ({row.level} from {row.fitted_share:.0%} to {row.share:.0%})"
                for factor, row in shifted.iterrows()
            )
            yield f"The mix has shifted in {listing(moves)}."
        elif len(self.mix):
            yield "The mix of business is much as it was when the tariff was fitted."
        sums = self.new_levels["volume"].groupby("factor", sort=False).agg(["size", "sum"])
        news = [
            f"{int(count):,} of {factor}, with {volume / overall['volume']:.1%} of the book"
            for factor, count, volume in sums.itertuples()
        ]
        yield f"There are new levels: {'; '.join(news)}." if news else "There are no new levels."

    def _by_peril(self) -> Iterator[str]:
        perils = self.perils
        if len(perils) > 1:
            # A cost is the product of the other two, so it is named only where they are not known.
            split = perils.groupby("peril")["alert"].transform("size") > 1
            parts = perils[~split | (perils.index.get_level_values("measure") != "cost")]
            gaps = [
                f"{peril} {measure} ({ratio - 1:+.1%})".removeprefix(f"{EVERY_PERIL} ")
                for (peril, measure), ratio in parts.loc[
                    parts["alert"], "actual_over_expected"
                ].items()
            ]
            none = "No peril's frequency or severity is beyond noise."
            yield f"Beyond noise are: {listing(gaps, 12)}." if gaps else none
        whole = perils.groupby("peril", sort=False).tail(1).droplevel("measure")["mix"].dropna()
        if len(perils) > 1 and len(whole):
            moves = (f"{v:+z.1%}" + f" for {k}" * (len(whole) > 1) for k, v in whole.items())
            yield (
                f"The change of mix since the fit moves the average by {listing(moves, 12)}. What "
                "is expected allows for that."
            )

    def _against_plan(self) -> Iterator[str]:
        if (ratios := self.loss_ratio) is None:
            return
        text = (
            f"The loss ratio is {ratios['actual']:.1%}, where {ratios['at_these_costs']:.1%} is "
            "expected of this mix at this period's costs."
        )
        if np.isfinite(ratios["planned"]):
            mix, costs, claims = 100 * np.diff(ratios)
            text += (
                f" The plan is {ratios['planned']:.1%}. Of the gap to it, {mix:+z.1f} points are "
                f"due to the mix and the premiums charged, {costs:+z.1f} to the date of the costs, "
                f"and {claims:+z.1f} to the claims."
            )
        yield text

    def _short_table(self) -> pd.DataFrame:
        columns = ["volume", "actual", "expected", "actual_over_expected", "relative"]
        return self.alerts[columns].head(_SHOWN).round(3)

    def summary(self) -> Summary:
        """Describe the period in text.

        Returns:
            The conclusion, the levels that are furthest beyond noise, and the notes.
        """
        blocks = [textwrap.fill(text, 100) for text in self._findings()]
        if len(self.perils) > 1:
            shown = self.perils.drop(columns="p_value").rename(index=plain)
            blocks.append(shown.to_string(float_format="{:z,.3f}".format, na_rep=""))
        if len(self.alerts):
            blocks.append(self._short_table().rename(index=plain).to_string())
        return Summary("\n\n".join([*blocks, *(textwrap.fill(note, 100) for note in self.notes)]))

    def to_html(self, path: PathLike | None = None) -> str:
        """Make the report, as one page that needs no other file.

        Args:
            path: A file to write it to as well.

        Returns:
            The page's HTML.
        """
        from glmcred.report.html import monitoring_report

        return monitoring_report(self, path)

    def __repr__(self) -> str:
        ratio, alerts = self.overall["actual_over_expected"], counted(len(self.alerts), "alert")
        return f"<Monitoring: actual over expected {ratio:.3f}, {alerts}>"

    def _repr_html_(self) -> str:
        words = "".join(f"<p>{html.escape(text)}</p>" for text in (*self._findings(), *self.notes))
        return words + (self._short_table().to_html() if len(self.alerts) else "")


def priced_of(monitoring: Monitoring) -> Priced:
    """The rows behind a monitoring, for its report."""
    return monitoring._priced


def shares_of(monitoring: Monitoring, factor: str) -> pd.DataFrame:
    """A factor's mix then and now. Unlike `table`, it has the levels that have vanished."""
    shares = monitoring._shares.xs(factor)
    return shares[shares.max(axis=1) > 0]


def _asked(priced: Priced, by: By, taken: list[str]) -> list[FactorCut]:
    if by is None:
        return []
    cut = segments(priced.table, by, priced.volume, most_values=MOST_VALUES)
    names = pd.Index([" / ".join(key) for key in cut.names.to_frame().itertuples(index=False)])
    name = ":".join(cut.names.names)
    return [] if name in taken else [FactorCut(name, Segments(cut.codes, names))]


def _experience(priced: Priced, noise: Noise, factor: FactorCut) -> pd.DataFrame:
    codes, names = factor.cut
    frame = experience(priced, codes, len(names)).set_axis(names)
    frame["p_value"] = np.where(frame["rows"] > 0, noise.segments(codes, len(names)), np.nan)
    frame["share"] = frame["volume"] / frame["volume"].sum()
    frame["fitted_share"] = np.nan
    if factor.fitted is not None:
        known = frame["share"][~np.isnan(factor.fitted)].sum()
        frame["fitted_share"] = factor.fitted / np.nansum(factor.fitted) * known
    return frame


def _stacked(frames: dict[str, pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    names = ["factor", "level"]
    if frames:
        return pd.concat(frames, names=names)
    return pd.DataFrame(columns=[*names, *columns], dtype=float).set_index(names)


def _mix(frames: dict[str, pd.DataFrame], rows: float) -> pd.DataFrame:
    lines = []
    for name, frame in frames.items():
        shares = frame[["fitted_share", "share"]].dropna()
        if shares.empty:
            continue
        thin = shares.max(axis=1) < _THIN
        then, now = np.vstack([shares[~thin], shares[thin].sum()]).T
        moved = float(np.abs(now - then).sum() / 2)
        # The mean absolute deviation of a normal share is 0.8 standard errors.
        chance = 0.4 * float(np.sqrt((then * (1 - then)).clip(0) / rows).sum())
        most = int((shares["share"] - shares["fitted_share"]).abs().argmax())
        shifted = moved > max(_SHIFT, 2 * chance)
        lines.append((name, moved, shares.index[most], *shares.iloc[most], shifted))
    columns = ["factor", "moved", "level", "fitted_share", "share", "shifted"]
    mix = pd.DataFrame(lines, columns=columns).set_index("factor").astype({"shifted": bool})
    return mix.sort_values("moved", ascending=False, kind="stable")


def _new_levels(priced: Priced, factor: FactorCut) -> pd.DataFrame:
    assert factor.new is not None
    totals = {"volume": priced.volume, "actual": priced.actual, "expected": priced.expected}
    frame = factor.new.totals(**{name: each[factor.unknown] for name, each in totals.items()})
    keys = list(frame.index.to_frame().itertuples(index=False))
    frame = frame.set_axis([" / ".join(key) for key in keys]).assign(priced_as=factor.fallback)
    # A value can be missing only where its peril is not covered.
    frame = frame[[MISSING not in key for key in keys]]
    return frame.sort_values("volume", ascending=False, kind="stable")


def _counted(model: Model) -> Model:
    """The tariff without its inferred volumes, beside which any mix would seem to have moved."""
    model = with_terms(
        model, lambda t: replace(t, volume=[0.0] * len(t.volume)) if t.inferred_volume else t
    )
    profiles = [replace(p, volume=[]) if p.inferred_volume else p for p in model.profiles]
    return with_perils(replace(model, profiles=profiles), _counted)


def monitor(
    tariff: AnyModel,
    data: Data | PreparedBook,
    *,
    by: By = None,
    invalid: Invalid = "error",
    costs_at: datetime.date | str | None = None,
    developed: float | Mapping[str, float] = 1.0,
    reported: float | Mapping[str, float] = 1.0,
    frequency: AnyModel | Mapping[str, AnyModel] | None = None,
    premium: str | None = None,
) -> Monitoring:
    """Check a tariff against a later period: its experience, its mix, and any new levels.

    Args:
        tariff: A tariff or a fit. Its premium rules, cap and margins are no forecast of claims, so
            they are left out.
        data: The later period, with the tariff's response and exposure. A new level of an ordinary
            factor is priced at the base level, and listed.
        by: One more way to cut the rows, beside the tariff's own factors: a column such as the
            month, a condition, a term such as "band(age, [25, 50])", or a list of these to cross.
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.
        costs_at: The date of the period's costs, to which the tariff's trend is taken back or on.
            By default it is the date that a prepared book was trended to, or else the middle of
            each row's `earned_from` and `earned_to`, or of its `year`.
        developed: The share of the ultimate cost that the amounts hold so far, or one for each
            peril. Leave it at 1 for a book that was prepared with development.
        reported: The same for the numbers of claims.
        frequency: The frequency model behind a product, or one for each peril by name. Without it,
            the expected numbers of claims are worked out from the average severity.
        premium: The column of earned premium, for the loss ratio. By default it is the tariff's own
            price for new business, times the exposure.

    Returns:
        The findings, with a `summary` and a report.

    Examples:
        >>> import glmcred
        >>> past = {"area": ["A", "B", "C"], "years": 1000, "claims": [100, 200, 300]}
        >>> tariff = glmcred.fit("claims ~ area", past, family="poisson", exposure="years").tariff
        >>> later = past | {"claims": [150, 190, 290]}
        >>> monitor(tariff, later).alerts["relative"].round(2).to_dict()
        {('area', 'A'): 1.43}
    """
    rows = data.policies if isinstance(data, PreparedBook) else data
    maturity = Maturity(developed, reported)
    period = Period(model_of(tariff_of(tariff)), rows, invalid, costs_at, maturity)
    counts = {name: model_of(tariff_of(each)) for name, each in by_name(frequency).items()}
    return Monitoring(period, by, counts, premium)
