"""A matplotlib figure as SVG that can stand inside an HTML page."""

from __future__ import annotations

import io
import re
from typing import Any
from xml.etree import ElementTree

import matplotlib
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

_RASTER_DPI = 170
_FONT = re.compile(r"font: (?P<style>[^;]*?)(?P<size>[\d.]+px)[^;]*|font-family:[^;]*;?")


def inline_svg(figure: Figure, key: str, label: str) -> Markup:
    """Call it under `drawn_by_browser`. `key` keeps the figure's ids apart from the others'."""
    buffer = io.BytesIO()
    figure.set_dpi(_RASTER_DPI)
    with matplotlib.rc_context({"svg.hashsalt": key}):
        # savefig would lay the figure out twice.
        canvas: Any = FigureCanvasSVG(figure)
        canvas.print_svg(buffer)
    root = ElementTree.fromstring(buffer.getvalue())
    for element in root.iter():
        element.tag = _local(element.tag)
        element.attrib = {_local(name): value for name, value in element.attrib.items()}
        if element.tag in ("g", "image"):
            element.attrib.pop("id", None)
        elif element.tag == "path":
            element.set("d", _shortened(element.get("d", "")))
        elif element.tag == "text":
            element.set("style", _FONT.sub(_without_family, element.get("style", "")))
        if element.tag != "text":
            element.text = None
        element.tail = None
    # matplotlib's style sheet would apply to the whole page.
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if child.tag not in ("metadata", "style")]
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": label}
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def _local(name: str) -> str:
    """HTML knows SVG's names without their namespaces."""
    return name.rpartition("}")[2]


def _shortened(path: str) -> str:
    return " ".join(re.sub(r"(\.\d\d)\d+", r"\1", path).split())


def _without_family(font: re.Match[str]) -> str:
    """Text takes the page's fonts. Before 3.10, matplotlib wrote the `font` shorthand."""
    if not font["size"]:
        return ""
    return f"font-size: {font['size']}" + "; font-weight: 600" * bool(font["style"])
