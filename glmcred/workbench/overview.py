"""What the page is told of the work as a whole, and of the data."""

from __future__ import annotations

from glmcred.report.exploration_page import exploration_page
from glmcred.report.page import Notes
from glmcred.spec.study_steps import REFIT
from glmcred.tariff.along import Axes
from glmcred.tariff.core import model_of
from glmcred.tariff.entries import as_typed
from glmcred.workbench import modelling, shown
from glmcred.workbench.desk import Desk
from glmcred.workbench.factor import MOST_PARTS
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown
from glmcred.workbench.stepping import own_steps
from glmcred.workbench.subjects import Subject, subject_names
from glmcred.workbench.tables import term_names


def pulse(desk: Desk) -> Shown:
    """Enough for a page to see whether it is up to date."""
    jobs = [
        {"id": job.number, "title": job.title, "progress": job.progress}
        for job in desk.jobs.running
    ]
    opening = not desk.opening.finished.is_set()
    return {
        "revision": desk.work.revision,
        "tab": desk.work.tab,
        "stamp": 2 * desk.stamp - opening,
        "opening": opening,
        "jobs": jobs,
    }


def state(desk: Desk) -> Shown:
    with desk.work.lock:
        results, described = desk.results, pulse(desk)
        described |= {"undo": desk.work.label(-1), "redo": desk.work.label(1)}
    described |= {
        "title": desk.title,
        "saved": f"Every move is saved in {desk.work.path}",
        "problem": desk.problem,
    }
    if not desk.shared.is_read:
        return described | {"columns": [], "subjects": []}
    columns, rated = results.shared.look.columns, modelling.candidates_of(results)
    parts = columns.index[
        columns["levels"].between(2, MOST_PARTS) & columns.index.isin(results.shared.look.tables)
    ]
    return described | {
        "columns": [
            {"name": name, "kind": results.table.kind(name)}
            for name in sorted(columns.index, key=lambda name: name not in rated)
        ],
        "splitters": sorted(parts, key=lambda name: name != "year"),
        "families": modelling.FAMILIES,
        "term_kinds": list(modelling.TERMS.items()),
        "subjects": [_subject(desk, results, name) for name in subject_names(results.spec)],
    }


def _subject(desk: Desk, results: Results, name: str) -> Shown:
    subject, spec = Subject(results, name), results.spec
    outcome, of_model = results.known(subject.holder), results.known(name)
    steps = own_steps(results, subject.holder)
    texts = (
        outcome.steps
        if outcome and len(outcome.steps) == len(steps)
        else [step["do"].replace("_", " ") for step in steps]
    )
    described: Shown = {
        "name": name,
        "ready": bool(outcome and results.as_fitted.known(name)),
        "error": desk.failures.get(results.key(name))
        or desk.failures.get(results.key(subject.holder)),
        "warnings": of_model.warnings if of_model else [],
        "is_product": name in spec.products,
        "steps": [
            {"text": text, "reason": step.get("reason", "")}
            for step, text in zip(steps, texts, strict=True)
        ],
        "can_refit": name in spec.models and bool(steps) and steps[-1]["do"] != REFIT,
        "model": modelling.describe(results, name, desk.scores) if name in spec.models else None,
    }
    if not described["ready"]:
        return described

    def contents() -> Shown:
        tariff = subject.selected
        inputs = [as_typed(each) for each in Axes(model_of(tariff)).names]
        basis = {"measure": tariff.basis.measure, "is_money": subject.is_money}
        return {"inputs": inputs, "perils": list(tariff.perils), **basis, **term_names(tariff)}

    return described | desk.shared.tariffs.recall(
        ("contents", results.key(subject.holder)), contents
    )


def data(results: Results) -> list[Shown]:
    def described() -> list[Shown]:
        page = exploration_page(results.shared.look)
        notes = results.book.notes if results.book else results.shared.notes
        rest = [block for section in page.sections for block in section.blocks]
        return [
            *shown.conclusion(page),
            *shown.blocks([Notes("From reading the data", notes), *rest]),
        ]

    return results.shared.tariffs.recall("data", described)
