"""How a tariff in force is faring on a later period."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._files import PathLike
from glmcred._messages import counted, listing, quietly
from glmcred._text import Summary, plain
from glmcred.assessment.diagnostics import experience, price_anywhere
from glmcred.assessment.factor_cuts import FactorCut, factor_cuts
from glmcred.assessment.metrics import Loss, gini_index
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.assessment.noise import FALSE_ALARMS, Noise, discoveries
from glmcred.assessment.segments import MISSING, MOST_VALUES, By, Segments, segments
from glmcred.io.data import Data
from glmcred.portfolio.experience import Priced
from glmcred.portfolio.options import Invalid
from glmcred.tariff.basis import basis_of
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.entries import with_perils, with_terms
from glmcred.tariff.model import Model

_SHIFT = 0.05
"""The least share of the volume that must change level for the mix to have shifted."""
_THIN = 0.005
"""Levels with less of the volume are taken together in measuring the mix."""
_SHOWN = 10
_COMMERCIAL = ("loading", "rate change", "partial move", "level")


class Monitoring:
    """The result of `monitor`.

    Attributes:
        tariff: The tariff whose rates are expected, without any premium rules or renewal cap.
        overall: The period's `rows`, `volume`, `actual` and `expected` totals,
            `actual_over_expected` with its standard error `se` and `p_value`, and the `gini`.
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

    def __init__(self, tariff: Tariff, priced: Priced, by: By, notes: list[str]) -> None:
        self.tariff, self.notes, self._priced = tariff, notes, priced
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
                "earlier volumes to compare it with."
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
            f"{int(count):,} of {factor}, with {volume / overall['volume']:.1%} of the volume"
            for factor, count, volume in sums.itertuples()
        ]
        yield f"There are new levels: {'; '.join(news)}." if news else "There are no new levels."

    def _short_table(self) -> pd.DataFrame:
        columns = ["volume", "actual", "expected", "actual_over_expected", "relative"]
        return self.alerts[columns].head(_SHOWN).round(3)

    def summary(self) -> Summary:
        """Describe the period in text.

        Returns:
            The conclusion, the levels that are furthest beyond noise, and the notes.
        """
        blocks = [textwrap.fill(text, 100) for text in self._findings()]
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
    found = []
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
        found.append((name, moved, shares.index[most], *shares.iloc[most], shifted))
    columns = ["factor", "moved", "level", "fitted_share", "share", "shifted"]
    mix = pd.DataFrame(found, columns=columns).set_index("factor").astype({"shifted": bool})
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


def _risk(model: Model) -> Model:
    """The tariff without its premium rules and cap, which are no forecast of claims."""
    return with_perils(replace(model, premium=None, renewal=None), _risk)


def _counted(model: Model) -> Model:
    """The tariff without its inferred volumes, beside which any mix would seem to have moved."""
    model = with_terms(
        model, lambda t: replace(t, volume=[0.0] * len(t.volume)) if t.inferred_volume else t
    )
    profiles = [replace(p, volume=[]) if p.inferred_volume else p for p in model.profiles]
    return with_perils(replace(model, profiles=profiles), _counted)


def _loadings(model: Model) -> list[str]:
    """The steps that took the rates away from the expected claims on purpose."""
    perils = [f"{p.name}: {text}" for p in model.perils for text in _loadings(p.model)]
    return perils + [
        step.description
        for step in model.adjustments
        if step.kind in _COMMERCIAL or step.figures.get("loss_ratio", 1) != 1
    ]


def monitor(
    tariff: AnyModel, data: Data, *, by: By = None, invalid: Invalid = "error"
) -> Monitoring:
    """Check a tariff against a later period: its experience, its mix, and any new levels.

    Args:
        tariff: A tariff or a fit. Any premium rules and renewal cap are left out.
        data: The later period, with the tariff's response and exposure. A new level of an ordinary
            factor is priced at the base level, and listed.
        by: One more way to cut the rows, beside the tariff's own factors: a column such as the
            month, a condition, a term such as "band(age, [25, 50])", or a list of these to cross.
        invalid: Whether an unusable row is an "error", or one to "drop" with a warning.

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
    model = model_of(tariff_of(tariff))
    risk = _risk(model)
    notes = ["The premium rules and any renewal cap are left out of what is expected."]
    notes *= risk != model
    notes += [f"What is expected includes this step. {text}" for text in _loadings(model)]
    if not _loadings(model) and (margins := basis_of(model).margins):
        shown = ", ".join(f"{name} of {factor:.4g}" for name, factor in margins.items())
        notes.append(f"What is expected includes the tariff's margins: {shown}.")
    priced = price_anywhere(Tariff(risk), data, "base", invalid)
    return Monitoring(Tariff(risk), priced, by, [*notes, *priced.dropped])
