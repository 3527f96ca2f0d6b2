"""The `glmcred` command and its subcommands."""

from collections.abc import Sequence

import click

from glmcred._version import __version__
from glmcred.cli import (
    analyses,
    credibility,
    demo,
    pricing,
    rate_level,
    studies,
    tariffs,
    terminal,
    workbench,
)
from glmcred.cli.flags import as_command
from glmcred.cli.running import guarded

COMMANDS = (
    demo.demo,
    workbench.workbench,
    analyses.explore,
    studies.prepare,
    rate_level.indicate,
    studies.fit,
    studies.search,
    studies.compare,
    pricing.predict,
    tariffs.import_,
    tariffs.export,
    tariffs.multiply,
    tariffs.add,
    tariffs.adjust,
    analyses.diff,
    analyses.monitor,
    analyses.one_way,
    analyses.minimum_bias,
    analyses.rate_adequacy,
    analyses.impact,
    credibility.credibility,
)


_HELP = """Motor insurance tariffs: GLMs for ordinary factors, credibility for multi-level ones.

Start with `glmcred demo`. Each command has its own --help.
"""


class _InOrder(click.Group):
    """Lists the commands in the order of a rate review, and not of the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def make_app() -> click.Group:
    settings = {"help_option_names": ["--help", "-h"], "max_content_width": 110}
    app = _InOrder("glmcred", help=_HELP, context_settings=settings)
    for command in COMMANDS:
        name = command.__name__.strip("_").replace("_", "-")
        app.add_command(as_command(name, guarded(command)))
    version = click.version_option(__version__, message="glmcred %(version)s")
    return version(app)


def run(args: Sequence[str] | None) -> int:
    terminal.prepare_streams()
    try:
        # On Windows the * of a formula would be taken for a pattern of file names.
        make_app().main(args, "glmcred", windows_expand_args=False)
    except SystemExit as end:
        return int(end.code or 0)
    return 0
