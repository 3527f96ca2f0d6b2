"""The tables of a sum of perils, with one section for each factor."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from glmcred.charts.marks import Chart
from glmcred.charts.term_view import TermView, term_views
from glmcred.report.factors import factor_sections
from glmcred.report.levels import multi_level_sections
from glmcred.report.page import Block, PageSection, Pairs, Text
from glmcred.report.tables import HtmlTable
from glmcred.tariff.core import Tariff
from glmcred.tariff.naming import term_columns


def peril_sections(perils: dict[str, Tariff]) -> list[PageSection]:
    """Each factor's charts side by side, a peril in each, and then its tables."""
    by_factor: dict[str, dict[str, list[TermView]]] = defaultdict(lambda: defaultdict(list))
    for peril, tariff in perils.items():
        for view in term_views(tariff):
            columns = " and ".join(sorted(term_columns(view.model, view.term)))
            by_factor[columns or view.name][peril].append(view)
    return [_section(name, views, perils) for name, views in by_factor.items()]


def _section(
    factor: str, views: dict[str, list[TermView]], perils: dict[str, Tariff]
) -> PageSection:
    texts: list[Block] = []
    charts: list[Chart | HtmlTable] = []
    tables: list[Block] = []
    for peril, shown in views.items():
        ordinary = factor_sections(perils[peril], views=shown)
        multi_level = multi_level_sections(perils[peril], views=shown)
        for block in (each for section in (*ordinary, *multi_level) for each in section.blocks):
            if isinstance(block, Text):
                # How to read an ordinary chart is the same for every peril and factor.
                if any(view.is_multi_level or view.is_map for view in shown):
                    texts.append(Text(f"{peril}: {block.text}"))
            elif isinstance(block, HtmlTable):
                tables.append(replace(block, title=f"{peril}: {block.title}"))
            elif isinstance(block, Chart | Pairs):
                drawn = block.blocks if isinstance(block, Pairs) else [block]
                charts += [replace(each, title=f"{peril}: {each.title}") for each in drawn]
    return PageSection(factor, [*texts, Pairs(charts), *tables])
