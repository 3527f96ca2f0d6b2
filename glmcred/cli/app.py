"""The `glmcred` command and its subcommands."""

from collections.abc import Sequence
from itertools import chain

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
from glmcred.cli.flags import Command, as_command
from glmcred.cli.running import guarded

STAGES: dict[str, tuple[Command, ...]] = {
    "Start here": (demo.demo, workbench.workbench),
    "1. Prepare the data": (analyses.explore, studies.prepare),
    "2. Find the overall level": (rate_level.indicate,),
    "3. Fit and judge the models": (studies.fit, studies.search, studies.compare),
    "4. Shape the tariff": (tariffs.import_, tariffs.multiply, tariffs.add, tariffs.adjust),
    "5. Sign off and hand over": (analyses.diff, tariffs.export, pricing.predict),
    "6. Monitor": (analyses.monitor,),
    "Textbook methods": (credibility.credibility, analyses.one_way, analyses.minimum_bias),
    "Parts of diff, as tables": (analyses.impact, analyses.rate_adequacy),
}


_HELP = """Motor insurance tariffs: GLMs for ordinary factors, credibility for multi-level ones.

A spec holds a whole review, and `glmcred fit SPEC.toml` runs it. Each command has its own --help.
"""


def _name(command: Command) -> str:
    return command.__name__.strip("_").replace("_", "-")


class _ByStage(click.Group):
    """Lists the commands under the stages of a rate review, and not by the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for stage, commands in STAGES.items():
            names = map(_name, commands)
            with formatter.section(stage):
                formatter.write_dl(
                    [(n.ljust(width), self.commands[n].short_help or "") for n in names]
                )


def make_app() -> click.Group:
    settings = {"help_option_names": ["--help", "-h"], "max_content_width": 110}
    app = _ByStage("glmcred", help=_HELP, context_settings=settings)
    for command in chain(*STAGES.values()):
        app.add_command(as_command(_name(command), guarded(command)))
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
