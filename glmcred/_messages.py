"""Wording that errors and warnings share."""

import difflib
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from glmcred.errors import GlmcredWarning, ModelError

_PACKAGE = str(Path(__file__).parent)


class Finding(NamedTuple):
    """Something that a fit has to tell its user."""

    text: str
    warning: type[GlmcredWarning] | None = None
    """None for a remark that only the summary shows."""


_listener: ContextVar[list[Finding] | None] = ContextVar("listener", default=None)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, with a leading space; empty if none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold()[:200], folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 row", "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option's value unless it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"{option} is {value!r}; it must be one of {', '.join(choices)}."
            + suggestion(str(value), choices)
        )


@contextmanager
def quietly() -> Iterator[list[Finding]]:
    """Collect this thread's warnings instead of raising them.

    `warnings.catch_warnings` would change the filters of every thread, and can leave them changed.
    """
    heard: list[Finding] = []
    token = _listener.set(heard)
    try:
        yield heard
    finally:
        _listener.reset(token)


def warn(message: str, category: type[GlmcredWarning]) -> None:
    """Warn at the caller's own line, however deep in the package the cause lies."""
    if (heard := _listener.get()) is not None:
        heard.append(Finding(message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_once_each(heard: Sequence[Finding]) -> None:
    """Repeat what was heard in the parts of one table, each thing with the first part's figures."""
    kinds = {re.sub(r"[\d, ]+", "", each.text): each for each in reversed(heard)}
    for finding in reversed(kinds.values()):
        warn(finding.text, finding.warning or GlmcredWarning)


def is_positive(value: object) -> bool:
    """Whether a value is a finite number above zero."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and not value <= 0 and value < 1e300
    )


def step_name(index_name: object) -> str:
    """What a row of a fit's history is called. The index keeps the name that programs read."""
    return str(index_name).replace("sweep", "iteration")
