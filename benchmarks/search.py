"""Time glmcred.search beside tuning LightGBM, and score both on held-out rows.

python benchmarks/search.py [be_motor] [fr_mtpl] [--skip-lightgbm] [--rows N]

LightGBM is tuned as boosting.py says, and then refitted to all the training rows. It gets the
coordinates where glmcred gets a map. Each runs in a process of its own on one thread, and processor
time is compared.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from boosting import tuned
from contenders import peak_megabytes
from smooths import ONE_THREAD, explained
from workloads import DATA

BOOKS = {
    "be_motor": "coverage + sex + fuel + use + fleet + driver_age + bm + power + vehicle_age",
    "fr_mtpl": "area + brand + fuel + region + power + vehicle_age + driver_age + bonus + density",
}


def load(name, rows):
    book, places = pd.read_csv(DATA / f"{name}.csv.gz"), None
    if name == "be_motor":
        places = pd.read_csv(DATA / "be_postcodes.csv")
        book = book.assign(test=np.arange(len(book)) % 5 == 0).merge(places, how="left")
    words = book.select_dtypes(exclude=["number", "bool"]).columns
    book = book.astype(dict.fromkeys(words, "category"))
    return book if rows is None else book.sample(rows, random_state=0), places


def glmcred(name, train, places):
    import glmcred

    formula = f"claims ~ {BOOKS[name]}"
    formula += "" if places is None else " + (1 | district/postcode) + geo(postcode)"
    fit = glmcred.search(formula, train, family="poisson", exposure="exposure", places=places)
    return fit.tariff.predict


def lightgbm(name, train, places):
    columns = BOOKS[name].split(" + ") + ([] if places is None else ["lon", "lat"])
    return tuned(train, columns, "claims", "exposure")(train)


def run_here(library, name, rows):
    book, places = load(name, rows)
    __import__(library)
    start = time.process_time()
    predict = globals()[library](name, book[book.test == 0], places)
    figures = {"seconds": time.process_time() - start, "megabytes": peak_megabytes()}
    print(json.dumps(figures | {"explained": explained(book, predict(book[book.test == 1]))}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "books", nargs="*", default=["be_motor"], help="LightGBM takes minutes on fr_mtpl"
    )
    parser.add_argument("--skip-lightgbm", action="store_true")
    parser.add_argument("--rows", type=int, help="a sample of each book")
    parser.add_argument("--run", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        return run_here(options.run, options.books[0], options.rows)
    print("| book | library | processor seconds | times glmcred's | peak MB | held-out explained |")
    print("|---|---|---|---|---|---|")
    for name in options.books:
        ours = None
        for library in ("glmcred", "lightgbm"):
            if library == "lightgbm" and (options.skip_lightgbm or not find_spec(library)):
                print(f"| {name} | {library} | skipped | | | |")
                continue
            command = [sys.executable, __file__, name, "--run", library]
            command += ["--rows", str(options.rows)] if options.rows else []
            done = subprocess.run(
                command, stdout=subprocess.PIPE, check=True, env=os.environ | ONE_THREAD
            )
            found = json.loads(done.stdout.splitlines()[-1])
            seconds, ours = found["seconds"], ours or found["seconds"]
            print(
                f"| {name} | {library} | {seconds:.1f} | {seconds / ours:.1f} "
                f"| {found['megabytes']:,.0f} | {found['explained']:.2%} |",
                flush=True,
            )
    return None


if __name__ == "__main__":
    main()
