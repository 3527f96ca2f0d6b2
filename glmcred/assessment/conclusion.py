"""A comparison's figures put into words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmcred._arrays import Bools
from glmcred._messages import counted, listing
from glmcred.assessment.candidates import RANDOM_METHODS
from glmcred.assessment.mundlak import ALL
from glmcred.assessment.relativities import against_a_base
from glmcred.fitting.result import fitted_of
from glmcred.methods.base import Treatment
from glmcred.methods.choice import METHODS
from glmcred.methods.curves_first import absorbed_terms
from glmcred.tariff.core import model_of

if TYPE_CHECKING:
    from glmcred.assessment.result import Comparison

_LEVEL = 0.05


def treatment(method: str) -> Treatment:
    """What a method makes of the multi-level factors."""
    return METHODS[method].treatment


def treating(comparison: Comparison, wanted: Treatment) -> list[str]:
    """The methods that ran and give the factors this treatment. Named fits have none."""
    return [name for name in comparison.fits if comparison.formula and treatment(name) == wanted]


def random_methods(comparison: Comparison) -> list[str]:
    """Those that ran, in order of preference."""
    order = [*RANDOM_METHODS, *METHODS]
    return sorted(treating(comparison, "random"), key=order.index)


def recommend(comparison: Comparison) -> str:
    """The simplest method that the data do not speak against. Of named fits, the best."""
    if comparison.formula is None:
        return str(_deviances(comparison).idxmin())
    names = _contenders(comparison)
    if "left out" in names and "random" in names:
        # A needless random term costs little, and a missing one much, so one error is enough.
        validation = comparison._cross_validation
        gain = validation.paired(names["left out"], names["random"], validation.tested, errors=1)
        if gain.clear and gain.difference > 0:
            del names["left out"]
    return _first_close(comparison, list(names.values()))


def conclude(comparison: Comparison) -> list[str]:
    """Paragraphs, the answer first."""
    if comparison.formula is None:
        parts = [_challenge(comparison, name) for name in comparison.challengers.index]
        parts += [_ranking(comparison)] if len(comparison.fits) > 1 or not parts else []
        parts.append(_prices(comparison))
    else:
        parts = [_verdict(comparison, " and ".join(comparison.factors))]
        if in_turn := comparison._in_turn:
            alone = (_alone(contest, factor) for factor, contest in in_turn.items())
            parts = [_verdicts(comparison), *alone, _alike(comparison)]
        parts += [each(comparison) for each in (_absorbed, _prices, _segments, _correlation)]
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


def _deviances(comparison: Comparison) -> pd.Series:
    """Of our own fits that ran."""
    return comparison.table.loc[list(comparison.fits), "cv_deviance"]


def rival(comparison: Comparison) -> str | None:
    """What the recommendation is set against: the reference, or else the best of the others."""
    if comparison.recommended != comparison.reference:
        return comparison.reference
    others = _deviances(comparison).drop(comparison.reference)
    return None if others.empty else str(others.idxmin())


def _contenders(comparison: Comparison) -> dict[Treatment, str]:
    """The method that stands for each treatment that ran, from the simplest."""
    ran: dict[Treatment, list[str]] = {
        "left out": treating(comparison, "left out"),
        "random": random_methods(comparison),
        "fixed": treating(comparison, "fixed"),
    }
    return {key: _first_close(comparison, names) for key, names in ran.items() if names}


def _clear(comparison: Comparison, name: str, against: str) -> bool:
    return bool(comparison.differences.loc[(name, against), "clear"])


def _gap(comparison: Comparison, name: str, against: str, other: str) -> str:
    row = comparison.differences.loc[(name, against)]
    gap = float(row["difference"])
    size = f"{figure(abs(gap))} {'higher' if gap > 0 else 'lower'}"
    judged = "a clear difference" if row["clear"] else "which is within noise"
    return f"{size} than {other} (standard error {figure(row['se'])}), {judged}"


def _verdicts(comparison: Comparison) -> Iterator[str]:
    """Every hierarchy's verdict in one sentence, and how to follow them where they differ."""
    factors: dict[str, list[str]] = {}
    for factor, verdict in comparison.verdicts.items():
        factors.setdefault(verdict, []).append(factor)
    method = random_methods(next(iter(comparison._in_turn.values())))[0]
    phrases = {
        "random": f"treat {{}} as random (method={method!r})",
        "fixed": "treat {} as fixed",
        "left out": "leave {} out",
    }
    named = {key: " and ".join(factors[key]) for key in phrases if key in factors}
    said = ", and ".join(phrases[key].format(names) for key, names in named.items())
    yield f"{said[0].upper()}{said[1:]}."
    yield "Each factor is judged in turn, with the others held random."
    if len(factors) > 1 and "left out" in factors:
        yield "To leave one out, remove its term from the formula."
    if len(factors) > 1 and "fixed" in factors:
        yield "To make one fixed, write it as an ordinary factor, with C() around its column."


