"""The section of a spec that finds the overall rate level."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import glmcred
from glmcred.errors import ModelError
from glmcred.spec.keys import File, Flag, Section
from glmcred.spec.sections import Ladder

Rate = float | tuple[float, float]
Changes = dict[str, float] | None


class IndicationSection(Section, frozen=True, kw_only=True):
    """The arguments of `glmcred.ratemaking.indicate`."""

    effective: Annotated[str, Flag("DATE", "The first day of the new rates.")]
    fixed: Annotated[
        float | None, Flag("SHARE", "Fixed expenses, as a share of today's premium.")
    ] = None
    variable: Annotated[float | None, Flag("SHARE", "Variable expenses, such as 0.15.")] = None
    profit: Annotated[float | None, Flag("SHARE", "Profit, as a share of premium.")] = None
    handling: Annotated[float | None, Flag("SHARE", "Claims handling, as a share of losses.")] = (
        None
    )
    fixed_amount: Annotated[
        float | None, Flag("AMOUNT", "Fixed expenses for a unit of exposure.")
    ] = None
    rate_changes: Annotated[
        Changes, Flag("DATE=CHANGE", "A past change of rates", "rate_change", "2024-10-01=0.12")
    ] = None
    law_changes: Annotated[
        Changes,
        Flag("DATE=CHANGE", "A change to policies in force", "law_change", "2025-07-01=-0.05"),
    ] = None
    current: Annotated[
        str | None, Flag("TARIFF", "Today's tariff, to price each policy again.")
    ] = None
    method: Annotated[str | None, Flag("NAME", "loss_ratio (default) or pure_premium.")] = None
    trend: Annotated[
        Rate | dict[str, Rate] | None,
        Flag("RATE", "The losses' yearly trend, or PAST,FUTURE; estimated by default."),
    ] = None
    price_index: Annotated[
        dict[str, float | dict[str, float]] | None,
        Flag("YEAR=VALUE", "An index of costs, in place of a trend", example="2024=112.5"),
    ] = None
    premium_trend: Annotated[
        Rate | Literal["estimate"] | None,
        Flag("RATE", "The average premium's yearly trend, PAST,FUTURE or estimate."),
    ] = None
    latest_premium: Annotated[
        float | None, Flag("AMOUNT", "The latest average written premium, at today's rates.")
    ] = None
    mix: Annotated[
        list[str] | None,
        Flag("TARIFF", "A tariff, or a frequency and a severity, for trends free of mix."),
    ] = None
    large: Annotated[
        float | dict[str, float] | None, Flag("AMOUNT", "The threshold of large claims.")
    ] = None
    unmatched: Annotated[
        bool | None, Flag("", "Load for the claims that found no cover.", off="no_unmatched")
    ] = None
    unmatched_load: Annotated[float | None, Flag("SHARE", "Or type that load.")] = None
    years: Annotated[
        list[int] | None, Flag("A,B", "The years that set the level; all by default.")
    ] = None
    perils: Annotated[
        list[str] | None, Flag("A,B", "The perils that the premium pays for; all by default.")
    ] = None
    premium: str | None = None
    months: Annotated[float | None, Flag("N", "The policies' term.")] = None
    written_for: Annotated[
        float | None, Flag("MONTHS", "How long the new rates are sold; 12 by default.")
    ] = None
    standard: Annotated[
        float | None, Flag("CLAIMS", "What is fully credible; 1,082 by default.")
    ] = None
    complement: Annotated[
        float | None, Flag("CHANGE", "What takes the rest of the weight; 0 by default.")
    ] = None
    last_indication: Annotated[
        float | None, Flag("CHANGE", "What the last review indicated, for the complement.")
    ] = None
    development: dict[str, float] | None = None
    triangle: Annotated[
        File | None, Flag("FILE", "For totals: a triangle of cumulative losses.")
    ] = None
    ladder: Ladder = None


def indicated(section: IndicationSection, experience: Any, find: Callable[[str], Any]) -> Any:
    """The indication of a prepared book, or of a table of totals."""
    options = section.given("unmatched_load", "triangle", "ladder")
    if section.unmatched_load is not None:
        if section.unmatched is not None:
            raise ModelError("Give unmatched or unmatched_load, but not both.")
        options["unmatched"] = section.unmatched_load
    if section.current:
        options["current"] = find(section.current)
    if section.mix:
        options["mix"] = [find(name) for name in section.mix]
    if (section.triangle and section.development) or (section.ladder and not section.triangle):
        raise ModelError("ladder goes with triangle, which takes the place of development.")
    if section.triangle:
        options["development"] = _ladder(section.triangle, section.ladder or {})
    return glmcred.ratemaking.indicate(experience, **options)


def _ladder(path: str, choices: dict[str, Any]) -> Any:
    from dataclasses import fields

    from glmcred._messages import check_choice
    from glmcred.portfolio.development.ladder import LadderOptions

    for key in choices:
        check_choice("A key of ladder", key, [*(f.name for f in fields(LadderOptions)), "premium"])
    return glmcred.ratemaking.chain_ladder(path, **choices)
