"""Finding a term by any name that a user would give it."""

from __future__ import annotations

import re

from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.tariff.model import Model, Part, Term


def named_terms(model: Model) -> dict[str, tuple[Part, Term]]:
    """Each term with its predictor, under the name of its table. Perils are not looked into."""
    by_name: dict[str, tuple[Part, Term]] = {}
    for name, part in model.parts.items():
        for term in part.terms:
            apart = name == "zero" or term.name in by_name
            by_name[f"{name}: {term.name}" if apart else term.name] = (part, term)
    return by_name


def term_columns(model: Model, term: Term) -> list[str]:
    """The columns of the data that a term reads, in order."""
    factors = {factor.name: factor.expression for factor in model.factors}
    numbers = {number.name: number.expression for number in model.numbers}
    texts = [factors[name] for name in term.factors]
    texts += [numbers[name] for column in term.columns for name, _ in column.numbers]
    return list(dict.fromkeys(c for text in texts for c in columns_of(parse_expression(text))))


def find_term(model: Model, name: str, *, random: bool = False) -> str:
    """The key in `named_terms` of the term that a name stands for.

    The name may be the term's own, in any spacing or case, or the columns that it reads: "age" for
    band(age, [25]), and "make/model" or "model" for make:model. With `random`, a multi-level term
    is preferred to an ordinary one of the same name.
    """
    terms = named_terms(model)
    matches = matching_terms(model, name, random=random)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ModelError(f"{name!r} fits several terms: {listing(matches, 20)}. Name one of them.")
    columns = [column for _, term in terms.values() for column in term_columns(model, term)]
    raise ModelError(
        f"There is no term {name!r}.{suggestion(str(name), [*columns, *terms])} "
        f"The terms are: {listing(terms, 20) or 'none'}."
    )


def matching_terms(model: Model, name: str, *, random: bool = False) -> list[str]:
    """The terms that fit a name best, which are none or several if it is a poor name."""
    terms, name = named_terms(model), str(name)
    if random and f"{name} (random)" in terms:
        return [f"{name} (random)"]
    if name in terms:
        return [name]
    in_zero = model.zero is not None and folded(name).startswith("zero:")
    bare = re.sub(r"^\(1\|(.*)\)$", r"\1", folded(name).removeprefix("zero:" * in_zero))
    wanted = re.split("[:/]", bare)
    ranks: dict[str, tuple[bool, bool, int]] = {}
    for key, (part, term) in terms.items():
        if (in_zero and part is not model.zero) or term.edited == "region":
            continue
        columns = [folded(column) for column in term_columns(model, term)]
        fits = [
            folded(term.name) in (bare, ":".join(wanted)),
            sorted(columns) == sorted(wanted) and not _marks_missing(model, term),
            bool(term.credibility) and columns[-1:] == wanted,
            set(wanted) <= set(columns),
        ]
        if any(fits):
            rank = fits.index(True)
            unwanted = random and not term.credibility
            # A loose fit in the mean must not hide a close one in the zero part.
            ranks[key] = unwanted, rank == len(fits) - 1, rank + len(fits) * (part is model.zero)
    return [key for key, rank in ranks.items() if rank == min(ranks.values())]


def find_peril(model: Model, name: str) -> tuple[int, str] | None:
    """The place of the peril that a name starts with, as in "theft: area", and the rest of it."""
    for at, peril in enumerate(model.perils):
        if name.startswith(f"{peril.name}:"):
            return at, name[len(peril.name) + 1 :].strip()
    return None


def folded(name: str) -> str:
    """A name without its spaces, backticks and case, and with one kind of quotation mark."""
    return re.sub(r"[\s`]", "", name).replace("'", '"').casefold()


def _marks_missing(model: Model, term: Term) -> bool:
    """Whether a term is only the relativity of a number's missing values."""
    own = [f.expression for f in model.factors if f.name in term.factors]
    return len(own) == 1 and own[0].startswith("is_missing(")
