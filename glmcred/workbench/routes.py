"""What the page can ask for. These routes are private, and may change in any release."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from glmcred._messages import check_choice, quietly
from glmcred.errors import GlmcredError
from glmcred.workbench import (
    editing,
    factor,
    handover,
    modelling,
    overview,
    pricing,
    stepping,
    tables,
    tasks,
    totals,
)
from glmcred.workbench.desk import Desk
from glmcred.workbench.jobs import Job
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown
from glmcred.workbench.work import Plain

_PATIENCE = 0.4  # seconds; a job that takes longer answers with its progress

_VIEWS: dict[str, Callable[..., Any]] = {
    "data": overview.data,
    "new_model": modelling.new_model,
    "totals": totals.totals,
    "factor": factor.factor,
    "grid": tables.grid,
    "levels": tables.levels,
    "map": tables.map_view,
    "price": pricing.price,
    "quote": pricing.quote,
    "handover": handover.handover,
}
_MOVES: dict[Callable[..., None], str] = {
    modelling.add_model: "Fit a new model",
    modelling.set_model: "Refit with other settings",
    modelling.set_formula: "Fit another formula",
    modelling.change_term: "Change a term",
    modelling.add_column: "Add a term",
    modelling.search: "Search for the terms",
    modelling.copy_model: "Copy a model",
    modelling.delete: "Delete a tariff",
    editing.drag: "Set a relativity",
    editing.set_stretch: "Set a stretch",
    editing.reshape: "Reshape a factor",
    editing.move_edge: "Move a band's edge",
    editing.group: "Group levels",
    editing.edit_block: "Edit an interaction",
    editing.set_level: "Set a level's relativity",
    editing.cut_groups: "Cut into groups",
    editing.refit: "Refit around the edits",
    stepping.drop_step: "Remove a step",
    stepping.give_reason: "Give a reason",
    pricing.combine: "Combine tariffs",
    pricing.set_rules: "Set the premium rules",
    pricing.indicate: "Find the indication",
    pricing.set_rate_level: "Set the level",
    pricing.set_current: "Choose today's prices",
    pricing.set_cap: "Set the cap",
    handover.set_words: "Write the sign-off's words",
    handover.tabulate: "Turn into tables",
    handover.set_export: "Choose the exports",
}
"""Each under its function's name, with what the undo button calls it."""
_TASKS: dict[Callable[..., Shown], str] = {
    tasks.suggest: "Ranking further terms",
    tasks.compare_methods: "Comparing fixed with random effects",
    tasks.compare_models: "Comparing the models",
    tasks.stability: "Refitting on each part of the book",
    handover.sign_off: "Writing the sign-off",
    handover.export: "Writing the exports",
}


def answer(desk: Desk, route: str, options: dict[str, Any], tab: str) -> Any:
    kind, _, name = route.partition("/")
    with quietly():
        if kind == "view":
            return _view(desk, name, options)
        if kind in ("job", "cancel"):
            job = desk.jobs.find(options.get("id"))
            if kind == "cancel":
                job.cancel()
            return _progress(desk, job)
        check_choice("The route", kind, ("move", "task"))
        desk.check(options.pop("revision", None))
        start = _move(desk, name, options, tab) if kind == "move" else _task(desk, name, options)
        return _progress(desk, start)


def _view(desk: Desk, name: str, options: dict[str, Any]) -> Any:
    if name in ("state", "pulse"):
        return getattr(overview, name)(desk)
    check_choice("The view", name, _VIEWS)
    if not desk.shared.is_read:
        raise GlmcredError(desk.problem or "The data is still being read.")
    return _VIEWS[name](desk if name == "handover" else desk.results, **options)


def _named(functions: dict[Any, str], name: str) -> Any:
    known = {function.__name__: function for function in functions}
    check_choice("The route", name, known)
    return known[name]


def _move(desk: Desk, name: str, options: dict[str, Any], tab: str) -> Job:
    if name in ("undo", "redo"):
        return desk.travel(-1 if name == "undo" else 1, tab)
    if name == "fit":
        desk.opening = desk.jobs.start("Fitting", desk.open)
        return desk.opening
    if name == "restart":

        def restart(plain: Plain, _: Results) -> None:
            if desk.work.original is not None:
                plain.clear()
                plain |= desk.work.original

        return desk.move("Start again", restart, tab)
    move = _named(_MOVES, name)
    return desk.move(_MOVES[move], lambda plain, results: move(plain, results, **options), tab)


def _task(desk: Desk, name: str, options: dict[str, Any]) -> Job:
    task, results = _named(_TASKS, name), Results(desk.results.spec, desk.shared)
    return desk.jobs.start(_TASKS[task], lambda _: task(results, desk.work.folder, **options))


def _progress(desk: Desk, job: Job) -> Shown:
    """A finished task's answer; or after a move, the new state."""
    finished = job.finished.wait(_PATIENCE)
    said: Shown = {"jobs": overview.pulse(desk)["jobs"]}
    if not finished:
        return said | {"running": job.number}
    if job.cancelled or job.error:
        return said | {"error": None if job.cancelled else job.error}
    return said | {"result": job.result or overview.state(desk)}
