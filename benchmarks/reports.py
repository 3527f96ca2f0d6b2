"""The wait for `compare` on the French portfolio with both hierarchies, and for its reports.

    python benchmarks/reports.py [--baseline PYTHON] [--runs 1] [--curves]

PYTHON is an interpreter with another version of glmcred installed, to be timed in the same run.
It reads fr_motor.csv.gz from GLMCRED_DATA, by default ../shared/data. Each case is a new process,
and its time on the clock runs from the file on disk to the result.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile

from workloads import DATA

FORMULA = (
    "claims ~ coverage + usage + fuel + band(driver_age, [25, 35, 50, 70]) + bonus"
    " + log(power + 1) + (1 | make/model) + (1 | department/commune)"
)
CURVES = (
    "claims ~ coverage + usage + fuel + s(driver_age) + s(bonus) + s(power)"
    " + (1 | make/model) + (1 | department/commune)"
)
CASE = """
import json, os, sys, time, warnings
from glmcred import GlmcredWarning, compare

warnings.simplefilter("ignore", GlmcredWarning)
formula, path, options = json.loads(sys.argv[1])
times = [time.perf_counter()]
result = compare(formula, path, family="poisson", exposure="exposure", **options)
times.append(time.perf_counter())
for name, each in {"comparison": result, "fit": result.fits["iterative"]}.items():
    each.to_html(name)
    times.append(time.perf_counter())
print(json.dumps({
    "seconds": [later - earlier for earlier, later in zip(times, times[1:])],
    "megabytes": [os.path.getsize(name) / 1e6 for name in ("comparison", "fit")],
    "deviances": result.table["cv_deviance"].to_dict(),
}))
"""


def measure(formula, python, options):
    arguments = json.dumps([formula, str((DATA / "fr_motor.csv.gz").resolve()), options])
    with tempfile.TemporaryDirectory() as folder:
        command = [os.path.abspath(python), "-c", CASE, arguments]
        return json.loads(subprocess.check_output(command, cwd=folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", metavar="PYTHON")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--curves", action="store_true", help="s() in place of bands and lines")
    given = parser.parse_args()
    formula = CURVES if given.curves else FORMULA
    if not DATA.is_dir():
        print("Skipped, for want of the real portfolios: point GLMCRED_DATA at their folder.")
        return
    cases = {"baseline": (given.baseline, {})} if given.baseline else {}
    cases |= {
        "workers=1": (sys.executable, {"workers": 1}),
        "default": (sys.executable, {}),
        'variance="reml"': (sys.executable, {"variance": "reml"}),
    }
    rounds = [
        {name: measure(formula, *case) for name, case in cases.items()} for _ in range(given.runs)
    ]
    best = {name: min((row[name] for row in rounds), key=lambda r: r["seconds"]) for name in cases}
    first, methods = next(iter(best.values())), list(best["default"]["deviances"])
    headings = ["compare", "seconds", "ratio", "its report", "a fit's report", *methods]
    print(f"| {' | '.join(headings)} |\n|---{'|--:' * (len(headings) - 1)}|")
    for name, found in best.items():
        wait, *reports = found["seconds"]
        cells = [name, f"{wait:.1f}", f"{wait / first['seconds'][0]:.2f}"]
        cells += [
            f"{s:.1f} s, {mb:.1f} MB" for s, mb in zip(reports, found["megabytes"], strict=True)
        ]
        cells += [f"{found['deviances'][method]:,.1f}" for method in methods]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
