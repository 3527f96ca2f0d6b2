"""What a report is made of, and its assembly into one file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import ClassVar, NamedTuple

import jinja2
from markupsafe import Markup

from glmcred._version import __version__
from glmcred.charts.marks import Chart
from glmcred.charts.svg import svg
from glmcred.report.tables import HtmlTable


class KeyFigure(NamedTuple):
    label: str
    value: str
    remark: str = ""


@dataclass(frozen=True)
class Text:
    kind: ClassVar[str] = "text"
    text: str


@dataclass(frozen=True)
class Heading:
    """Of a part of a section."""

    kind: ClassVar[str] = "heading"
    text: str


@dataclass(frozen=True)
class Words:
    """What the user wrote, line for line. If they wrote nothing, the report says so."""

    kind: ClassVar[str] = "words"
    EMPTY: ClassVar[str] = "Not given."
    title: str
    text: str


@dataclass(frozen=True)
class Code:
    kind: ClassVar[str] = "code"
    text: str


@dataclass(frozen=True)
class Notes:
    kind: ClassVar[str] = "notes"
    title: str
    notes: Sequence[str]


@dataclass(frozen=True)
class Facts:
    kind: ClassVar[str] = "facts"
    facts: dict[str, str]


@dataclass(frozen=True)
class KeyFigures:
    kind: ClassVar[str] = "figures"
    figures: Sequence[KeyFigure]


@dataclass(frozen=True)
class Pairs:
    """Charts and tables two abreast, where there is room."""

    kind: ClassVar[str] = "pairs"
    blocks: Sequence[Chart | HtmlTable]


Block = Text | Heading | Words | Code | Notes | Facts | KeyFigures | Chart | Pairs | HtmlTable


@dataclass(frozen=True)
class PageSection:
    title: str
    blocks: Sequence[Block]
    appendix: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    formula: str
    subtitle: str
    verdict: str
    """The conclusion's first sentence."""
    conclusion: Sequence[Block]
    sections: Sequence[PageSection]
    alarms: Sequence[str] = field(default_factory=list)
    """Why the figures cannot be trusted: a search that did not converge."""
    formal: bool = False
    """Whether it is printed with the conclusion on a page of its own, and a list of contents."""


def numbered(page: Page) -> list[tuple[str, PageSection]]:
    """The sections that hold anything: 1, 2 and so on, and then the appendices by letter."""
    body = [each for each in page.sections if each.blocks and not each.appendix]
    appendices = [each for each in page.sections if each.blocks and each.appendix]
    return [
        *((str(at), each) for at, each in enumerate(body, 1)),
        *((f"Appendix {chr(ord('A') + at)}", each) for at, each in enumerate(appendices)),
    ]


def render(page: Page) -> str:
    html = _template().render(
        page=page,
        sections=numbered(page),
        svg=lambda chart: Markup(svg(chart)),
        style=Markup(_asset("report.css")),
        script=Markup(_asset("report.js")),
        version=__version__,
    )
    # Half a surrogate pair, as from a file name in another encoding, cannot be written as UTF-8.
    return re.sub("[\ud800-\udfff]", "\ufffd", html)


def _asset(name: str) -> str:
    return (files("glmcred.report") / "templates" / name).read_text(encoding="utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_asset("report.html"))
