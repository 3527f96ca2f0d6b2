"""What the user asks of a search: its candidates, the terms that stay, and what is forbidden."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from glmcred._messages import check_choice, listing, suggestion
from glmcred.errors import FormulaError, ModelError
from glmcred.expressions.syntax import column_name, columns_of
from glmcred.formula.parse import Formula, FormulaTerm, RandomSpec, parse_formula, term_key
from glmcred.formula.reader import FormulaReader
from glmcred.formula.variables import Variable, parse_variable
from glmcred.portfolio.options import Options
from glmcred.table.table import Table

Shapes = Literal["any", "smooth"]
_SMOOTH = ", shape='smooth'"


def written(variable: Variable) -> str:
    """A variable as a formula takes it, with backticks round a column's name if it needs them."""
    name = variable.name
    if variable.kind.name or column_name(variable.expression) != name:
        return name
    return name if ast.unparse(variable.expression) == name else f"`{name}`"


def is_candidate(term: FormulaTerm) -> bool:
    """Whether an ordinary term is a bare column."""
    first = term[0]
    return len(term) == 1 and not first.kind.name and column_name(first.expression) is not None


def allows_only_smooth(shapes: str) -> bool:
    """Read the option `shapes`."""
    check_choice("shapes", shapes, get_args(Shapes))
    return shapes == "smooth"


def curve(variable: Variable, smooth: bool) -> Variable:
    """The term s(variable). If `smooth`, it may have no steps or spikes."""
    return parse_variable(f"s({written(variable)}{_SMOOTH * smooth})")


def interaction(first: Variable, second: Variable, smooth: bool) -> Variable:
    """The term ti(first, second), likewise."""
    return parse_variable(f"ti({written(first)}, {written(second)}{_SMOOTH * smooth})")


@dataclass(frozen=True)
class Brief:
    """Columns go by their names in the data."""

    formula: str
    """The formula given, with any forced terms and without any forbidden columns."""
    given: str
    kept: frozenset[str]
    """The candidates that stay whatever they gain."""
    forbidden: tuple[str, ...]
    """The candidates that are not tried."""
    apart: frozenset[frozenset[str]]
    """The pairs that may not interact. A set of one column interacts with nothing."""
    interactions: int
    smooth: bool
    """Whether steps and spikes are forbidden."""


def read_brief(
    text: str,
    force: Sequence[str],
    forbid: Sequence[str],
    interactions: int,
    shapes: str,
    header: Table,
) -> Brief:
    """Check the arguments of a search against the data's column names."""
    if isinstance(interactions, bool) or not isinstance(interactions, Integral) or interactions < 0:
        raise ModelError(f"interactions is {interactions!r}; it must be a whole number from 0 up.")
    formula, smooth = parse_formula(text), allows_only_smooth(shapes)
    candidates = {header.resolve(t[0].name): t[0] for t in formula.terms if is_candidate(t)}
    known = [header.resolve(name) for name in formula.columns]
    kept, added, forced_pairs = set(), [], set()
    for entry in _texts("force", force):
        terms = _terms("force", entry, header)
        if len(terms.terms) == 1 and is_candidate(terms.terms[0]):
            name = header.resolve(terms.terms[0][0].name)
            kept.add(name)
            added += [] if name in candidates else [written(terms.terms[0][0])]
        elif len(terms.terms) == 1 and len(terms.terms[0]) == 2 and not terms.smooths:
            added.append(interaction(terms.terms[0][0], terms.terms[0][1], smooth).name)
        else:
            added.append(entry)
        forced_pairs.add(frozenset(header.resolve(name) for name in terms.columns))
    known += [name for pair in forced_pairs for name in pair]
    forbidden, apart = [], set()
    for entry in _texts("forbid", forbid):
        alone = re.fullmatch(r"(.+?)\s*:\s*\*", entry.strip())
        columns = _terms("forbid", alone[1] if alone else entry, header).columns
        names = frozenset(header.resolve(name) for name in columns)
        for name in names - set(known):
            raise ModelError(
                f"forbid names {name}, which the formula lacks.{suggestion(name, known)}"
            )
        if not 1 <= len(names) <= 2:
            raise ModelError(f"In forbid, {entry!r} must be a column, or a pair such as 'age:sex'.")
        if len(names) == 2 or alone:
            apart.add(names)
        elif names <= candidates.keys():
            forbidden += names
        else:
            raise ModelError(
                f"In forbid, {entry!r} is written into the formula, and is no candidate. Take it "
                f"out of the formula, or keep it from interacting with '{listing(names)}:*'."
            )
        if any(names <= pair for pair in forced_pairs if not alone or len(pair) > 1):
            raise ModelError(f"{entry!r} is both forced and forbidden.")
    left = "".join(f" - {written(candidates[name])}" for name in forbidden)
    whole = " + ".join([text, *added]) + left
    return Brief(
        whole, text, frozenset(kept), tuple(forbidden), frozenset(apart), int(interactions), smooth
    )


