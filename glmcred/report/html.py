"""Each report as one HTML file that needs nothing else, and the sign-off as a Word file too.

Each page is imported where it is used, so that one report does not wait for the others to load.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

import pandas as pd

from glmcred._files import PathLike, replacing, write_text
from glmcred.errors import GlmcredError
from glmcred.report.page import Page, render

if TYPE_CHECKING:
    from glmcred.assessment import Comparison, Exploration, Monitoring, RateChange
    from glmcred.fitting.result import Fit
    from glmcred.portfolio.extracts import PreparedBook
    from glmcred.ratemaking import Indication
    from glmcred.selection.stability import Stability
    from glmcred.tariff.core import Tariff

NEEDS_DOCX = "A Word file needs python-docx: pip install 'glmcred[docx]'."


def fit_report(
    fit: Fit,
    path: PathLike | None = None,
    *,
    extra: tuple[str, str, pd.DataFrame | None] | None = None,
    book: PreparedBook | None = None,
    stability: Stability | str | bool = False,
    held_out: bool = False,
) -> str:
    """The report on one fit, also written to `path` if one is given.

    `extra` is a title, a text and a table, shown as the first section after the conclusion.
    With the `book` that the rows came from, the report reconciles the fit with the extracts.
    """
    from glmcred.report.fit_page import fit_page

    return _publish(fit_page(fit, extra, book, stability, held_out), path)


def stability_report(stability: Stability, path: PathLike | None = None) -> str:
    """The report on a fit's stability, also written to `path` if one is given."""
    from glmcred.report.stability_page import stability_page

    return _publish(stability_page(stability), path)


def tariff_report(
    tariff: Tariff,
    path: PathLike | None = None,
    *,
    book: PreparedBook | None = None,
    simplified: pd.DataFrame | None = None,
) -> str:
    """The report on a tariff, which needs no data, also written to `path` if one is given.

    `simplified` is the path of the simplification that the tariff came from.
    """
    from glmcred.report.simplification_page import simplification_page
    from glmcred.report.tariff_page import tariff_page

    page = tariff_page(tariff, book)
    return _publish(page if simplified is None else simplification_page(page, simplified), path)


def comparison_report(comparison: Comparison, path: PathLike | None = None) -> str:
    """The report on a comparison, also written to `path` if one is given."""
    from glmcred.report.comparison_page import comparison_page

    return _publish(comparison_page(comparison), path)


def rate_change_report(change: RateChange, path: PathLike | None = None) -> str:
    """The report on a change of tariff, also written to `path` if one is given."""
    from glmcred.report.rate_change_page import rate_change_page

    return _publish(rate_change_page(change), path)


def can_write_word() -> bool:
    return find_spec("docx") is not None


def rate_change_document(change: RateChange, path: PathLike) -> None:
    """The report on a change of tariff, as a Word file."""
    if not can_write_word():
        raise GlmcredError(NEEDS_DOCX)
    from glmcred.report.rate_change_page import rate_change_page
    from glmcred.report.word import write_word

    with replacing(path) as scratch:
        write_word(rate_change_page(change), scratch)


def monitoring_report(monitoring: Monitoring, path: PathLike | None = None) -> str:
    """The report on a later period, also written to `path` if one is given."""
    from glmcred.report.monitoring_page import monitoring_page

    return _publish(monitoring_page(monitoring), path)


def exploration_report(exploration: Exploration, path: PathLike | None = None) -> str:
    """The page of a first look at the data, also written to `path` if one is given."""
    from glmcred.report.exploration_page import exploration_page

    return _publish(exploration_page(exploration), path)


def indication_report(indication: Indication, path: PathLike | None = None) -> str:
    """The report on the overall rate level, also written to `path` if one is given."""
    from glmcred.report.indication_page import indication_page

    return _publish(indication_page(indication), path)


def _publish(page: Page, path: PathLike | None) -> str:
    html = render(page)
    if path is not None:
        write_text(path, html)
    return html
