"""A tariff's terms as tables for people."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred.errors import ModelError
from glmcred.families.links import Link
from glmcred.tariff.model import EffectColumn, Model, Part, Term


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval that misses with probability `alpha`."""
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise ModelError(f"alpha is {alpha!r}; it must lie between 0 and 1, such as 0.05.")
    return -NormalDist().inv_cdf(alpha / 2)


def column_label(model: Model, column: EffectColumn) -> str:
    """The product of numbers that a column's effects multiply."""
    curved = {number.name for number in model.numbers if number.basis}
    return ":".join(f"{name}[{at}]" if name in curved else name for name, at in column.numbers)


def parent_entries(term: Term, parent: Term) -> Ints:
    """For each entry of a tier, its entry in the tier above."""
    place = {key: at for at, key in enumerate(zip(*parent.levels, strict=True))}
    own = [term.levels[term.factors.index(name)] for name in parent.factors]
    return np.array([place[key] for key in zip(*own, strict=True)], dtype=np.intp)


def estimate_columns(
    link: Link, effects: Floats, errors: Floats, alpha: float
) -> dict[str, Floats]:
    """Effects as a table shows them, with their intervals and standard errors."""
    margin = normal_quantile(alpha) * errors
    return {
        "effect" if link.additive else "relativity": link.shown(effects),
        "lower": link.shown(effects - margin),
        "upper": link.shown(effects + margin),
        "se": errors,
    }


def combined_effects(part: Part, term: Term) -> Floats:
    """Each entry's own intercept plus those of all the tiers above it."""
    first = term.columns[0]
    effects = np.zeros(len(term.volume)) if first.numbers else np.array(first.effects)
    if term.credibility and term.credibility.parent:
        parent = next(t for t in part.terms if t.name == term.credibility.parent)
        effects += combined_effects(part, parent)[parent_entries(term, parent)]
    return effects


def term_table(model: Model, part: Part, term: Term, alpha: float = 0.05) -> pd.DataFrame:
    """A row for each level; for an ordinary numeric term, for each level and column."""
    link = model.link_of(part)

    def estimates(column: EffectColumn) -> dict[str, Floats]:
        effects, errors = np.array(column.effects), np.array(column.errors, dtype=float)
        return estimate_columns(link, effects, errors, alpha)

    volume = np.array(term.volume)
    seen = (volume > 0) & term.has_experience
    experience = {
        "volume": volume,
        "observed": np.where(seen, term.observed, np.nan),
        "expected": np.where(seen, term.expected, np.nan),
    }
    flagged = np.isin(np.arange(len(term.volume)), term.flagged)
    keys = dict(zip(term.factors, term.levels, strict=True))
    if term.credibility:
        frame = pd.DataFrame(experience | {"z": term.credibility.z})
        for column in term.columns:
            if len(column.numbers) > 1 and column.absent and not any(column.effects):
                continue  # It only raises a new level's price from the median to the mean.
            label = column_label(model, column)
            estimated = estimates(column)
            slope = {f"slope[{label}]": column.effects, f"se[{label}]": estimated["se"]}
            frame = frame.assign(**(slope if label else estimated))
        frame["combined"] = link.shown(combined_effects(part, term))
        if term.credibility.groups:
            frame["group"] = term.credibility.groups
        frame["flagged"] = flagged
    else:
        frames = [pd.DataFrame(experience | estimates(column)) for column in term.columns]
        frame = pd.concat([each.assign(flagged=flagged) for each in frames])
        keys = {name: levels * len(frames) for name, levels in keys.items()}
        if term.columns[0].numbers:
            labels = [column_label(model, column) for column in term.columns]
            keys["per unit of"] = [label for label in labels for _ in term.volume]
    index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
    frame.index = index if len(keys) > 1 else index.get_level_values(0)
    return frame
