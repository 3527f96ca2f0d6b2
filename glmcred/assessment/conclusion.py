"""A comparison's figures put into words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from glmcred._arrays import Bools
from glmcred._messages import counted, listing
from glmcred.assessment.mundlak import ALL
from glmcred.methods.choice import METHODS
from glmcred.tariff.core import model_of

if TYPE_CHECKING:
    from glmcred.assessment.comparison import Comparison

RANDOM = ("iterative", "laplace", "two_stage")
"""In order of preference, where the data cannot choose."""
_LEVEL = 0.05


def treatment(method: str) -> str:
    return METHODS[method].treatment


def recommend(comparison: Comparison) -> str:
    """The simplest method that the data do not speak against. Of named fits, the best."""
    if comparison.formula is None:
        return comparison.best
    names = _contenders(comparison)
    if "pooled" in names and (random := next((name for name in names if name in RANDOM), None)):
        # A needless random term costs little, and a missing one much, so one error is enough.
        validation = comparison._cross_validation
        gain = validation.paired("pooled", random, validation.tested, errors=1)
        if gain.clear and gain.difference > 0:
            names.remove("pooled")
    return _first_close(comparison, names)


def conclude(comparison: Comparison) -> list[str]:
    """Paragraphs, the answer first."""
    named = comparison.formula is None
    parts = [_ranking(comparison) if named else _verdict(comparison), _prices(comparison)]
    parts += [] if named else [_segments(comparison), _correlation(comparison)]
    paragraphs = (" ".join(part) for part in (*parts, _caveats(comparison)))
    return [paragraph for paragraph in paragraphs if paragraph]


def figure(value: float) -> str:
    """A deviance or a volume, to about the digits that matter."""
    if not 10 <= abs(value) < 1e12:
        return f"{value:.3g}"
    return f"{value:,.1f}" if abs(value) < 1e6 else f"{value:,.0f}"


def _first_close(comparison: Comparison, names: list[str]) -> str:
    best = min(names, key=comparison.table["cv_deviance"].__getitem__)
    return next(name for name in names if name == best or not _clear(comparison, name, best))


def _contenders(comparison: Comparison) -> list[str]:
    """Left out, random and fixed, as far as each ran. One method stands for random."""
    random = [name for name in RANDOM if name in comparison.fits]
    names = ["pooled", *([_first_close(comparison, random)] if random else []), "fixed"]
    return [name for name in names if name in comparison.fits]


def _clear(comparison: Comparison, name: str, against: str) -> bool:
    return bool(comparison.differences.loc[(name, against), "clear"])


def _gap(comparison: Comparison, name: str, against: str, other: str) -> str:
    row = comparison.differences.loc[(name, against)]
    gap = float(row["difference"])
    size = f"{figure(abs(gap))} {'higher' if gap > 0 else 'lower'}"
    judged = "a clear difference" if row["clear"] else "which is within noise"
    return f"{size} than {other} (standard error {figure(row['se'])}), {judged}"


def _verdict(comparison: Comparison) -> Iterator[str]:
    chosen, factor = comparison.recommended, " and ".join(comparison.factors)
    rivals = [name for name in _contenders(comparison) if name != chosen]
    close = [name for name in rivals if not _clear(comparison, name, chosen)]
    if not rivals:
        yield f"Only one treatment of {factor} ran, {treatment(chosen)}, so there is no contest."
    elif chosen == "pooled" and close:
        yield f"The data do not show that {factor} improves the prices, so it can be left out."
    elif chosen == "pooled":
        yield f"Leave {factor} out."
    else:
        method = f" (method={chosen!r})" * (chosen != "fixed")
        weak = ", though the gain over leaving it out is within noise" * ("pooled" in close)
        yield f"Treat {factor} as {treatment(chosen)}{method}{weak}."
    phrases = {"pooled": "with it left out", "fixed": "with fixed effects"}
    gaps = [
        _gap(comparison, chosen, name, phrases.get(name, "with random effects")) for name in rivals
    ]
    total = figure(comparison.table.loc[chosen, "cv_deviance"])
    yield f"The held-out {comparison.loss} is then {total}."
    yield from (f"It is {gap}." for gap in gaps)
    if chosen == "pooled" and comparison.best in RANDOM:
        yield "Keeping it as a random term would do no measurable harm."
    elif chosen in RANDOM and "fixed" in close:
        yield "Within noise, random is preferred to fixed, as it is safer on thin levels."
    if chosen in RANDOM:
        others = [name for name in RANDOM if name != chosen and name in comparison.fits]
        if same := [name for name in others if not _clear(comparison, name, chosen)]:
            yield f"Estimating it by {' or '.join(same)} instead makes no clear difference."
        if worse := [name for name in others if name not in same]:
            yield from (f"It is {_gap(comparison, chosen, n, f'under {n}')}." for n in worse)


def _ranking(comparison: Comparison) -> Iterator[str]:
    best, deviances = comparison.best, comparison.table["cv_deviance"].dropna().sort_values()
    rivals = [name for name in deviances.index if name != best]
    total = f"a held-out {comparison.loss} of {figure(deviances[best])}"
    if not rivals:
        yield f"Only {best} ran, with {total}."
    elif close := [name for name in rivals if not _clear(comparison, name, best)]:
        yield f"The data cannot choose between {best} and {listing(close)}."
        yield f"The best by a little is {best}, with {total}."
    else:
        yield f"The best prices are those of {best}, with {total}."
    yield from (f"It is {_gap(comparison, best, name, f'under {name}')}." for name in rivals)


def _prices(comparison: Comparison) -> Iterator[str]:
    reference, shown = comparison.reference, comparison.recommended
    if shown == reference:
        rivals = comparison.table["cv_deviance"].dropna().drop(reference)
        if rivals.empty:
            return
        shown = rivals.idxmin()
    row = comparison.prices.loc[shown]
    if not np.isnan(row["mean_change"]):
        yield (
            f"Going from {reference} to {shown} moves prices up or down by {row['mean_change']:.1%}"
            f" on average. Nine tenths of the volume moves between {row['p5']:+.1%} and "
            f"{row['p95']:+.1%}; {row['up_10']:.0%} of it rises by over 10%, and "
            f"{row['down_10']:.0%} falls by over 10%."
        )
    if model_of(comparison.tariffs[shown]).link.additive:
        return
    both = comparison.relativities[[reference, shown]].dropna()
    both = both[~both.index.get_level_values("level").astype(str).str.contains("per unit of ")]
    if len(both) and (moves := np.log(both[shown] / both[reference]).abs()).max() > 5e-4:
        term, level = moves.idxmax()
        old, new = both.iloc[int(moves.argmax())]
        yield (
            f"Of the ordinary factors' levels, {term}[{level}] moves most: its relativity goes "
            f"from {old:.3f} to {new:.3f}."
        )


def _segments(comparison: Comparison) -> Iterator[str]:
    """Whether fixed effects lose on thin levels alone."""
    contenders = _contenders(comparison)
    random = next((name for name in contenders if name in RANDOM), None)
    if random is None or "fixed" not in contenders:
        return
    validation = comparison._cross_validation

    def scored(rows: Bools) -> str:
        gap, _, clear = validation.paired("fixed", random, rows)
        judged = "" if clear else " (within noise)"
        return f"{figure(abs(gap))} {'worse' if gap > 0 else 'better'}{judged}"

    for (term, name), thin in validation.halves.items():
        if name == "thin" and (thick := validation.halves.get((term, "thick"))):
            yield (
                f"Against random effects, fixed ones score {scored(thin.rows)} on the "
                f"{counted(thin.levels, 'thin level')} of {term}, with a volume under "
                f"{figure(thin.threshold)}, and {scored(thick.rows)} on the "
                f"{counted(thick.levels, 'thick level')}."
            )


def _correlation(comparison: Comparison) -> Iterator[str]:
    tested = comparison.mundlak.index.get_level_values("term").nunique()
    if tested < len(comparison.factors) and not comparison.relativities.empty:
        yield (
            f"Mundlak's test was not run{' for every hierarchy' * (tested > 0)}. It needs a fit "
            "with random intercepts alone, enough levels, and an ordinary factor that varies "
            "within them."
        )
    correlated = False
    for term, rows in comparison.mundlak.groupby("term", sort=False):
        p_values = rows["p_value"].droplevel("term")
        overall, each = p_values[ALL], p_values.drop(ALL)
        p = "p < 0.001" if overall < 0.001 else f"p = {overall:.3f}"
        claim = f"that the effects of {term} are correlated with the ordinary factors ({p})"
        if overall >= _LEVEL:
            yield f"Mundlak's test finds no sign {claim}."
            continue
        correlated = True
        culprits = each[each * len(each) < _LEVEL].sort_values().index
        chiefly = f", chiefly {', '.join(culprits[:3])}" if len(culprits) else ""
        yield f"Mundlak's test finds {claim}{chiefly}."
    if correlated:
        yield (
            "With a random term, those factors' relativities also carry part of the difference "
            "between levels. That need not harm the prices; to read a factor's own effect, use the "
            "fixed fit, or add the factor's mean by level to the formula."
        )


def _caveats(comparison: Comparison) -> Iterator[str]:
    for status, rows in comparison.table.groupby("status", sort=False):
        if status != "ok":
            yield f"{', '.join(rows.index)}: {status}"
