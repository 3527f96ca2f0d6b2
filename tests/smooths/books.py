"""Simulated books whose true rates are known. Run as a script, it writes the one that mgcv fits."""

import sys

import numpy as np
import pandas as pd

POISSON = {"family": "poisson", "exposure": "exposure"}


def policies(rows, seed=0):
    # RandomState's streams never change, and mgcv's stored answers depend on them.
    rng = np.random.RandomState(seed)
    return pd.DataFrame(
        {
            "exposure": rng.uniform(0.5, 1, rows).round(3),
            "age": rng.randint(18, 81, rows),
            "power": np.exp(rng.normal(4.3, 0.3, rows)).round(1),
            "bm": np.minimum(rng.geometric(0.2, rows) - 1, 20),
            "sex": rng.choice(["F", "M"], rows),
            "zone": rng.choice(list("ABCDE"), rows),
            "make": rng.choice([f"make{n}" for n in range(20)], rows),
            "postcode": rng.randint(0, 400, rows),
        }
    )


def young(age):
    return 0.9 * np.exp(-(age - 18) / 7) + 0.0002 * (age - 50) ** 2


def level_effects(column, deviation, seed=1):
    codes, levels = pd.factorize(column, sort=True)
    return np.random.RandomState(seed).normal(0, deviation, len(levels))[codes]


def with_claims(book, log_relativity, frequency=0.3, seed=2):
    rate = frequency * np.exp(log_relativity + np.zeros(len(book)))
    return book.assign(rate=rate, claims=np.random.RandomState(seed).poisson(rate * book.exposure))


def error(prices, book):
    """The root mean square error of the log of some prices."""
    return float(np.sqrt(np.mean(np.log(prices / book.rate) ** 2)))


def grid_of_places():
    """400 postcodes on a square of side 20, and a hill of risk on it."""
    postcode = np.arange(400)
    places = pd.DataFrame({"postcode": postcode, "x": postcode % 20, "y": postcode // 20})
    return places, 0.8 * np.exp(-((places.x - 6) ** 2 + (places.y - 12) ** 2) / 30).to_numpy()


def book_for_mgcv():
    book, rng = policies(6_000), np.random.RandomState(3)
    effect = young(book.age) * np.where(book.sex == "M", 1.3, 0.7)
    effect += 0.4 * np.sin(book.power / 25) * (1 + (book.age - 50) / 40)
    book = with_claims(book, effect + level_effects(book.make, 0.2) + level_effects(book.zone, 0.2))
    amount = rng.gamma(2.0 * book.claims + 1e-9, 500 * np.exp(effect)).round(2) + 0.01 * (
        book.claims > 0
    )
    score = (10 + np.log(book.rate) + rng.normal(0, 1, len(book))).round(4)
    return book.assign(amount=amount, claimed=1 * (book.claims > 0), score=score)


if __name__ == "__main__":
    book_for_mgcv().to_csv(sys.argv[1], index=False)
