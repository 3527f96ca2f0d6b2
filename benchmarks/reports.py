"""The time and the size of each report on the real portfolios."""

import os
import time
import warnings
from pathlib import Path

import glmcred
from glmcred.report.html import comparison_report, fit_report

DATA = Path(os.environ.get("GLMCRED_DATA", Path(__file__).parents[2] / "shared" / "data"))
BELGIAN = "coverage + sex + fuel + use + bm + bs(driver_age, df=5) + log(power)"
FRENCH = "coverage + usage + fuel + band(driver_age, [25, 35, 50, 70]) + bonus + log(power + 1)"
CASES = [
    ("be_motor", BELGIAN, "(1 | district/postcode)"),
    ("fr_motor", FRENCH, "(1 | make/model)"),
    ("fr_motor", FRENCH, "(1 | make/model) + (1 | department/commune)"),
]


def main() -> None:
    if not DATA.is_dir():
        print("Skipped, for want of the real portfolios: point GLMCRED_DATA at their folder.")
        return
    warnings.simplefilter("ignore", glmcred.GlmcredWarning)
    for name, ordinary, random in CASES:
        formula, data = f"claims ~ {ordinary} + {random}", DATA / f"{name}.csv.gz"
        for run, report in ((glmcred.fit, fit_report), (glmcred.compare, comparison_report)):
            started = time.perf_counter()
            result = run(formula, data, family="poisson", exposure="exposure")
            fitted = time.perf_counter()
            size = len(report(result).encode())
            print(
                f"{name} {random}: {run.__name__} {fitted - started:.1f} s, "
                f"report {time.perf_counter() - fitted:.1f} s, {size / 1e6:.2f} MB"
            )


if __name__ == "__main__":
    main()
