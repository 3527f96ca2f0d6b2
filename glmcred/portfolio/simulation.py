"""A simulated motor portfolio whose true tariff is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import check_choice
from glmcred.errors import ModelError
from glmcred.portfolio.simulated_extracts import RawExtracts, raw_extracts

__all__ = ["Simulation", "simulate"]

_AGE_EDGES = [25, 35, 50, 70]  # an age on an edge belongs to the band above
_AGE_BANDS = ["<25", "25-34", "35-49", "50-69", "70+"]
_COVERAGES = ["Comprehensive", "Liability", "Partial"]
_FUELS = ["Diesel", "Electric", "Petrol"]
_AREAS = ["City", "Rural", "Suburb", "Town"]
_LEVELS = {"coverage": _COVERAGES, "driver_age": _AGE_BANDS, "fuel": _FUELS, "area": _AREAS}
_LAST_YEAR = 2024
_LONGEST_STAY = 3  # years
_MAKES = (
    "Aldora", "Brenta", "Corvane", "Delmar", "Estrel", "Falken", "Galdi", "Hoshino", "Isara",
    "Jurgen", "Kestra", "Lumen", "Marlow", "Norden", "Orsa", "Pellin", "Quillon", "Rovena",
    "Sorrel", "Tamura", "Ulmer", "Vantor", "Wexley", "Xanti", "Yarrow", "Zenda",
)  # fmt: skip
_MODELS = (
    "Alba", "Breeze", "Cirrus", "Dune", "Ember", "Fjord", "Glen", "Heron", "Isle", "Juno", "Kite",
    "Lark", "Mesa", "Nimbus", "Opal", "Pike", "Quill", "Reef", "Swale", "Tern", "Umber", "Vale",
)  # fmt: skip


@dataclass(frozen=True)
class _Truth:
    """The ordinary part of a true tariff, and the default spread of its random terms."""

    factors: dict[str, list[float]]
    slopes: dict[str, float]
    sd: dict[str, float]


_FREQUENCY = _Truth(
    {
        "coverage": [1.3, 1.0, 1.12],
        "driver_age": [1.9, 1.3, 1.0, 0.85, 1.05],
        "fuel": [1.15, 0.95, 1.0],
        "area": [1.35, 0.8, 1.1, 1.0],
    },
    {"bm": 0.05, "log(power)": 0.35},
    {"make": 0.2, "make:model": 0.25, "district": 0.2, "district:postcode": 0.15, "client": 0.0},
)
_SEVERITY = _Truth(
    {"coverage": [1.35, 1.0, 1.1], "driver_age": [1.25, 1.08, 1.0, 0.97, 1.05]},
    {"log(power)": 0.3},
    {"make": 0.15, "make:model": 0.1, "district": 0.0, "district:postcode": 0.0, "client": 0.0},
)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated portfolio and the truth behind it.

    Attributes:
        data: A row for each policy-year, with its `claims`, `amount`, `exposure` and factors.
        frequency: Each row's true claims per year.
        severity: Each row's true mean cost of a claim.
        formula: The true model of the frequency.
        relativities: The true relativities of the frequency, by term. A nested term is indexed
            by parent and level, and includes levels that no policy drew.
        slopes: The coefficients of its numeric terms, on the log scale.
        sd: The standard deviations of the log relativities of its multi-level factors.
        severity_formula: The true model of the cost of a claim.
        severity_relativities: As `relativities`, for the cost of a claim.
        severity_slopes: As `slopes`, for the cost of a claim.
        severity_sd: As `sd`, for the cost of a claim.
    """

    data: pd.DataFrame
    frequency: Floats
    severity: Floats
    formula: str
    relativities: dict[str, pd.Series]
    slopes: dict[str, float]
    sd: dict[str, float]
    severity_formula: str
    severity_relativities: dict[str, pd.Series]
    severity_slopes: dict[str, float]
    severity_sd: dict[str, float]

    def __repr__(self) -> str:
        claims = self.data["claims"].sum()
        return f"<Simulation of {len(self.data):,} policies with {claims:,} claims>"

    def extracts(
        self,
        *,
        seed: int = 0,
        faults: float = 0.02,
        inflation: float = 0.0,
        reporting: float = 0.0,
        settlement: float = 0.0,
        rate_changes: Mapping[str, float] | None = None,
    ) -> RawExtracts:
        """Write the portfolio as raw extracts of policies and claims, for `glmcred.prepare`.

        Policies renew through the year, and some are cancelled or still run on the valuation
        date. The faults are changes in mid-term, rows that overlap or are repeated, open ends,
        several payments on one claim, recoveries, nil claims, and claims that no policy covers.

        Args:
            seed: The same seed gives the same dates and faults.
            faults: Roughly the share of rows with each fault, from 0 to 0.1.
            inflation: The yearly rise in the cost of claims. `severity` is then the true cost on
                the valuation date.
            reporting: The mean years from an accident to its first payment.
            settlement: The mean years from there to its last. With either delay, each payment has
                the day on which it was `booked`, and later ones than the valuation are missing.
            rate_changes: Past changes of rates by date, as in `{"2023-04-01": 0.06}`. Policies that
                started before one paid that much less.

        Returns:
            The two extracts, the `options` that prepare them, and the `truth` to be recovered.

        Examples:
            >>> import glmcred
            >>> raw = glmcred.simulate(500).extracts(faults=0)
            >>> book = glmcred.prepare(raw.policies, raw.claims, **raw.options)
            >>> len(book.claims) == raw.truth["claims"]
            True
        """
        _check_count("seed", seed, 0)
        _check_number("faults", faults, 0, 0.1)
        _check_number("inflation", inflation, -0.5, 1)
        _check_number("reporting", reporting, 0, 10)
        _check_number("settlement", settlement, 0, 10)
        for change in (rate_changes or {}).values():
            _check_number("A change in rate_changes", change, -0.9, 1)
        delays = reporting, settlement
        return raw_extracts(self.data, seed, faults, inflation, delays, rate_changes or {})


