"""How long `glmcred fit` keeps its user waiting, against Python reading the same file with pandas.

    python benchmarks/command_line.py [--runs 5]

It reads be_motor.csv.gz from GLMCRED_DATA, by default ../shared/data. Each command is a new
process. They take turns, after one round that fills the caches, and the best time of each counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workloads import DATA

FORMULA = (
    "claims ~ coverage + sex + fuel + use + fleet + bm + power"
    " + band(driver_age, [25, 30, 40, 50, 60, 70]) + (1 | district/postcode)"
)


def timed(arguments):
    """The seconds on the clock, and those of the processor."""
    # An installed package has its bytecode, so Python must be free to cache it.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    start, before = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=env)
    return time.perf_counter() - start, sum(os.times()[2:4]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs, path = parser.parse_args().runs, DATA / "be_motor.csv.gz"
    if not path.exists():
        sys.exit(f"There is no file {path}. Point GLMCRED_DATA at the real portfolios.")
    with tempfile.TemporaryDirectory() as folder:
        fit = ["-m", "glmcred", "fit", path, "--formula", FORMULA, "--family", "poisson"]
        fit += ["--exposure", "exposure", "--out"]
        commands = {
            "pandas.read_csv": ["-c", f"import pandas; pandas.read_csv({str(path)!r})"],
            "glmcred fit --no-report": [*fit, Path(folder, "plain"), "--no-report"],
            "glmcred fit": [*fit, Path(folder, "reported")],
        }
        rounds = [[timed(each) for each in commands.values()] for _ in range(runs + 1)][1:]
    best = [[min(row[at][kind] for row in rounds) for kind in (0, 1)] for at in range(3)]
    print(f"{'':24}{'seconds':>8}{'ratio':>7}{'processor':>11}{'ratio':>7}")
    for name, (clock, work) in zip(commands, best, strict=True):
        ratio = f"{work / best[0][1]:7.2f}" if best[0][1] else ""  # Windows does not report it
        print(f"{name:24}{clock:8.2f}{clock / best[0][0]:7.2f}{work:11.2f}{ratio}")


if __name__ == "__main__":
    main()
