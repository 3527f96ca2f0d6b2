"""How every command ends: warnings as lines, an error as one message, and an exit code."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any

import click

from glmcred.cli import terminal
from glmcred.cli.flags import Command
from glmcred.errors import ConvergenceWarning, GlmcredError, GlmcredWarning, ModelError


def guarded(command: Command) -> Command:
    @wraps(command)
    def run(**values: Any) -> None:
        code, message = 0, None
        with _reporting_warnings(), _interruptible():
            try:
                command(**values)
                sys.stdout.flush()
            except BrokenPipeError:
                _abandon_output()
            except GlmcredError as error:
                code, message = 1, str(error)
            except OSError as error:
                place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
                code, message = 1, f"{place}{error.strerror or error}."
                _flush_or_abandon()
            except MemoryError:
                code, message = 1, "Out of memory. Use fewer columns or levels, or a Parquet file."
            except KeyboardInterrupt:
                code, message = 130, "Interrupted."
        if message is not None:
            first, *rest = message.split("\n")  # a formula's error points at the place
            terminal.tell("error", first, "bold red")
            for line in rest:
                terminal.say(line, stream=sys.stderr)
            raise click.exceptions.Exit(code)

    return run


@contextmanager
def converging(strict: bool) -> Iterator[None]:
    """Under --strict, stop at the first estimate that does not converge."""
    if not strict:
        yield
        return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            yield
    except ConvergenceWarning as warning:
        raise ModelError(f"{warning} Under --strict, nothing is written.") from None


@contextmanager
def _reporting_warnings() -> Iterator[None]:
    """Warnings come after the tables, where they are seen, and those of convergence last."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GlmcredWarning)
        try:
            yield
        finally:
            loud = {str(w.message): issubclass(w.category, ConvergenceWarning) for w in caught}
            for text in sorted(loud, key=loud.__getitem__):
                label, style = ("WARNING", "bold red") if loud[text] else ("warning", "yellow")
                terminal.tell(label, text, style)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Take a scheduler's SIGTERM as Ctrl-C, so that it too leaves no half-written file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)


def _flush_or_abandon() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        _abandon_output()


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would complain of it a second time."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