def simulate(
    policies: int = 20_000,
    *,
    seed: int = 0,
    makes: int = 25,
    models: int = 250,
    districts: int = 25,
    postcodes: int = 400,
    frequency: float = 0.15,
    severity: float = 2_000.0,
    sd: Mapping[str, float] | None = None,
    severity_sd: Mapping[str, float] | None = None,
    power_correlation: float = 0.0,
    years: int = 3,
) -> Simulation:
    """Simulate a motor portfolio whose true tariff is known.

    Makes, models and postcodes have skewed sizes. Power goes with the model, 40% of policies
    cover part of a year, and claims are lognormal with a Pareto tail.

    Args:
        policies: The number of rows. Each is one year of a client, who stays for up to three.
        seed: The same seed gives the same book.
        makes: The number of makes.
        models: The number of models, over all makes.
        districts: The number of districts.
        postcodes: The number of postcodes, over all districts.
        frequency: The book's expected claims per year.
        severity: Its expected cost of a claim.
        sd: Standard deviations of the log relativities of frequency, for any of "make",
            "make:model", "district", "district:postcode" and "client" that are to change. They
            are otherwise 0.2, 0.25, 0.2, 0.15 and 0.
        severity_sd: The same for the cost of a claim: otherwise 0.15, 0.1, and 0 for the rest.
        power_correlation: The correlation, within a make, of a model's log frequency relativity
            with its log power. Unless it is 0, a random term for the model biases the
            coefficient of power.
        years: The number of years, from 3 up, in which policies start. The last is 2024.

    Returns:
        The portfolio as `data`, with the true rates, relativities and formulas.

    Examples:
        >>> import glmcred
        >>> book = glmcred.simulate(1_000, seed=1)
        >>> len(book.data), book.slopes["bm"]
        (1000, 0.05)
    """
    _check_count("policies", policies, 1)
    _check_count("seed", seed, 0)
    _check_count("years", years, _LONGEST_STAY)
    _check_count("makes", makes, 1)
    _check_count("models", models, makes, ", one for each make")
    _check_count("districts", districts, 1)
    _check_count("postcodes", postcodes, districts, ", one for each district")
    _check_number("frequency", frequency, 1e-6, 100)
    _check_number("severity", severity, 1, 1e12)
    _check_number("power_correlation", power_correlation, -1, 1)
    spreads = _spreads("sd", _FREQUENCY, sd)
    severity_spreads = _spreads("severity_sd", _SEVERITY, severity_sd)

    # Separate streams, so that a change of truth leaves the policies as they were.
    streams = np.random.default_rng(seed).spawn(4)
    book = _Book(streams[0], policies, makes, models, districts, postcodes, years)
    rate, relativities = book.tariff(streams[1], _FREQUENCY, spreads, power_correlation)
    rate *= frequency / np.average(rate, weights=book.exposure)
    expected = rate * book.exposure
    cost, severity_relativities = book.tariff(streams[2], _SEVERITY, severity_spreads, 0.0)
    cost *= severity / np.average(cost, weights=expected)

    claims = streams[3].poisson(expected)
    claimant = np.repeat(np.arange(policies), claims)
    amount = cost * group_sum(claimant, _claim_sizes(streams[3], len(claimant)), policies)
    amount = np.where(claims > 0, np.maximum(amount.round(2), 0.01), 0.0)
    data = book.frame(claims, amount, book.premium(float(expected @ cost)))
    return Simulation(
        data=data,
        frequency=rate,
        severity=cost,
        formula=_formula("claims", _FREQUENCY, spreads),
        relativities=relativities,
        slopes=dict(_FREQUENCY.slopes),
        sd=spreads,
        severity_formula=_formula("amount", _SEVERITY, severity_spreads),
        severity_relativities=severity_relativities,
        severity_slopes=dict(_SEVERITY.slopes),
        severity_sd=severity_spreads,
    )


