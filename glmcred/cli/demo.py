"""`glmcred demo`: fit a simulated portfolio, and set the result beside the truth."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import glmcred
from glmcred.cli import terminal, views
from glmcred.cli.flags import flag
from glmcred.cli.outputs import Writer, check_targets, publish

_POLICIES, _SEED = 50_000, 1
_TITLE = "The fit against the known truth"


def demo(
    out: Annotated[Path, flag("DIR", "The output folder; glmcred-demo by default.")] = Path(
        "glmcred-demo"
    ),
) -> None:
    """Fit a simulated portfolio, and check it against the truth."""
    tariff, report, quotes = out / "tariff.json", out / "report.html", out / "quotes.csv"
    check_targets([tariff, report, quotes], [])
    with terminal.progress("Simulating a portfolio"):
        from glmcred.cli.recovery import Recovery
        from glmcred.report.html import fit_report

        book = glmcred.simulate(_POLICIES, seed=_SEED)
        recovery = Recovery(book)
        extra = (_TITLE, recovery.conclusion, recovery.ordinary)
        sample = book.data.drop(columns=["claims", "amount", "client", "year", "premium"]).head(5)
        files: dict[Path, Writer] = {
            tariff: recovery.fit.tariff.save,
            report: lambda path: fit_report(recovery.fit, path, extra=extra),
            quotes: lambda path: sample.to_csv(path, index=False),
        }
        publish(files, [])
    terminal.paragraph(
        f"A simulated portfolio of {len(book.data):,} policies with {book.data['claims'].sum():,} "
        "claims, whose true tariff is known, is fitted as Poisson by:"
    )
    terminal.paragraph(book.formula, "  ")
    figures = dict.fromkeys(("true", "fitted", "lower", "upper", "true sd", "fitted sd"), ".3f")
    terminal.table(recovery.ordinary, "Ordinary factors: relativities, with 95% intervals", figures)
    terminal.table(recovery.spreads, "Multi-level factors: the spread of log relativities", figures)
    terminal.table(recovery.errors, "Prices against the true rates", {"mean error": ".1%"})
    terminal.say()
    terminal.paragraph(recovery.conclusion)
    views.show_written(files)
    terminal.say(f"Next: glmcred predict {tariff} {quotes}")