def _alone(contest: Comparison, factor: str) -> Iterator[str]:
    yield from _verdict(contest, factor)
    yield from _segments(contest)
    yield from _caveats(contest)


def _alike(comparison: Comparison) -> Iterator[str]:
    yield f"With every factor treated alike, the choice is {comparison.recommended}."
    yield from _evidence(comparison, "them")


def _absorbed(comparison: Comparison) -> Iterator[str]:
    for name in treating(comparison, "fixed"):
        for term, factor in absorbed_terms(fitted_of(comparison.fits[name])).items():
            yield (
                f"Fixed effects of {factor} leave nothing to estimate {term} from, since it is the "
                "same in all the rows of a level. So the fixed fit is without it."
            )


def _verdict(comparison: Comparison, factor: str) -> Iterator[str]:
    chosen = comparison.recommended
    verdict = treatment(chosen)
    rivals = {key: name for key, name in _contenders(comparison).items() if name != chosen}
    close = [key for key, name in rivals.items() if not _clear(comparison, name, chosen)]
    if not rivals:
        yield f"Only one treatment of {factor} ran, {verdict}, so there is no contest."
    elif verdict == "left out" and close:
        yield f"The data do not show that {factor} improves the prices, so it can be left out."
    elif verdict == "left out":
        yield f"Leave {factor} out."
    else:
        method = f" (method={chosen!r})" * (verdict == "random")
        weak = ", though the gain over leaving it out is within noise" * ("left out" in close)
        yield f"Treat {factor} as {verdict}{method}{weak}."
    yield from _evidence(comparison, "it")


def _evidence(comparison: Comparison, them: str) -> Iterator[str]:
    """The recommended method's deviance, against each other treatment and method."""
    chosen = comparison.recommended
    verdict = treatment(chosen)
    rivals = {key: name for key, name in _contenders(comparison).items() if name != chosen}
    close = [key for key, name in rivals.items() if not _clear(comparison, name, chosen)]
    total = figure(comparison.table.loc[chosen, "cv_deviance"])
    yield f"The held-out {comparison.loss} is then {total}."
    for key, name in rivals.items():
        other = f"with {them} left out" if key == "left out" else f"with {key} effects"
        yield f"It is {_gap(comparison, chosen, name, other)}."
    if verdict == "left out" and treatment(comparison.best) == "random":
        yield f"Keeping {them} random would do no measurable harm."
    if verdict == "random":
        if "fixed" in close:
            yield "Within noise, random is preferred to fixed, as it is safer on thin levels."
        others = [name for name in random_methods(comparison) if name != chosen]
        if same := [name for name in others if not _clear(comparison, name, chosen)]:
            yield f"Estimating {them} by {' or '.join(same)} instead makes no clear difference."
        if worse := [name for name in others if name not in same]:
            yield from (f"It is {_gap(comparison, chosen, n, f'under {n}')}." for n in worse)


def _challenge(comparison: Comparison, name: str) -> Iterator[str]:
    """How far our best fit is behind or ahead of a challenger, and where they differ."""
    ours, row = comparison.recommended, comparison.challengers.loc[name]
    side = "behind" if row["difference"] > 0 else "ahead of"
    if row["clear"]:
        yield f"The prices of {ours} are clearly {side} those of {name}."
    else:
        yield f"The data cannot choose between the prices of {ours} and those of {name}."
    size = _gap(comparison, ours, name, f"that of {name}")
    yield f"The held-out {comparison.loss} of {ours} is {size}."
    if np.isfinite(row["explained"]):
        yield (
            f"It explains {row['explained']:.2%} of the deviance of a flat rate, and {name} "
            f"explains {row['challenger_explained']:.2%}."
        )
    gaps = comparison.gaps
    for at, ((_, segment), gap) in enumerate(
        gaps[gaps.index.get_level_values(0) == name].head(3).iterrows()
    ):
        rates = [figure(gap[f"{each}_rate"]) for each in ("fit", "challenger", "actual")]
        better = f"; {name if gap['difference'] > 0 else ours} is clearly better there"
        yield (
            f"{'Next comes' if at else 'They differ most for'} {segment}, with rates of {rates[0]} "
            f"and {rates[1]} against an actual {rates[2]}{better * bool(gap['clear'])}."
        )