class _Book:
    """The policies. A client keeps one car and address for one to three years."""

    def __init__(
        self,
        rng: np.random.Generator,
        policies: int,
        makes: int,
        models: int,
        districts: int,
        postcodes: int,
        years: int,
    ) -> None:
        make_of, model_rank, model_share = _hierarchy(rng, makes, models, skew=1.0)
        district_of, postcode_rank, postcode_share = _hierarchy(rng, districts, postcodes, skew=0.6)
        self.size_in_make = rng.standard_normal(models)
        log_power = np.log(85) + rng.normal(0, 0.12, makes)[make_of] + 0.25 * self.size_in_make
        area_of = rng.choice(4, postcodes, p=[0.2, 0.25, 0.2, 0.35])

        tenure = rng.integers(1, _LONGEST_STAY + 1, policies, dtype=np.int8)
        ends = np.cumsum(tenure, dtype=np.intp)
        clients = int(np.searchsorted(ends, policies)) + 1
        tenure, ends = tenure[:clients], ends[:clients]
        client = np.repeat(np.arange(clients), tenure)[:policies]
        renewals = np.arange(policies) - (ends - tenure)[client]
        self.year = (
            _LAST_YEAR
            + 1
            - years
            + rng.integers(0, years + 1 - tenure.astype(int))[client]
            + renewals
        )

        model = rng.choice(models, clients, p=model_share)
        postcode = rng.choice(postcodes, clients, p=postcode_share)
        age = 18 + (70 * rng.beta(1.6, 2.5, clients)).astype(np.intp)
        power = np.exp(log_power[model] + rng.normal(0, 0.12, clients)).round()
        # Young drivers have had no time to earn a bonus; powerful cars get fuller cover.
        bm = rng.binomial(20, 0.1 + 0.45 * np.exp((18 - age) / 12))
        appetite = rng.random(clients) + 0.3 * np.log(power / 85)
        coverage = np.array([1, 2, 0], dtype=np.int8)[np.digitize(appetite, [0.4, 0.68])]
        fuel = rng.choice(3, clients, p=[0.36, 0.1, 0.54]).astype(np.int8)

        self.age = age[client] + renewals
        self.bm = np.maximum(bm[client] - renewals, 0)
        self.power = power.astype(np.intp)[client]
        days = np.where(rng.random(policies) < 0.6, 365, rng.integers(7, 365, policies))
        self.exposure: Floats = (days / 365).round(4)
        self.numeric = {"bm": self.bm, "log(power)": np.log(self.power / 85)}
        self.codes: dict[str, Ints] = {
            "coverage": coverage[client],
            "driver_age": np.digitize(self.age, _AGE_EDGES).astype(np.int8),
            "fuel": fuel[client],
            "area": area_of.astype(np.int8)[postcode][client],
            "make": make_of.astype(np.int32)[model][client],
            "make:model": model.astype(np.int32)[client],
            "district": district_of.astype(np.int32)[postcode][client],
            "district:postcode": postcode.astype(np.int32)[client],
            "client": client,
        }

        make_names = pd.Index([_name(_MAKES, make, make) for make in range(makes)], name="make")
        model_names = [
            _name(_MODELS, 5 * make + rank, rank)  # so that names recur under other makes
            for make, rank in zip(make_of, model_rank, strict=True)
        ]
        district_names = pd.Index([f"D{at + 1:02}" for at in range(districts)], name="district")
        postcode_names = [
            f"D{district + 1:02}-{rank + 1:03}"
            for district, rank in zip(district_of, postcode_rank, strict=True)
        ]
        self.levels = {
            **{term: pd.Index(levels, name=term) for term, levels in _LEVELS.items()},
            "make": make_names,
            "make:model": pd.MultiIndex.from_arrays(
                [make_names[make_of], model_names], names=["make", "model"]
            ),
            "district": district_names,
            "district:postcode": pd.MultiIndex.from_arrays(
                [district_names[district_of], postcode_names], names=["district", "postcode"]
            ),
            "client": pd.RangeIndex(1, clients + 1, name="client"),
        }

    def tariff(
        self, rng: np.random.Generator, truth: _Truth, sd: dict[str, float], correlation: float
    ) -> tuple[Floats, dict[str, pd.Series]]:
        """Each row's rate, up to a constant, and the relativities that it is the product of."""
        tables = {term: np.array(values) for term, values in truth.factors.items()}
        for term, spread in sd.items():
            if term == "client" and spread == 0:
                continue
            score = rng.standard_normal(len(self.levels[term]))
            if term == "make:model":
                score = correlation * self.size_in_make + np.sqrt(1 - correlation**2) * score
            tables[term] = np.exp(spread * score - spread**2 / 2)  # lognormal with mean 1
        rate: Floats = np.exp(sum(b * self.numeric[term] for term, b in truth.slopes.items()))
        for term, table in tables.items():
            rate *= table[self.codes[term]]
        return rate, {
            term: pd.Series(table, self.levels[term], name="relativity")
            for term, table in tables.items()
        }

    def premium(self, expected_cost: float) -> Floats:
        """Premium earned at a 70% loss ratio, on a tariff blind to make, model and place."""
        earned: Floats = self.exposure * np.exp(0.04 * self.bm + 0.4 * self.numeric["log(power)"])
        earned *= np.array([1.6, 1.0, 1.25])[self.codes["coverage"]]
        earned *= np.array([1.6, 1.15, 1.0, 1.0, 1.0])[self.codes["driver_age"]]
        earned *= expected_cost / 0.7 / earned.sum()
        return earned.round(2).clip(min=0.01)

    def frame(self, claims: Ints, amount: Floats, premium: Floats) -> pd.DataFrame:
        columns = {
            "claims": claims,
            "amount": amount,
            "exposure": self.exposure,
            "coverage": self._factor("coverage"),
            "driver_age": self.age,
            "fuel": self._factor("fuel"),
            "area": self._factor("area"),
            "bm": self.bm,
            "power": self.power,
            "make": self._factor("make"),
            "model": self._factor("make:model"),
            "district": self._factor("district"),
            "postcode": self._factor("district:postcode"),
            "client": self.codes["client"] + 1,
            "year": self.year,
            "premium": premium,
        }
        return pd.DataFrame(columns, copy=False)

    def _factor(self, term: str) -> Any:
        names = pd.Categorical(self.levels[term].get_level_values(-1).tolist())
        return pd.Categorical.from_codes(names.codes[self.codes[term]], dtype=names.dtype)


