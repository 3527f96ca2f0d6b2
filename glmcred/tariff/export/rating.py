"""What the exports share: a tariff's tables made ready, and the way from predictors to a rate."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred.errors import TariffError
from glmcred.expressions.syntax import parse_expression
from glmcred.families.hurdle import Hurdle
from glmcred.families.registry import restore_family
from glmcred.formula.factors import Categorical, Numeric
from glmcred.table.levels import label
from glmcred.tariff.export.language import FormulaSpelling, Language, Spelling
from glmcred.tariff.model import EffectColumn, Model, Part, Term
from glmcred.tariff.tables import normal_quantile

TRUTHS = ("False", "True")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")


def is_number(level: str) -> bool:
    """Whether a level is a number's own spelling. 001 is not."""
    return bool(_NUMBER.fullmatch(level))


def spellings(levels: Iterable[str], *, bits: bool) -> dict[str, str]:
    """Other texts that `label` reads as these levels. With `bits`, 1 and 0 are true and false."""
    known, found = dict.fromkeys(levels), {}
    for level in known:
        found[unicodedata.normalize("NFD", level)] = level
        if re.fullmatch(r"\d{4}-\d\d-\d\d", level):
            found[f"{level} 00:00:00"] = level
        if bits and level in TRUTHS:
            found[str(TRUTHS.index(level))] = level
    return {text: level for text, level in found.items() if text not in known}


def fifteen_digits(levels: Iterable[str], reader: str) -> dict[str, str]:
    """Each level that is a fraction, as a reader that keeps 15 digits sees it."""
    seen: dict[str, str] = {}
    for level in levels:
        if "." in level and is_number(level):
            twin = seen.setdefault(label(float(f"{float(level):.15g}")), level)
            if twin != level:
                raise TariffError(
                    f"{reader} cannot tell the levels {twin} and {level} apart, since it keeps 15 "
                    "digits. Round the column and fit again."
                )
    return {level: short for short, level in seen.items()}


def known_values(factor: Categorical) -> list[str]:
    """Every value that has a level: the levels themselves, and those merged into them."""
    return list(dict.fromkeys([*factor.levels, *factor.merged]))


def counts_as(factor: Categorical, others: Mapping[str, str]) -> dict[str, str]:
    """The level of each merged value, and of each of these other spellings of a value."""
    return {text: factor.merged.get(to, to) for text, to in others.items()} | factor.merged


def is_additive(model: Model, part: Part) -> bool:
    """Whether a part's effects add to the rate, and so have no relativities."""
    return model.link.additive and part is model.mean


def estimates(column: EffectColumn, *, exponential: bool) -> Floats:
    """The effects and their 95% limits, as three rows; or the relativities and theirs."""
    margin = normal_quantile(0.05) * np.array(column.errors, dtype=float)
    effects = np.array(column.effects)
    values = np.array([effects, effects - margin, effects + margin])
    with np.errstate(over="ignore"):
        return np.exp(values) if exponential else values


def prepared(model: Model) -> Model:
    """The same prices, with each plain spline as one curve and each main effect's table full."""
    numbers = {number.name: number for number in model.numbers}
    factors = {factor.name: factor for factor in model.factors}
    parts = {
        name: replace(part, terms=[_full(_one_curve(t, numbers), factors) for t in part.terms])
        for name, part in model.parts.items()
    }
    return replace(model, numbers=list(numbers.values()), **parts)


def _one_curve(term: Term, numbers: dict[str, Numeric]) -> Term:
    """A term whose curves are summed into a new entry of `numbers`, if it is a spline alone."""
    read = [pair for column in term.columns for pair in column.numbers]
    if term.factors or len(read) != len(term.columns) or len({name for name, _ in read}) != 1:
        return term
    number = numbers[read[0][0]]
    if number.basis is None or not all(column.numbers for column in term.columns):
        return term
    curves = np.array(number.basis.coefficients)[[at for _, at in read]]
    curve = np.tensordot([column.effects[0] for column in term.columns], curves, 1)
    name = number.name
    while name in numbers:
        name += " "
    basis = replace(number.basis, coefficients=[curve.tolist()])
    numbers[name] = replace(number, name=name, basis=basis)
    column = EffectColumn(numbers=[(name, 0)], effects=[1.0], errors=[None])
    return replace(term, columns=[column], covariance=None)


