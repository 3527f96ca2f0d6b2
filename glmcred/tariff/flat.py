"""Whether a tariff is look-up tables alone."""

from __future__ import annotations

from glmcred.errors import TariffError
from glmcred.expressions.nodes import column_name, compared_values
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Categorical
from glmcred.tariff.derived import derived_inputs, supplied
from glmcred.tariff.entries import members_of
from glmcred.tariff.model import Model, Term


def is_key(factor: Categorical) -> bool:
    """Whether a factor is a column's levels, its bands, or a test for some of its levels."""
    node = parse_expression(factor.expression)
    return column_name(node) is not None or (bool(compared_values(node)) and factor.edges is None)


def is_table(model: Model, term: Term) -> bool:
    """Whether a term is one relativity for each combination of keys."""
    keys = [is_key(factor) for factor in model.factors if factor.name in term.factors]
    return bool(keys) and all(keys) and len(term.columns) == 1 and not term.columns[0].numbers


def _obstacle(model: Model) -> str | None:
    for member in members_of(supplied(model, derived_inputs(model))):
        if member.zero or member.scale or not member.link.multiplicative:
            return f"the mean of its {member.family.name} family is no product of relativities"
        for term in member.mean.terms:
            if not is_table(member, term):
                return f"{term.name} is a formula"
        for offset in member.mean.offsets:
            return f"the offset {offset} is a formula"
        if member.aliasing:
            return "its check that the data can estimate a quote is a formula"
    return None


def is_tabulated(model: Model) -> bool:
    """Whether a tariff is look-up tables alone, as `Tariff.tabulated` leaves it."""
    return _obstacle(model) is None


def need_tables(model: Model) -> None:
    """Refuse a tariff that is not look-up tables alone."""
    if obstacle := _obstacle(model):
        raise TariffError(
            f"This export takes look-up tables alone, and in this tariff {obstacle}. Call "
            'tabulated(policies) first. In a spec that is the step do = "tabulated", and at the '
            "command line it is glmcred adjust TARIFF DATA --tabulate 0.005."
        )