def _ranking(comparison: Comparison) -> Iterator[str]:
    best, deviances = comparison.recommended, _deviances(comparison).sort_values()
    rivals = [name for name in deviances.index if name != best]
    total = f"a held-out {comparison.loss} of {figure(deviances[best])}"
    if not rivals:
        yield f"Only {best} ran, with {total}."
    elif close := [name for name in rivals if not _clear(comparison, name, best)]:
        yield f"The data cannot choose between {best} and {listing(close)}."
        yield f"The best by a little is {best}, with {total}."
    else:
        among = " among the fits" * bool(len(comparison.challengers))
        yield f"The best prices{among} are those of {best}, with {total}."
    yield from (f"It is {_gap(comparison, best, name, f'under {name}')}." for name in rivals)


def _prices(comparison: Comparison) -> Iterator[str]:
    reference, shown = comparison.reference, comparison.recommended
    if shown == reference:
        if (other := rival(comparison)) is None:
            return
        shown = other
    row = comparison.prices.loc[shown]
    if not np.isnan(row["mean_change"]):
        yield (
            f"Going from {reference} to {shown} moves prices up or down by {row['mean_change']:.1%}"
            f" on average. Nine tenths of the exposure moves between {row['p5']:+.1%} and "
            f"{row['p95']:+.1%}; {row['up_10']:.0%} of it rises by over 10%, and "
            f"{row['down_10']:.0%} falls by over 10%."
        )
    if model_of(comparison.tariffs[shown]).link.additive:
        return
    both = against_a_base(comparison.relativities[[reference, shown]].dropna())
    if len(both) and (moves := np.log(both[shown] / both[reference]).abs()).max() > 5e-4:
        term, level = moves.idxmax()
        place = f"{term} {level}" if level.startswith("at ") else f"{term}[{level}]"
        old, new = both.iloc[int(moves.argmax())]
        yield (
            f"Of the other terms, {place} moves most: its relativity goes "
            f"from {old:.3f} to {new:.3f}."
        )


def _segments(comparison: Comparison) -> Iterator[str]:
    """Whether fixed effects lose on thin levels alone."""
    contenders = _contenders(comparison)
    if comparison._in_turn or not {"random", "fixed"} <= contenders.keys():
        return
    validation = comparison._cross_validation
    if len(comparison.factors) > 1 and validation.only is None:
        yield "All the factors are fixed at once here, so one's thin levels cost the others too."

    def scored(rows: Bools) -> str:
        gap, _, clear = validation.paired(contenders["fixed"], contenders["random"], rows)
        judged = "" if clear else " (within noise)"
        return f"{figure(abs(gap))} {'worse' if gap > 0 else 'better'}{judged}"

    for (term, name), thin in validation.halves.items():
        if name == "thin" and (thick := validation.halves.get((term, "thick"))):
            yield (
                f"Against random effects, fixed ones score {scored(thin.rows)} on the "
                f"{counted(thin.levels, 'thin level')} of {term}, with an exposure under "
                f"{figure(thin.threshold)}, and {scored(thick.rows)} on the "
                f"{counted(thick.levels, 'thick level')}."
            )


def _correlation(comparison: Comparison) -> Iterator[str]:
    tested = comparison.mundlak.index.get_level_values("term").nunique()
    if tested < len(comparison.factors) and not comparison.relativities.empty:
        yield (
            f"Mundlak's test was not run{' for every hierarchy' * (tested > 0)}. It needs a fit "
            "with random intercepts alone, enough levels, and a term that varies "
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
            "fixed fit, or add the factor's mean by level to the formula. A rating factor that the "
            "formula lacks can cause this too."
        )


def _caveats(comparison: Comparison) -> Iterator[str]:
    for status, rows in comparison.table.groupby("status", sort=False):
        if status != "ok":
            yield f"{', '.join(rows.index)}: {status}"