def _full(term: Term, factors: Mapping[str, Categorical]) -> Term:
    """A main effect with an entry for each level of its factor; an added one has no effect."""
    if term.credibility or len(term.factors) != 1:
        return term
    listed = set(term.levels[0])
    absent = [level for level in factors[term.factors[0]].levels if level not in listed]
    zeros, blanks = [0.0] * len(absent), [math.nan] * len(absent)
    return replace(
        term,
        levels=[term.levels[0] + absent],
        columns=[
            replace(c, effects=c.effects + zeros, errors=[*c.errors, *[None] * len(absent)])
            for c in term.columns
        ],
        volume=term.volume + zeros,
        observed=term.observed + blanks,
        expected=term.expected + blanks,
    )


def term_effect(language: Language, model: Model, term: Term, effects: Sequence[str]) -> str:
    """A term's share of its predictor, given the quote's effect in each column of its table."""
    numbers = {number.name: number for number in model.numbers}

    def value(name: str, index: int) -> str:
        number = numbers[name]
        text = language.expression(parse_expression(number.expression))
        return language.keep(language.curve(number.basis, index, text) if number.basis else text)

    products = [
        " * ".join([effect, *(value(*pair) for pair in column.numbers)])
        for effect, column in zip(effects, term.columns, strict=True)
    ]
    return f"({' + '.join(products)})" if len(products) > 1 else products[0]


def rate(notation: Spelling, model: Model, predictors: Mapping[str, str]) -> str:
    """The rate, given the linear predictor of each part."""
    call, link, mean = notation.call, model.link, predictors["mean"]
    if link.bounded:
        result = f"1 / (1 + {call('exp', f'-{mean}')})"
    else:
        result = mean if link.additive else call("exp", mean)
    family = restore_family(model.family.name, model.family.parameters)
    if isinstance(family, Hurdle):
        # 1 / (1 − exp(−y)), written so that it keeps its digits when y is small.
        count, half = notation.keep(result), notation.constant(0.5)
        y = _minus_log_zero(notation, family.inner.name, model.family.parameters, count)
        result = f"{count} * {half} * (1 + {notation.divide('1', call('tanh', f'{half} * {y}'))})"
    if "zero" in predictors:
        result += f" / (1 + {call('exp', predictors['zero'])})"
    if "scale" in predictors:
        result += f" * {call('exp', predictors['scale'])}"
    return result


def rate_formula(model: Model) -> str:
    """The rate as a formula in the names of the parts, such as exp(mean)."""
    return rate(FormulaSpelling(), model, {name: name for name in model.parts})


def _minus_log_zero(notation: Spelling, law: str, parameters: dict[str, float], mean: str) -> str:
    """−log P(no claim), for a count with this mean."""
    constant = notation.constant

    def negative_binomial(share: float) -> str:
        theta = parameters["theta"]
        x = notation.keep(f"({mean} * {constant(share / theta)})")
        series = f"{x} * (1 - {x} * ({constant(0.5)} - {x} / 3))"
        log1p = notation.when(f"{x} < {constant(1e-4)}", series, notation.call("ln", f"1 + {x}"))
        return f"{constant(theta)} * {log1p}"

    if law == "poisson":
        return mean
    if law == "negative_binomial":
        return negative_binomial(1)
    if law == "generalised_poisson":
        return f"{mean} * {constant(parameters['dispersion'] ** -0.5)}"
    if law == "poisson_inverse_gaussian":
        root = notation.call("sqrt", f"1 + {constant(2 * parameters['sigma'])} * {mean}")
        return f"2 * {mean} / (1 + {root})"
    if law == "delaporte":
        share = parameters["poisson_share"]
        return f"({constant(share)} * {mean} + {negative_binomial(1 - share)})"
    raise TariffError(f"The mean of a hurdle on the {law} family cannot be exported.")
