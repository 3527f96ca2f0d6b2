"""What is always in sight: a tariff's total, who wins and loses, and what the edits cost."""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats, group_sum
from glmcred._messages import counted
from glmcred.assessment.metrics import Loss
from glmcred.errors import GlmcredError
from glmcred.report.tables import figure_text
from glmcred.tariff.core import model_of
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown, signed
from glmcred.workbench.subjects import Subject

_EDGES = np.array([-0.2, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.2])  # as rate filings band them
_BANDS = (
    "down over 20%", "down 10–20%", "down 5–10%", "down 1–5%", "within 1%",
    "up 1–5%", "up 5–10%", "up 10–20%", "up over 20%",
)  # fmt: skip
_TOTALS = {"frequency": "Expected claims", "severity": "Expected cost", "cost": "Risk premium"}


def totals(results: Results, subject: str) -> Shown:
    tariff = Subject(results, subject)
    against = "current" if tariff.current is not None else "fitted"
    table = results.rows(tariff.change) if against == "current" else tariff.rows
    exposure = tariff.experience(table).exposure
    new, old = (tariff.prices(which, table).price for which in ("selected", against))
    compared = (exposure > 0) & (old > 0) & np.isfinite(new)
    notes = []
    if unpriced := int(((exposure > 0) & np.isnan(new)).sum()):
        notes.append(f"The total leaves out {counted(unpriced, 'row')} with no price.")
    total = float(np.nansum(new * exposure))
    if not compared.all():
        new, old, exposure = new[compared], old[compared], exposure[compared]
    words = "today's prices" if against == "current" else "the fit"
    change = [
        "Change",
        signed(float(new @ exposure) / float(old @ exposure or np.nan) - 1),
        f"against {words}",
    ]
    if against == "current" and tariff.selected.basis.measure == "cost" and len(new):
        # A risk premium lacks the margins of today's prices, so only its shape is compared.
        ratio, words = (new @ exposure) / (old @ exposure), "today's prices, at the same total"
        change, new = ["Loss ratio", f"{ratio:.1%}", "at today's prices"], new / ratio
    shares = group_sum(np.searchsorted(_EDGES, new / old - 1), exposure, len(_BANDS))
    shares /= shares.sum() or 1

    where = tariff.change.where if against == "current" and tariff.change else None
    figures = [
        [
            _TOTALS.get(tariff.selected.basis.measure or "", "Total premium"),
            figure_text(total),
            where or "",
        ],
        change,
        ["Winners", f"{shares[:4].sum():.0%}", "pay over 1% less"],
        ["Losers", f"{shares[5:].sum():.0%}", "pay over 1% more"],
        *_cost_of_edits(tariff),
    ]
    moved = bool((new != old).any())
    ways = ["fall"] * 4 + ["level"] + ["rise"] * 4
    moves = [
        {"label": name, "way": way, "share": f"{share:.1%}", "width": 100 * share / shares.max()}
        for name, way, share in zip(_BANDS, ways, shares.tolist(), strict=True)
        if moved
    ]
    warnings = (
        outcome.warnings
        if tariff.holder in results.spec.products and (outcome := results.known(tariff.holder))
        else []
    )
    notes += dict.fromkeys(warnings)
    return {
        "figures": figures,
        "against": f"Exposure, by change against {words}",
        "moves": moves,
        "notes": notes,
    }


def _cost_of_edits(tariff: Subject) -> list[list[str]]:
    """The rise in deviance, with both tariffs balanced, so that a change of level costs nothing."""
    exposure, actual = tariff.experience(tariff.rows)
    selected, fitted = (tariff.prices(which, tariff.rows).risk for which in ("selected", "fitted"))
    model = model_of(tariff.fitted)
    if actual is None or not model.link.multiplicative:
        return []
    rows = (exposure > 0) & (selected > 0) & (fitted > 0) & (actual >= 0)
    if not rows.all():
        exposure, actual, selected, fitted = (
            each[rows] for each in (exposure, actual, selected, fitted)
        )
    if not actual.sum() > 0:
        return []
    loss, observed = Loss.suiting([model]), actual / exposure

    def deviance(rates: Floats) -> float:
        return float(
            loss.by_row(observed, exposure, rates * (actual.sum() / (rates @ exposure))).sum()
        )

    try:
        key = "deviance", tariff.results.as_fitted.key(tariff.name), len(actual)
        flat, best = tariff.results.shared.arrays.recall(
            key, lambda: (deviance(np.ones(len(actual))), deviance(fitted))
        )
        cost = deviance(selected) - best
    except GlmcredError:  # as for a severity beside a row whose claims cost nothing
        return []
    share = (
        f", or {cost / (flat - best):z.1%} of what the fit explains"
        if flat - best > 1e-9 * flat
        else ""
    )
    return [
        [
            "Cost of the edits",
            f"{cost:+z,.1f}".replace("-", "−"),
            f"in {loss}{share}".replace("-", "−"),
        ]
    ]
