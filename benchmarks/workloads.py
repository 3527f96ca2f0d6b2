"""The models that are timed, and their data."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("GLMCRED_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Workload:
    title: str
    portfolio: str
    response: str
    family: str
    method: str
    random: tuple[tuple[str, str], ...]
    """Each hierarchy's parent and child."""
    peers: tuple[str, ...]
    target: int
    """How many times faster than the fastest peer glmcred means to be."""

    @property
    def factors(self) -> list[str]:
        if self.portfolio == "be_motor":
            return ["coverage", "sex", "fuel", "use", "fleet", "bm", "age_band", "district"]
        return ["coverage", "usage", "fuel", "sex"]

    @property
    def numbers(self) -> list[str]:
        return ["power"] if self.portfolio == "be_motor" else ["bonus", "log_power", "log_age"]

    @property
    def formula(self) -> str:
        random = [f"(1 | {parent}/{child})" for parent, child in self.random]
        return f"{self.response} ~ {' + '.join(self.factors + self.numbers + random)}"

    @property
    def groups(self) -> list[str]:
        """The random terms as single columns, for peers that know no nesting."""
        return [name for parent, child in self.random for name in (parent, f"{parent}_{child}")]


_CARS, _PLACES = ("make", "model"), ("department", "commune")
_FREQUENCY = ("fr_motor", "claims")
WORKLOADS = {
    "glm": Workload(
        "Poisson GLM, 1.6 million rows",
        *("be_motor", "claims", "poisson", "pooled", ()),
        ("glum", "superglm", "rustystats"),
        6,
    ),
    "poisson": Workload(
        "Poisson GLMM, make/model",
        *(*_FREQUENCY, "poisson", "laplace", (_CARS,)),
        ("gpboost", "superglm", "glmm", "glmmTMB", "glmer"),
        15,
    ),
    "negative_binomial": Workload(
        "Negative binomial GLMM",
        *(*_FREQUENCY, "negative_binomial", "laplace", (_CARS,)),
        ("gpboost", "glmm", "glmmTMB"),
        8,
    ),
    "tweedie": Workload(
        "Tweedie GLMM, power estimated",
        *("fr_motor", "amount", "tweedie", "laplace", (_CARS,)),
        ("gpboost", "glmmTMB"),
        6,
    ),
    "crossed": Workload(
        "Poisson GLMM, crossed with department/commune",
        *(*_FREQUENCY, "poisson", "laplace", (_CARS, _PLACES)),
        ("gpboost", "glmmTMB"),
        15,
    ),
    "iteration": Workload(
        "The iteration, Poisson, make/model",
        *(*_FREQUENCY, "poisson", "iterative", (_CARS,)),
        ("glm+lmer",),
        40,
    ),
}


def load(workload: Workload, quick: bool) -> pd.DataFrame:
    """The frame that every library starts from, with categorical columns for the factors."""
    if quick:
        frame = _simulated()
    elif workload.portfolio == "be_motor":
        frame = pd.concat([pd.read_csv(DATA / "be_motor.csv.gz")] * 10, ignore_index=True)
        frame["power"] += np.random.default_rng(0).uniform(-0.5, 0.5, len(frame))
    else:
        text = dict.fromkeys(["model", "department", "commune"], str)
        frame = pd.read_csv(DATA / "fr_motor.csv.gz", dtype=text)
    # The oldest bands have too few claims to stand alone.
    frame["age_band"] = frame.driver_age.clip(upper=85) // 5 * 5
    frame["log_power"], frame["log_age"] = np.log(frame.power), np.log(frame.driver_age)
    for parent, child in workload.random:
        frame[f"{parent}_{child}"] = frame[parent].astype(str) + ":" + frame[child].astype(str)
    factors = [*workload.factors, *workload.groups, *(child for _, child in workload.random)]
    columns = {name: _as_factor(frame[name]) for name in factors}
    return frame[[workload.response, "exposure", *workload.numbers]].assign(**columns)


def _as_factor(column: pd.Series) -> pd.Series:
    return column.astype("category").cat.rename_categories(str).cat.remove_unused_categories()


def _simulated() -> pd.DataFrame:
    """A small stand-in with the real portfolios' columns."""
    import glmcred

    frame = glmcred.simulate(3_000, frequency=1.0, models=40, postcodes=40, districts=5).data
    rng = np.random.default_rng(0)
    return frame.assign(
        **{name: rng.integers(0, 2, len(frame)) for name in ("sex", "use", "fleet")},
        exposure=1.0,
        bm=frame.bm.clip(upper=5),
        usage=frame.area,
        bonus=frame.bm / 10,
        department=frame.district,
        commune=frame.postcode,
    )
