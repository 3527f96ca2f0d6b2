"""A parsed formula: its ordinary terms, smooth terms, offsets and random terms."""

from __future__ import annotations

from dataclasses import dataclass

from glmcred.expressions.nodes import columns_of
from glmcred.formula.variables import Variable

FormulaTerm = tuple[Variable, ...]


@dataclass(frozen=True, eq=False)
class RandomSpec:
    """One tier of a random term: `(1 | make/model)` has two."""

    group: FormulaTerm
    intercept: bool = True
    slopes: tuple[FormulaTerm, ...] = ()
    correlated: bool = True

    @property
    def name(self) -> str:
        """As tables show it, such as make:model."""
        return term_name(self.group)


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, checked and expanded into its terms."""

    text: str
    response: Variable | None
    intercept: bool
    terms: tuple[FormulaTerm, ...]
    offsets: tuple[Variable, ...]
    random: tuple[RandomSpec, ...]
    """Hierarchy by hierarchy, parents first."""
    chains: tuple[tuple[int, ...], ...]
    """Each hierarchy's places in `random`, top first."""
    smooths: tuple[Variable, ...] = ()
    trials: str | None = None
    """The exposure that a response of cbind(successes, failures) implies."""
    written: tuple[Variable, ...] = ()
    """Every variable right of the tilde, even one that a minus takes out again."""
    doubts: tuple[str, ...] = ()
    """What is legal in the text, and probably not meant."""

    @property
    def variables(self) -> list[Variable]:
        """Everything right of the tilde that reads the data. A smooth term gives its inputs."""
        terms = [*self.terms, *(t for spec in self.random for t in (spec.group, *spec.slopes))]
        found = [*(variable for term in terms for variable in term), *self.offsets]
        found += [leaf for smooth in self.smooths for leaf in smooth.leaves]
        return list({variable.key: variable for variable in found}.values())

    @property
    def has_slopes(self) -> bool:
        """Whether any random term has a slope."""
        return any(spec.slopes for spec in self.random)

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(c for v in self.variables for c in columns_of(v.expression)))


def term_key(term: FormulaTerm) -> frozenset[str]:
    """A term's identity, which is the same for a:b and b:a."""
    return frozenset(variable.key for variable in term)


def term_name(term: FormulaTerm) -> str:
    """A term as tables show it."""
    return ":".join(variable.name for variable in term)
