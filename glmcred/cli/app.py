"""The `glmcred` command and its subcommands."""

from collections.abc import Sequence
from typing import Annotated

import typer

from glmcred._version import __version__
from glmcred.cli import analyses, credibility, demo, pricing, studies, tariffs, terminal
from glmcred.cli.running import guarded

COMMANDS = (
    demo.demo,
    studies.fit,
    studies.compare,
    pricing.predict,
    tariffs.export,
    tariffs.multiply,
    tariffs.adjust,
    analyses.one_way,
    analyses.minimum_bias,
    analyses.rate_adequacy,
    analyses.impact,
    credibility.credibility,
)


def _version(asked: bool) -> None:
    if asked:
        terminal.say(f"glmcred {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Motor insurance tariffs: GLMs for ordinary factors, credibility for multi-level ones.

    Start with `glmcred demo`. Each command has its own --help.
    """


def make_app() -> typer.Typer:
    # Plain help: rich's takes longer to import than all the rest, and reads [25, 50] as markup.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
    )
    app.callback()(_root)
    for command in COMMANDS:
        app.command()(guarded(command))
    return app


def run(args: Sequence[str] | None) -> int:
    terminal.prepare_streams()
    command = typer.main.get_command(make_app())
    try:
        # On Windows the * of a formula would be taken for a pattern of file names.
        command.main(args, "glmcred", windows_expand_args=False)
    except SystemExit as end:
        return int(end.code or 0)
    return 0
