"""How well glmcred.search prices rows that it never saw, beside LightGBM on the same rows.

python benchmarks/price_quality.py [BOOK ...] [--skip-lightgbm] [--simplify]

A score is the share of the held-out deviance that is explained, against one rate for all. Each
fifth of the rows is held out in turn, with a client's rows together. fr_mtpl's frequency has its
usual test rows instead.

LightGBM is tuned as boosting.py says, on the first fold's training rows, and its number of
leaves and rounds then serve every fold. That lets it see other folds' test rows while tuning, in
its favour.
"""

import argparse
import warnings
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd
from boosting import tuned
from scipy.special import xlogy
from workloads import DATA

import glmcred

# Each book's candidate columns, its hierarchies, and its file of places.
BOOKS = {
    "be_motor": (
        "coverage sex fuel use fleet driver_age bm power vehicle_age",
        "district/postcode",
        "be_postcodes.csv",
    ),
    "fr_motor": (
        "coverage usage pay_freq sex fuel bonus duration driver_age vehicle_age power value "
        "density",
        "make/model department/commune",
        "fr_communes.csv.gz",
    ),
    "fr_game": (
        "sex car_type car_size occupation damage_cover year driver_age car_group bonus duration "
        "value density",
        "region/subregion",
        None,
    ),
    "fr_mtpl": ("area brand fuel region power vehicle_age driver_age bonus density", "", None),
    "se_motorcycle": ("owner_age sex zone risk_class vehicle_age bonus_class", "", None),
}
CODES = dict.fromkeys(["department", "commune", "model", "district", "postcode"], str)


class Response(NamedTuple):
    column: str
    volume: str
    family: str
    power: float


RESPONSES = {
    "frequency": Response("claims", "exposure", "poisson", 1),
    "severity": Response("amount", "claims", "gamma", 2),
    "pure premium": Response("amount", "exposure", "tweedie", 1.6),
}
CASES = [(book, kind) for kind in ("frequency", "severity") for book in BOOKS]
CASES += [("be_motor", "pure premium"), ("se_motorcycle", "pure premium")]


def load(book, kind):
    """The rows that have volume, each one's fold, and the places."""
    rows, places = pd.read_csv(DATA / f"{book}.csv.gz", dtype=CODES), BOOKS[book][2]
    if places:
        places = pd.read_csv(DATA / places, dtype=CODES)
        rows = rows.merge(places, how="left")
    rows["fold"] = rows.get("client", rows.index.to_series()) % 5
    if (book, kind) == ("fr_mtpl", "frequency"):
        rows["fold"] = np.where(rows.test == 1, 0, -1)
    words = rows.select_dtypes(exclude="number").columns
    rows = rows.astype(dict.fromkeys(words, "category"))
    return rows[rows[RESPONSES[kind].volume] > 0].reset_index(drop=True), places


def folds(rows):
    return [rows.fold == number for number in range(rows.fold.max() + 1)]


def search(book, response, rows, places):
    columns, tiers, _ = BOOKS[book]
    terms = [*columns.split(), *(f"(1 | {own})" for own in tiers.split())]
    options = {"family": response.family, "exposure": response.volume}
    options |= {"power": response.power} if response.family == "tweedie" else {}
    if places is not None:
        terms, options["places"] = [*terms, f"geo({places.columns[0]})"], places
    return glmcred.search(f"{response.column} ~ {' + '.join(terms)}", rows, **options)


def searched(book, response, rows, places):
    rates = np.full(len(rows), np.nan)
    for test in folds(rows):
        fit = search(book, response, rows[~test], places)
        rates[test] = fit.tariff.predict(rows[test], unseen="base")
    return rates


def boosted(book, response, rows, places):
    # Trees overfit thousands of levels, so they get each hierarchy's top tier, and coordinates.
    columns = [*BOOKS[book][0].split(), *(own.split("/")[0] for own in BOOKS[book][1].split())]
    if places is not None:
        columns = [*columns[:-1], "lon", "lat"]  # in place of the hierarchy of places
    train, rates = rows[~folds(rows)[0]], np.full(len(rows), np.nan)
    refit = tuned(train, columns, response.column, response.volume, response.family, response.power)
    for test in folds(rows):
        rates[test] = refit(rows[~test])(rows[test])
    return rates


def flat(response, rows):
    rates = np.full(len(rows), np.nan)
    for test in folds(rows):
        rates[test] = rows[response.column][~test].sum() / rows[response.volume][~test].sum()
    return rates


def deviances(response, rows, rates):
    """Of each row that was held out."""
    volume, p = rows[response.volume].to_numpy(float), response.power
    y = rows[response.column].to_numpy(float) / volume
    if p == 1:
        unit = xlogy(y, y / rates) - y + rates
    elif p == 2:
        unit = y / rates - np.log(y / rates) - 1
    else:
        unit = (y ** (2 - p) - y * rates ** (1 - p)) / (1 - p)
        unit -= (y ** (2 - p) - rates ** (2 - p)) / (2 - p)
    return (2 * volume * unit)[rows.fold >= 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", nargs="*", default=list(BOOKS), help="LightGBM takes minutes")
    parser.add_argument("--skip-lightgbm", action="store_true")
    parser.add_argument("--simplify", action="store_true", help="simplify each frequency instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", glmcred.errors.GlmcredWarning)
    if options.simplify:
        for book in options.books:
            fit = search(book, RESPONSES["frequency"], *load(book, "frequency"))
            print(book, glmcred.simplify(fit, levels=60).summary(), sep="\n")
        return
    print("| Book | Response | `search` | LightGBM | Difference |\n|---|---|---|---|---|")
    for book, kind in (case for case in CASES if case[0] in options.books):
        response, (rows, places) = RESPONSES[kind], load(book, kind)
        whole = deviances(response, rows, flat(response, rows)).sum()
        ours = deviances(response, rows, searched(book, response, rows, places)) / whole
        cells = [f"`{book}`", kind, f"{1 - ours.sum():.2%}", "skipped", ""]
        if find_spec("lightgbm") and not options.skip_lightgbm:
            theirs = deviances(response, rows, boosted(book, response, rows, places)) / whole
            lead = 100 * (theirs - ours)
            error = lead.std() * len(lead) ** 0.5
            cells[3:] = f"{1 - theirs.sum():.2%}", f"{lead.sum():+.2f} ± {error:.2f}"
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
