"""The command line. Heavy libraries load inside the commands, so that --help answers at once."""

import atexit
import gc
from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> int:
    """Run `glmcred` with these arguments, or the process's own, and return its exit code."""
    if args is None:
        # The process is this command's alone. Importing pandas and SciPy makes objects by the
        # hundred thousand, which the collector would sweep again and again, and once more at exit.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        from glmcred.cli.app import run

        return run(args)
    except KeyboardInterrupt:  # before any command has started
        return 130
