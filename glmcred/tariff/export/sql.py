"""A tariff as one SELECT that prices a table."""

from __future__ import annotations

from collections.abc import Sequence

from glmcred._messages import check_choice
from glmcred.errors import TariffError
from glmcred.tariff.export.dialects import DIALECTS
from glmcred.tariff.export.handover.plain_sql import plain_sql
from glmcred.tariff.export.pricing import Member, NamedPart, predictors, price
from glmcred.tariff.export.rating import prepared
from glmcred.tariff.export.sql_cells import SqlCells
from glmcred.tariff.export.sql_steps import comment
from glmcred.tariff.model import Model, Term

PLAIN = "plain"


def to_sql(
    model: Model,
    table: str | Sequence[str] = "quotes",
    *,
    dialect: str = "standard",
    quote: str | None = None,
    session_clock: bool = True,
) -> str:
    """Write the query that prices a table of quotes.

    Args:
        model: The tariff's records.
        table: The table's name, with dots after any schema, or the list of the name's parts.
        dialect: One of DIALECTS, or "plain".
        quote: What the plain dialect puts around names.
        session_clock: Whether to read a time with a zone on the session's clock, as `predict` does
            on that session's own frame. An export cannot know the session, and gives it no price.

    Returns:
        A SELECT of the table's columns and `rate`, which is NULL where there is no price.
    """
    check_choice("dialect", dialect, [*DIALECTS, PLAIN])
    if quote is not None and dialect != PLAIN:
        raise TariffError(f"quote goes with the plain dialect. The {dialect} one has its own.")
    names = table.split(".") if isinstance(table, str) else table
    if not (isinstance(names, list | tuple) and names) or not all(
        isinstance(name, str) and name for name in names
    ):
        raise TariffError(f"table is {table!r}; it must be a name such as 'quotes'.")
    if dialect == PLAIN:
        return plain_sql(model, names, '"' if quote is None else quote)
    model = prepared(model)
    query = _Query(model, DIALECTS[dialect])
    query.session_clock = session_clock
    values = {predictor.name: query.predictor(predictor) for predictor in predictors(model)}
    rate = query.keep(price(query, Member(model), values), "rate")
    unit = "the annual premium" if model.premium or model.renewal else "per unit of exposure"
    lines = [
        comment(f"glmcred {model.library_version}, {model.family.name}, {model.formula}"),
        f"-- rate is {unit}. It is NULL where the tariff has no price, as for a missing",
        "-- value or a new level of an ordinary factor. A new level of a multi-level factor takes",
        "-- the rate of its parent. The steps below read each cell, whatever its type, look up its",
        "-- effects, and work out the rate.",
        *([] if model.converged else ["-- The fit did not converge."]),
        query.steps.query(".".join(map(query.dialect.name, names)), rate),
    ]
    return "\n".join(lines) + "\n"


class _Query(SqlCells):
    def predictor(self, predictor: NamedPart) -> str:
        member, part = predictor.member, predictor.part
        self.enter(member.model)
        shares = [self.double(self.constant(part.intercept))]
        for term in part.terms:
            title = member.titled(term.name) if predictor.is_rating else predictor.name
            shares.append(self.keep(self._term(term, title, predictor.is_rating), title))
        shares += map(self.value, part.offsets)
        return self.step("\n    + ".join(shares), predictor.name)

    def _term(self, term: Term, title: str, rating: bool) -> str:
        if not term.factors:
            return self.term_effect(term, [self.effect(c.effects[0]) for c in term.columns])
        values = {
            f"effect_{at}": [self.effect(effect).strip("()") for effect in column.effects]
            for at, column in enumerate(term.columns, 1)
        }
        if term.credibility and term.credibility.groups:
            values["rating_group"] = [str(group) for group in term.credibility.groups]
        multi_level = rating and term.credibility is not None
        levels = [self.level(self.factors[name], multi_level=multi_level) for name in term.factors]
        keys = [[self.text(level) for level in listed] for listed in term.levels]
        effects = self.steps.lookup(title, levels, keys, values)[: len(term.columns)]
        if not term.credibility:
            return self.term_effect(term, effects)
        effects = [
            f"COALESCE({effect}, {self.effect(column.absent)})"
            for effect, column in zip(effects, term.columns, strict=True)
        ]
        present = " AND ".join(f"{level} IS NOT NULL" for level in levels)
        return self.only(present, self.term_effect(term, effects))
