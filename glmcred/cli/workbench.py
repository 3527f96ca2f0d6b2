"""The command that opens the workbench."""

import gc
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import click

from glmcred.cli.flags import READING, Given, argument, flag, switch, with_flags


@with_flags(read=READING)
def workbench(
    source: Annotated[
        str | None,
        argument("[SPEC or DATA]", "A spec or a data file; a simulated book by default."),
    ] = None,
    out: Annotated[
        Path | None, flag("DIR", "The folder that keeps the work, and resumes it.")
    ] = None,
    port: Annotated[int, flag("N", "The port on this computer; any free one by default.")] = 0,
    browser: Annotated[
        bool, switch("--browser/--no-browser", "Open the page in a browser.")
    ] = True,
    *,
    read: Given,
) -> None:
    """Fit, judge and shape a tariff on screen. Every move is saved in DIR/work.toml.

    \b
    glmcred workbench policies.csv
    glmcred workbench study.toml --port 8050 --no-browser
    """
    from glmcred.workbench.running import started

    gc.set_threshold(700)  # Python's usual one: this command runs for hours, and drops many fits.
    with started(source, None, out, port, browser, read) as running, suppress(KeyboardInterrupt):
        click.echo(running.address)
        click.echo(f"The work is saved in {running.spec}. Press Ctrl-C to stop.", err=True)
        running.wait()
