"""A simulated portfolio as an insurer's systems would export it, faults and all."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._files import PathLike, replacing
from glmcred.table.dates import day_number

_RATING = [
    "coverage", "driver_age", "fuel", "area", "bm", "power", "make", "model", "district",
    "postcode",
]  # fmt: skip
_PAID_AT_ONCE = 0.4  # A repair is paid early, and the larger part, such as an injury, late.
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True, eq=False, repr=False)
class RawExtracts:
    """Extracts of policies and claims, and what a correct preparation makes of them.

    Attributes:
        policies: A row for each term or change of a policy: `policy`, `start`, `end`,
            `cancelled`, the `premium` for the row's term, and the rating columns.
        claims: A row for each payment: `claim`, `policy`, the accident's `date` and `amount`.
            With delays, also the day on which it was `booked`.
        valuation: The day on which the extracts were taken.
        truth: The true `exposure`, number of `claims` and net `amount` of the accidents up to
            that day, whether or not they are reported and paid.
    """

    policies: pd.DataFrame
    claims: pd.DataFrame
    valuation: datetime.date
    truth: dict[str, float]

    def __repr__(self) -> str:
        return f"<RawExtracts of {len(self.policies):,} policy and {len(self.claims):,} claim rows>"

    @property
    def options(self) -> dict[str, Any]:
        """The options of `glmcred.prepare` that describe these extracts."""
        columns: tuple[str, ...] = (
            "start",
            "end",
            "cancelled",
            "premium",
            "claim",
            "date",
            "amount",
        )
        columns += ("booked",) if "booked" in self.claims else ()
        return {"key": "policy", **{name: name for name in columns}, "valuation": self.valuation}

    def to_csv(self, folder: PathLike = ".") -> None:
        """Write `policies.csv`, `claims.csv` and `renewals.csv`, as an insurer would send them.

        The renewals are the policies in force on the valuation date, with their rating columns
        and their `current` annual premium.

        Args:
            folder: Where to write them.
        """
        policies, day = self.policies, pd.Timestamp(self.valuation)
        running = (
            (policies["start"] <= day) & ~(policies["end"] < day) & ~(policies["cancelled"] < day)
        )
        rows = policies[running].drop_duplicates("policy", keep="last")
        years = ((rows["end"] - rows["start"]).dt.days + 1).fillna(365).clip(upper=365) / 365
        renewals = rows[["policy", *_RATING]].assign(current=(rows["premium"] / years).round(2))
        for name, frame in (
            ("policies", policies),
            ("claims", self.claims),
            ("renewals", renewals),
        ):
            with replacing(Path(folder, f"{name}.csv")) as scratch:
                frame.to_csv(scratch, index=False)


def raw_extracts(
    data: pd.DataFrame,
    seed: int,
    faults: float,
    inflation: float,
    delays: tuple[float, float],
    rate_changes: Mapping[str, float],
) -> RawExtracts:
    """Give each policy-year its dates and each claim its payments, and then add the faults."""
    rng = np.random.default_rng(seed)
    client, year = data["client"].to_numpy(), data["year"].to_numpy()
    valuation = np.datetime64(f"{year.max()}-12-31")
    # A client renews on one day of the year. Days up to the 28th are in every year.
    month, day = (rng.integers(size, size=client.max() + 1)[client] for size in (12, 28))
    months = (12 * (year - 1970) + month).astype("datetime64[M]")
    start, renewal = (
        (months + np.timedelta64(later, "M")).astype("datetime64[D]") + day * _DAY
        for later in (0, 12)
    )
    exposure = data["exposure"].to_numpy()
    last = (
        np.where(exposure < 1, start + np.rint(365 * exposure).astype(int) * _DAY, renewal) - _DAY
    )

    policies = pd.DataFrame({"policy": client, "start": start, "end": renewal - _DAY})
    policies["cancelled"] = np.where(exposure < 1, last, np.datetime64("NaT", "D"))
    premium = data["premium"].to_numpy() / exposure
    for when, change in rate_changes.items():
        premium = premium / (1 + change * (start.astype(np.int64) < day_number(when)))
    policies["premium"] = premium.round(2)
    policies[_RATING] = data[_RATING]

    owner, amount = _single_claims(rng, data["claims"].to_numpy(), data["amount"].to_numpy())
    date = start[owner] + rng.integers((last - start)[owner] // _DAY + 1) * _DAY
    amount = np.maximum(amount * (1 + inflation) ** ((date - valuation) / _DAY / 365.25), 0.01)
    claims = pd.DataFrame({"policy": client[owner], "date": date, "amount": amount.round(2)})
    claims = claims[date <= valuation]
    truth = {
        "exposure": _years(start, np.minimum(last, valuation)),
        "claims": len(claims),
        "amount": round(float(claims["amount"].sum()), 2),
    }
    claims = _with_faulty_claims(rng, claims, policies, faults)
    policies = _with_faulty_cover(rng, policies, last, faults, valuation)
    if any(delays):
        claims = _with_delays(rng, claims, delays, valuation)
    return RawExtracts(policies, claims, datetime.date(year.max(), 12, 31), truth)


def _single_claims(rng: np.random.Generator, counts: Ints, totals: Floats) -> tuple[Ints, Floats]:
    owner = np.repeat(np.arange(len(counts)), counts)
    share = rng.lognormal(0, 0.9, len(owner))
    return owner, totals[owner] * share / group_sum(owner, share, len(counts))[owner]


def _years(first: Any, last: Any) -> float:
    """The days covered in each calendar year, as shares of it."""
    total = 0.0
    one = np.timedelta64(1, "Y")
    for year in np.arange(first.min().astype("M8[Y]"), last.max().astype("M8[Y]") + one, one):
        opening, following = (each.astype("datetime64[D]") for each in (year, year + one))
        days = (np.minimum(last + _DAY, following) - np.maximum(first, opening)) // _DAY
        total += days.clip(min=0).sum() / ((following - opening) // _DAY)
    return float(total)


def _with_faulty_claims(
    rng: np.random.Generator, claims: pd.DataFrame, policies: pd.DataFrame, rate: float
) -> pd.DataFrame:
    def some(frame: pd.DataFrame, share: float) -> pd.DataFrame:
        return frame[rng.random(len(frame)) < share]

    first_starts = policies.groupby("policy")["start"].min()
    early = some(claims, rate)
    early = early.assign(date=first_starts[early["policy"]].to_numpy() - 9 * _DAY)
    strangers = some(claims, rate)
    strangers = strangers.assign(policy=strangers["policy"] + policies["policy"].max())
    nil = some(claims, 3 * rate).assign(amount=0.0)
    claims = pd.concat([claims, early, strangers, nil]).sort_values("date", kind="stable")
    claims = claims.reset_index(drop=True)
    claims.insert(0, "claim", claims.index + 1)

    # A first payment falls short and is topped up, or is too large and partly recovered.
    later = some(claims[claims["amount"] > 10], 10 * rate)
    change = (later["amount"] * rng.choice([0.4, 0.25, -0.3], len(later))).round(2)
    claims.loc[later.index, "amount"] = (later["amount"] - change).round(2)
    payments = pd.concat([claims, later.assign(amount=change)])
    return payments.sort_values("claim", kind="stable").reset_index(drop=True)


def _with_delays(
    rng: np.random.Generator, payments: pd.DataFrame, delays: tuple[float, float], valuation: Any
) -> pd.DataFrame:
    """Part of each claim is paid when it is reported, and the rest when it is settled."""
    claim = payments["claim"].to_numpy() - 1
    waits = np.cumsum(
        [rng.exponential(365.25 * mean, claim.max(initial=0) + 1) for mean in delays], axis=0
    )
    reported, settled = (payments["date"] + days[claim].astype(int) * _DAY for days in waits)
    first = ~payments["claim"].duplicated()
    early = (_PAID_AT_ONCE * payments["amount"]).round(2)
    rest = payments.assign(amount=(payments["amount"] - early * first).round(2), booked=settled)
    parts = [payments.assign(amount=early, booked=reported)[first], rest[rest["amount"] != 0]]
    booked = pd.concat(parts).sort_values("claim", kind="stable")
    return booked[booked["booked"] <= valuation].reset_index(drop=True)


def _with_faulty_cover(
    rng: np.random.Generator, policies: pd.DataFrame, last: Any, rate: float, valuation: Any
) -> pd.DataFrame:
    start, end = (policies[name].to_numpy().astype("datetime64[D]") for name in ("start", "end"))
    fault = rng.choice(4, len(policies), p=[1 - 5 * rate, 3 * rate, rate, rate])

    # A change in mid-term adds a row. Two times in three, the old row is closed the day before.
    changed = np.flatnonzero((fault == 1) & (last > start))
    day = start[changed] + (1 + rng.integers((last - start)[changed] // _DAY)) * _DAY
    share = (end[changed] - day + _DAY) / (end - start + _DAY)[changed]
    new = policies.iloc[changed].assign(start=day)
    new["premium"] = (new["premium"] * share).round(2)
    closed = rng.random(len(changed)) < 2 / 3
    policies.loc[changed[closed], "end"] = day[closed] - _DAY
    policies.loc[changed[closed], "premium"] -= new["premium"].to_numpy()[closed]

    policies.loc[(fault == 2) & (end > valuation), "end"] = pd.NaT
    rows = pd.concat([policies, new[day <= valuation], policies[fault == 3]])
    rows["premium"] = rows["premium"].round(2)
    return rows.sort_values(["policy", "start"], kind="stable").reset_index(drop=True)