def _hierarchy(
    rng: np.random.Generator, parents: int, children: int, skew: float
) -> tuple[Ints, Ints, Floats]:
    """Each child's parent, rank under it and share of the book. Sizes follow Zipf's law."""
    size = np.arange(1, parents + 1) ** -skew
    counts = 1 + rng.multinomial(children - parents, np.sqrt(size) / np.sqrt(size).sum())
    parent = np.repeat(np.arange(parents), counts)
    rank = np.arange(children) - (np.cumsum(counts) - counts)[parent]
    share = (rank + 1.0) ** -skew * rng.lognormal(0, 0.5, children)
    share *= (size / group_sum(parent, share, parents))[parent]
    return parent, rank, share / share.sum()


def _claim_sizes(rng: np.random.Generator, count: int) -> Floats:
    """Claims of mean 1: lognormal, but for one in a hundred from a Pareto tail."""
    share, index, threshold, sigma = 0.01, 2.5, 6.0, 0.9
    body_mean = (1 - share * threshold * index / (index - 1)) / (1 - share)
    body = body_mean * rng.lognormal(-(sigma**2) / 2, sigma, count)
    tail = threshold * (1 + rng.pareto(index, count))
    return np.where(rng.random(count) < share, tail, body)


def _name(pool: tuple[str, ...], position: int, rank: int) -> str:
    name, series = pool[position % len(pool)], rank // len(pool)
    return f"{name} {series + 1}" if series else name


def _formula(response: str, truth: _Truth, sd: dict[str, float]) -> str:
    terms = [
        f"band({term}, {_AGE_EDGES})" if term == "driver_age" else term
        for term in (*truth.factors, *truth.slopes)
    ]
    for parent, child in (("make", "model"), ("district", "postcode")):
        if sd[f"{parent}:{child}"] > 0:
            terms.append(f"(1 | {parent}/{child})")
        elif sd[parent] > 0:
            terms.append(f"(1 | {parent})")
    if sd["client"] > 0:
        terms.append("(1 | client)")
    return f"{response} ~ {' + '.join(terms)}"


def _spreads(option: str, truth: _Truth, given: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f'{option} must be a dict by term, such as {{"make": 0.3}}.')
    for term, spread in (given or {}).items():
        check_choice(f"A term of {option}", term, truth.sd)
        _check_number(f"{option}[{term!r}]", spread, 0, 3)
    return {term: float(spread) for term, spread in {**truth.sd, **(given or {})}.items()}


def _check_count(option: str, value: Any, least: int, why: str = "") -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{option} is {value!r}; it must be an integer of at least {least}{why}.")


def _check_number(option: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise ModelError(f"{option} is {value!r}; it must be a number from {low:g} to {high:g}.")
