"""One quote from a tariff of 19,000 levels, against a hand-written sum of dictionary look-ups.

python benchmarks/one_quote.py [POLICIES CALLS]
"""

import math
import sys
import timeit
import warnings
from bisect import bisect_right

import glmcred

EDGES = [25, 35, 50, 70]
FORMULA = (
    f"claims ~ coverage + fuel + area + band(driver_age, {EDGES}) + bm + log(power)"
    " + (1 | make/model) + (1 | district/postcode)"
)


def by_hand(tariff):
    """The least that a quoting service could do: no checks, and no messages."""
    logs = {name: table["relativity"].map(math.log) for name, table in tariff.tables.items()}
    names = ["coverage", "fuel", "area", "make", "make:model", "district", "district:postcode"]
    coverage, fuel, area, make, model, district, postcode = (logs[n].to_dict() for n in names)
    ages = logs[f"band(driver_age, {EDGES})"].tolist()
    base, bm, power = math.log(tariff.base_rate), logs["bm"].item(), logs["log(power)"].item()

    def price(quote):
        return math.exp(
            base
            + coverage[quote["coverage"]]
            + fuel[quote["fuel"]]
            + area[quote["area"]]
            + ages[bisect_right(EDGES, quote["driver_age"])]
            + bm * quote["bm"]
            + power * math.log(quote["power"])
            + make.get(quote["make"], 0.0)
            + model.get((quote["make"], quote["model"]), 0.0)
            + district.get(quote["district"], 0.0)
            + postcode.get((quote["district"], quote["postcode"]), 0.0)
        )

    return price


def seconds(price, quote, calls):
    return min(timeit.repeat(lambda: price(quote), number=calls, repeat=7)) / calls


def main() -> None:
    rows, calls = map(int, sys.argv[1:] or (400_000, 200))
    warnings.simplefilter("ignore", glmcred.GlmcredWarning)
    sizes = {"makes": 60, "models": rows // 90, "districts": 90, "postcodes": rows // 27}
    book = glmcred.simulate(rows, seed=1, **sizes).data
    tariff = glmcred.fit(FORMULA, book, family="poisson", exposure="exposure").tariff
    filed = tariff.scaled(3_000).with_premium(fixed=20, minimum=60, rounding=0.01)
    hand, quote = by_hand(tariff), book.iloc[:1].to_dict("records")[0]
    quote |= {name: str(quote[name]) for name in ("district", "postcode")}
    new = quote | {"model": "Next year's"}
    for each in (quote, new):
        assert math.isclose(tariff.predict(each)[0], hand(each), rel_tol=1e-12)

    least = seconds(hand, quote, 100 * calls)
    print(f"{sum(map(len, tariff.tables.values())):,} levels; by hand {least * 1e6:.2f} µs\n")
    print("| one quote | µs | times the hand-written sum |\n|---|---|---|")
    for name, price, given in [
        ("as a dict", tariff.predict, quote),
        ("with a new model", tariff.predict, new),
        ("with premium rules", filed.predict, quote),
        ("as a pandas row", tariff.predict, book.iloc[0]),
        ("as a frame of one row", tariff.predict, book.iloc[:1]),
    ]:
        taken = seconds(price, given, calls)
        print(f"| {name} | {taken * 1e6:,.1f} | {taken / least:,.0f} |")


if __name__ == "__main__":
    main()
