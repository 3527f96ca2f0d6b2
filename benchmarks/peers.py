"""Time glmcred and its peers side by side, each in a process of its own, and print the table.

python benchmarks/peers.py [WORKLOAD ...] [--skip PEER ...] [--quick]
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from workloads import DATA, WORKLOADS, load

HERE = Path(__file__).parent
R_PACKAGES = {"glmmTMB": "glmmTMB", "glmer": "lme4", "glm+lmer": "lme4"}


def installed(library):
    if library not in R_PACKAGES:
        return find_spec(library.removesuffix("_iterative")) is not None
    check = f"quit(status = !nzchar(system.file(package = '{R_PACKAGES[library]}')))"
    return bool(shutil.which("Rscript")) and not subprocess.call(["Rscript", "-e", check])


def measure(library, name, options):
    """The library's figures, or why there are none."""
    work = WORKLOADS[name]
    if library in options.skip:
        return "skipped on request"
    if not installed(library):
        return "skipped: not installed"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, HERE / "contenders.py", library, name, str(options.repeats)]
        command += ["--quick"] * options.quick
        if library in R_PACKAGES:
            frame, path = load(work, options.quick), Path(folder) / "policies.csv"
            frame.to_csv(path, index=False)
            factors = ",".join(frame.select_dtypes("category"))
            command = ["Rscript", HERE / "contenders.R", library, path, work.formula, work.family]
            command += [factors, str(options.repeats)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=options.timeout)
        except subprocess.TimeoutExpired:
            return f"stopped after {options.timeout} s"
    if done.returncode:
        return f"failed: {(done.stderr.strip().splitlines() or ['killed'])[-1][:200]}"
    figures = json.loads(done.stdout.splitlines()[-1])
    return figures | {"seconds": statistics.median(figures["seconds"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--skip", nargs="*", default=[], help="peers to leave out")
    parser.add_argument("--repeats", type=int, default=5, help="the most fits to take a median of")
    parser.add_argument("--timeout", type=int, default=400, help="seconds for one process")
    parser.add_argument("--quick", action="store_true", help="tiny simulated data")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload is named {', '.join(unknown)}")
    if not options.quick and not DATA.is_dir():
        parser.error("point GLMCRED_DATA at the folder of be_motor.csv.gz and fr_motor.csv.gz")

    print("| workload | library | seconds | peak MB | log-likelihood | times glmcred's |")
    print("|---|---|--:|--:|--:|--:|")
    verdicts = []
    for name in options.workloads or WORKLOADS:
        work, ratios = WORKLOADS[name], {}
        peers = [*work.peers, *["gpboost_iterative"] * ("gpboost" in work.peers)]
        ours = measure("glmcred", name, options)
        if isinstance(ours, str):
            sys.exit(f"glmcred {ours}")
        for library in ["glmcred", *peers]:
            found = ours if library == "glmcred" else measure(library, name, options)
            if isinstance(found, str):
                cells = [found, "", "", ""]
            else:
                ratios[library] = found["seconds"] / ours["seconds"]
                loglik = "" if found["loglik"] is None else f"{found['loglik']:,.2f}"
                cells = [f"{found['seconds']:.3g}", f"{found['megabytes']:,.0f}", loglik]
                cells.append(f"{ratios[library]:,.1f}")
            title = work.title if library == "glmcred" else ""
            print(f"| {title} | {library} | {' | '.join(cells)} |", flush=True)
        del ratios["glmcred"]
        if ratios:
            fastest = min(ratios, key=ratios.get)
            met = "met" if ratios[fastest] >= work.target else "MISSED"
            verdicts.append(
                f"{work.title}: {ratios[fastest]:.1f} times {fastest}; target {work.target}, {met}"
            )
    print("", *verdicts, sep="\n")


if __name__ == "__main__":
    main()
