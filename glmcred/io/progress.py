"""Showing how far long work has come."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
logger = logging.getLogger(__name__)

_PATIENCE = 1.0  # seconds, before which a line would only flicker


def followed(steps: Iterable[T], doing: str, total: int) -> Iterator[T]:
    """The steps, each of which is logged as it ends.

    Where nobody reads the log, a terminal or a notebook gets one line, which leaves no trace.
    """
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    watched &= not logger.isEnabledFor(logging.INFO)
    started, line = time.monotonic(), ""
    logger.info("%s", doing)
    try:
        for done, step in enumerate(steps, 1):
            text = f"{doing}: {min(done / max(total, 1), 1):.0%}"
            logger.info("%s", text)
            if watched and time.monotonic() - started > _PATIENCE:
                _show(line := text.ljust(len(line)))
            yield step
    finally:
        if line:
            _show(" " * len(line))


def _show(line: str) -> None:
    sys.stderr.write(f"{line}\r")
    sys.stderr.flush()
