"""The command line. Heavy libraries load inside the commands, so that --help answers at once."""

from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> int:
    """Run `glmcred` with these arguments, or the process's own, and return its exit code."""
    try:
        from glmcred.cli.app import run

        return run(args)
    except KeyboardInterrupt:  # before any command has started
        return 130
