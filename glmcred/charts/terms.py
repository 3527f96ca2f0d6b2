"""The chart that suits each kind of term."""

from __future__ import annotations

from glmcred.charts.curves import curve_chart, slice_chart
from glmcred.charts.factors import factor_chart
from glmcred.charts.marks import Chart
from glmcred.charts.surfaces import interaction_chart, map_chart
from glmcred.charts.term_view import TermView
from glmcred.tariff.curves import find_curve


def term_chart(view: TermView) -> Chart:
    """Points for levels, a curve for a number, and colours for a surface."""
    term = view.term
    if view.is_map:
        return map_chart(view)
    if view.is_interaction and (term.smoothing or not term.factors):
        return interaction_chart(view)
    if view.has_intercept or (term.factors and len(term.columns) == 1 and not term.smoothing):
        return factor_chart(view)
    if find_curve(view.model, view.name):
        return curve_chart(view.model, view.name, view.alpha)
    return slice_chart(view)
