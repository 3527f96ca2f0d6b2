"""The chart that suits each kind of term."""

from __future__ import annotations

from glmcred.charts.curves import term_curve_chart
from glmcred.charts.factors import factor_chart
from glmcred.charts.marks import Chart
from glmcred.charts.surfaces import interaction_chart, map_chart
from glmcred.charts.term_view import TermView
from glmcred.fitting.result import Fit


def term_chart(view: TermView, fit: Fit | None) -> Chart:
    """Points for levels, a curve for a number, and colours for a surface."""
    term = view.term
    if view.is_map:
        return map_chart(view)
    if term.smoothing and view.is_interaction:
        return interaction_chart(view)
    if view.has_intercept or (term.factors and len(term.columns) == 1):
        return factor_chart(view)
    return term_curve_chart(view, fit)
