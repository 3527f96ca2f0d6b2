"""`glmcred credibility`."""

import inspect
from functools import partial
from typing import Annotated

import click

import glmcred
from glmcred._messages import check_choice
from glmcred.cli import flags, terminal, views
from glmcred.cli.flags import Given, flag, given, with_flags
from glmcred.cli.outputs import publish, write_frame
from glmcred.cli.running import converging

MODELS = (
    "buhlmann_straub",
    "hierarchical",
    "crossed",
    "regression",
    "evolutionary",
    "semiparametric",
)


@with_flags(read=flags.READING)
def credibility(
    data: flags.Data,
    ratio: Annotated[str, flag("COLUMN", "The observed average, such as loss per claim.")],
    group: Annotated[
        list[str], flag("COLUMN", "The risk. Repeat it for tiers, from the top, or for factors.")
    ],
    weight: Annotated[str | None, flag("COLUMN", "The exposure that the ratio is over.")] = None,
    model: Annotated[
        str | None,
        flag("NAME", f"One of {', '.join(MODELS)}; by default the first."),
    ] = None,
    estimator: Annotated[
        str | None, flag("NAME", "unbiased, iterative, reml, buhlmann_gisler or ohlsson.")
    ] = None,
    collective: Annotated[float | None, flag("X", "buhlmann_straub: a known mean.")] = None,
    within: Annotated[
        str | None, flag("X", "buhlmann_straub: a known within variance, or poisson.")
    ] = None,
    between: Annotated[float | None, flag("X", "buhlmann_straub: a known between one.")] = None,
    interaction: Annotated[
        bool | None,
        flags.switch("--interaction/--no-interaction", "crossed: an effect for each cell."),
    ] = None,
    time: Annotated[str | None, flag("COLUMN", "regression, evolutionary: the period.")] = None,
    intercept: Annotated[
        str | None, flag("WHERE", "regression: origin (default) or barycentre.")
    ] = None,
    degree: Annotated[int | None, flag("N", "regression: of the trend; 1 by default.")] = None,
    at: Annotated[float | None, flag("TIME", "regression: to price; by default the next.")] = None,
    process: Annotated[
        str | None, flag("NAME", "evolutionary: ar1 (default) or random_walk.")
    ] = None,
    likelihood: Annotated[
        str | None, flag("NAME", "semiparametric: normal (default), poisson or gamma.")
    ] = None,
    out: flags.CsvOut = None,
    strict: flags.Strict = False,
    *,
    read: Given,
) -> None:
    """Classical credibility premiums from a table of experience.

    \b
    glmcred credibility states.csv --ratio severity --weight claims --group state
    """
    from glmcred.credibility.result import contents_of

    name = (model or MODELS[0]).replace("-", "_")
    check_choice("--model", name, MODELS)
    options = given(weight=weight, estimator=estimator, collective=collective, between=between)
    options |= given(within=flags.number_or_text(within, float))
    options |= given(time=time, intercept=intercept, degree=degree, at=at)
    options |= given(process=process, likelihood=likelihood)
    options |= {} if interaction is None else {"interaction": interaction}
    takes = {m: inspect.signature(getattr(glmcred.credibility, m)).parameters for m in MODELS}
    for option in options:
        if option not in takes[name]:
            owner = next(other for other in MODELS if option in takes[other])
            raise click.BadParameter(f"--{option} belongs to --model {owner}, not to {name}.")
    if "time" in takes[name] and time is None:
        raise click.BadParameter(f"--model {name} needs --time COLUMN.")

    with terminal.progress("Estimating"), converging(strict):
        table = glmcred.read(data, **read)
        result = getattr(glmcred.credibility, name)(
            table, ratio=ratio, group=list(group), **options
        )
        files = {out: partial(write_frame, result.table)} if out else {}
        publish(files, [data])
    terminal.say(result.title, "bold")
    parameters, tables = contents_of(result)
    terminal.facts(parameters)
    for frame in tables:
        terminal.table(frame, formats={"z": ".4f"}, digits=6)
    terminal.notes([*table.notes, *result.notes])
    views.show_written(files)
