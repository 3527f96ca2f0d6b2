"""Plots of one term of a tariff."""

from __future__ import annotations

from numbers import Integral

from matplotlib.figure import Figure

from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.charts.curves import curve_chart
from glmcred.charts.levels import caterpillar_chart, credibility_chart, shrinkage_chart
from glmcred.charts.stability import stability_chart
from glmcred.charts.surfaces import interaction_chart, map_chart
from glmcred.charts.term_view import TermView, view_map, view_term
from glmcred.charts.terms import term_chart
from glmcred.errors import ModelError
from glmcred.plots._figure import draw
from glmcred.selection.stability import Stability, named_term
from glmcred.tariff.core import model_of
from glmcred.tariff.curves import find_curve
from glmcred.tariff.naming import named_terms
from glmcred.tariff.views import owner


def relativities(fit: AnyModel, term: str, *, alpha: float = 0.05) -> Figure:
    """Draw a term's relativities, and under them its observed and fitted rates over its volume.

    A number is a curve with a band, as `Tariff.curve` gives it. Of more than 30 levels, the 30
    with most volume are drawn.

    Args:
        fit: A fit or a tariff.
        term: The term, or the column that it reads.
        alpha: The chance that an interval misses: 0.05 gives 95% intervals.

    Returns:
        A matplotlib figure.

    Examples:
        >>> import glmcred
        >>> book = {"claims": [10, 30], "years": [200, 300], "area": ["Town", "City"]}
        >>> fit = glmcred.fit("claims ~ area", book, family="poisson", exposure="years")
        >>> relativities(fit, "area").axes[0].get_title("left")
        'area'
    """
    model, name = owner(model_of(tariff_of(fit)), term)
    if name not in named_terms(model) and find_curve(model, name):
        return draw(curve_chart(model, name, alpha))
    return draw(term_chart(view_term(fit, term, alpha)))


def stability(result: Stability, term: str) -> Figure:
    """Draw a term's relativities in each year, or in each half of the book, over one another.

    Args:
        result: What `Fit.stability` returned.
        term: The term, or the column that it reads.

    Returns:
        A matplotlib figure, with the verdict in its title.
    """
    if not isinstance(result, Stability):
        raise ModelError(f"This takes a result of fit.stability, not a {type(result).__name__}.")
    return draw(stability_chart(result, named_term(result, term)))


def interaction(fit: AnyModel, term: str) -> Figure:
    """Draw an interaction of two factors or numbers as a heat map.

    Args:
        fit: A fit or a tariff.
        term: The term, such as "area:coverage" or "ti(driver_age, power)".

    Returns:
        A matplotlib figure. Each cell is what the pair adds to the two separate effects.
    """
    return draw(interaction_chart(view_term(fit, term)))


def places(fit: AnyModel, term: str) -> Figure:
    """Draw a map of a `geo` term, from the coordinates of its places. It needs no network.

    Args:
        fit: A fit or a tariff.
        term: The term, such as "geo(postcode)", or its column.

    Returns:
        A matplotlib figure, with a dot for each place in the colour of its relativity.
    """
    return draw(map_chart(view_map(fit, term)))


def shrinkage(fit: AnyModel, term: str) -> Figure:
    """Draw each level's raw relativity and its credible one, against its volume.

    The raw one is actual over what the tariff expects without this tier and those below it. A
    parent's is the mean of its children's, weighted by their Z. For a Poisson fit by the iteration
    with variance="reml", the relativity is exactly Z × raw + (1 − Z), and for a Gaussian one the
    effect is Z × raw. Other fits weight the rows differently, limit large claims or average over
    the variances, so there it holds only roughly.

    Args:
        fit: A fit, or a tariff that has not been edited, grouped or multiplied.
        term: A multi-level factor.

    Returns:
        A matplotlib figure.
    """
    view = _credible(fit, term)
    if not view.has_raw:
        raise ModelError(
            "A zero part has no raw relativities."
            if view.part is view.model.zero
            else "A tariff that is edited, grouped or multiplied has lost its raw relativities. "
            "Pass the fit."
        )
    return draw(shrinkage_chart(view))


def credibility(fit: AnyModel, term: str) -> Figure:
    """Draw each level's credibility Z against its volume.

    Args:
        fit: A fit or a tariff.
        term: A multi-level factor.

    Returns:
        A matplotlib figure.
    """
    return draw(credibility_chart(_credible(fit, term)))


def caterpillar(fit: AnyModel, term: str, *, top: int | None = None, alpha: float = 0.05) -> Figure:
    """Draw the levels in order of relativity, with their intervals. Up to 40 are named.

    Args:
        fit: A fit or a tariff.
        term: A multi-level factor.
        top: The number of levels to keep, those with most volume. By default all are drawn.
        alpha: The chance that an interval misses: 0.05 gives 95% intervals.

    Returns:
        A matplotlib figure. Levels with no finite estimate are left out, and its title says so.
    """
    if top is not None and (isinstance(top, bool) or not isinstance(top, Integral) or top < 1):
        raise ModelError(f"top is {top!r}; it must be a whole number from 1 up.")
    return draw(caterpillar_chart(view_term(fit, term, alpha, random=True), top))


def _credible(fit: AnyModel, term: str) -> TermView:
    view = view_term(fit, term, random=True)
    if not view.shrunk:
        raise ModelError("Fixed effects have no credibility, and are not shrunk. Try caterpillar.")
    return view