def _texts(option: str, given: Iterable[str] | str | None) -> list[str]:
    """A pair may also be given as a tuple of two columns."""
    entries = [given] if isinstance(given, str) else list(given or ())
    for at, entry in enumerate(entries):
        if isinstance(entry, tuple | list) and all(isinstance(name, str) for name in entry):
            entries[at] = ":".join(f"`{name}`" for name in entry)
        elif not isinstance(entry, str):
            raise ModelError(f"{option} is a list of texts, such as ['age', 'age:power'].")
    return entries


def _terms(option: str, text: str, header: Table) -> Formula:
    try:
        return parse_formula(f"~ `{text}`" if header.has(text) else f"~ {text}", response=False)
    except FormulaError as error:
        raise FormulaError(f"In {option}, {text!r} is not a term. {error}") from None


def ruled_columns(options: Options, names: Iterable[str]) -> set[str]:
    """Of some columns, those that a constraint or a prior names."""
    texts = [*options.constraints, *(options.priors if isinstance(options.priors, dict) else ())]
    text = re.sub(r"\[[^\]]*\]", "", " ".join(map(str, texts)))
    return {name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.I)}


def formula_text(formula: Formula, first: Sequence[str] = (), last: Sequence[str] = ()) -> str:
    """A formula written out term by term, with more terms before and after its own.

    It is written from the parsed terms, since brackets and minus signs in the text can hide one.
    """
    tilde = FormulaReader(formula.text).outside_brackets("~", 0, len(formula.text))[0]
    terms = [*["0"] * (not formula.intercept), *first, *map(_term_text, formula.terms)]
    # A plan's formula also has the offsets that come from its options, which the text must not.
    terms += [variable.name for variable in parse_formula(formula.text).offsets]
    for chain in formula.chains:
        terms += _hierarchy_text([formula.random[at] for at in chain])
    terms += [*(variable.name for variable in formula.smooths), *last]
    return f"{formula.text[:tilde].strip()} ~ {' + '.join(dict.fromkeys(terms)) or '1'}"


def _term_text(term: Iterable[Variable]) -> str:
    return ":".join(map(written, term))


def _hierarchy_text(tiers: list[RandomSpec]) -> list[str]:
    """As (1 | make/model) where that says it all, and otherwise tier by tier."""
    leaf = tiers[-1].group
    nested = [term_key(leaf[: depth + 1]) for depth in range(len(leaf))]
    if [term_key(tier.group) for tier in tiers] == nested and not any(t.slopes for t in tiers):
        return [f"(1 | {'/'.join(map(written, leaf))})"]
    return [
        f"({' + '.join([str(int(tier.intercept)), *map(_term_text, tier.slopes)])} "
        f"{'|' if tier.correlated else '||'} {_term_text(tier.group)})"
        for tier in tiers
    ]


def columns_read(variable: Variable, table: Table) -> frozenset[str]:
    """The columns behind a variable or a smooth term, by their names in the data."""
    names = (name for leaf in variable.leaves for name in columns_of(leaf.expression))
    return frozenset(table.resolve(name) for name in names)
