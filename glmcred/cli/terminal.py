"""Everything that the commands show. Users' text is never taken for markup or for escapes."""

from __future__ import annotations

import io
import logging
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from glmcred._text import plain

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console

_SCREEN_ROWS = 40


def prepare_streams() -> None:
    """Files and pipes get UTF-8 whatever the locale; a terminal gets what it can show."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed by the caller
            setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "utf-8", "backslashreplace"))
        elif isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _console(stream: TextIO) -> Console:
    from rich.console import Console

    return Console(file=stream, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str = "", style: str | None = None, *, stream: TextIO | None = None) -> None:
    """One line, styled only on a terminal."""
    stream = stream or sys.stdout
    if style and stream.isatty():
        _console(stream).print(plain(text), style=style)
    else:
        stream.write(plain(text) + "\n")


def data(lines: Iterable[str]) -> None:
    """Lines for another program: UTF-8, with no line end translated. A terminal gets no escapes."""
    text = "\n".join(map(plain, lines) if sys.stdout.isatty() else lines) + "\n"
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(text.encode())
    else:  # redirected within Python, as in a notebook
        sys.stdout.write(text)


def tell(label: str, text: object, style: str | None = None) -> None:
    """One line on standard error."""
    say(f"{label}: {' '.join(str(text).splitlines())}", style, stream=sys.stderr)


def heading(text: str) -> None:
    say()
    say(text, "bold")


def paragraph(text: str, lead: str = "") -> None:
    """Wrapped to the terminal, and left as one line in a pipe."""
    if not sys.stdout.isatty():
        say(lead + text)
        return
    width = max(min(shutil.get_terminal_size().columns, 100), len(lead) + 20)
    wrapper = textwrap.TextWrapper(width, lead, " " * len(lead), break_on_hyphens=False)
    for line in wrapper.wrap(plain(text)):
        say(line)


def facts(lines: Mapping[str, str]) -> None:
    width = max(map(len, lines), default=0) + 2
    for name, value in lines.items():
        paragraph(value, name.ljust(width))


def notes(texts: Iterable[str]) -> None:
    if texts := list(texts):
        heading("Notes")
    for text in texts:
        paragraph(text, "- ")


def table(
    frame: pd.DataFrame, title: str = "", formats: Mapping[str, str] | None = None, digits: int = 4
) -> None:
    """A frame with its index. No cell is ever cut short, and only a terminal is spared rows.

    rich's own tables take seconds over a few thousand rows, so the columns are padded here.
    """
    from rich.cells import cell_len

    shown = frame.iloc[:_SCREEN_ROWS] if sys.stdout.isatty() else frame
    columns = [
        (name or "", list(shown.index.get_level_values(at)), False)
        for at, name in enumerate(shown.index.names)
    ]
    columns += [
        (name, *_cells(values, (formats or {}).get(str(name)), digits))
        for name, values in shown.items()
    ]
    padded = []
    for name, values, right in columns:
        cells = [plain(value) for value in (name, *values)]
        sizes = [cell_len(cell) for cell in cells]
        width = max(sizes)
        gaps = (" " * (width - size) for size in sizes)
        padded.append([g + c if right else c + g for c, g in zip(cells, gaps, strict=True)])
    header, *rows = ("  ".join(cells) for cells in zip(*padded, strict=True))
    say()
    if title:
        say(title, "bold")
    say(header.rstrip(), "underline")
    for row in rows:
        say(row.rstrip())
    if len(shown) < len(frame):
        say(f"... and {len(frame) - len(shown):,} more rows; redirect the output for all.", "dim")


def _cells(values: pd.Series, form: str | None, digits: int) -> tuple[list[Any], bool]:
    """A column as text, and whether it is aligned to the right."""
    import numpy as np

    from glmcred.report.tables import suitable_decimals

    values = values.infer_objects()
    if values.dtype.kind == "b":
        return ["yes" if value else "no" for value in values], False
    if values.dtype.kind not in "iuf":
        return values.astype(object).where(values.notna(), "").tolist(), False
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if form is None:
        form = f",.{suitable_decimals(numbers, digits)}f"
    return [
        "" if np.isnan(value) else format(value, form if abs(value) < 1e15 else ".3g")
        for value in numbers.tolist()
    ], True


@contextmanager
def progress(doing: str) -> Iterator[None]:
    """On a terminal, a spinner with whatever the library last logged. It leaves no trace."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.text import Text

    status = _console(sys.stderr).status(Text(doing), spinner="line")

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            status.update(Text(plain(record.getMessage())))

    logger, handler = logging.getLogger("glmcred"), Handler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with status:
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
