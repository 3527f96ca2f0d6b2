"""Faulty extracts, and the comparison of a book in a folder with one in memory."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import glmcred

PERILS = {
    "peril": "peril", "covers": {"glass": "has_glass"}, "development": "estimate", "cap": 5_000,
    "trend": 0.04, "trend_to": "2030-07-01", "period": "year",
}  # fmt: skip


@cache
def _raw():
    return glmcred.simulate(3_000, seed=3).extracts(faults=0.02, reporting=0.2, settlement=0.5)


def extracts():
    raw = _raw()
    number = pd.factorize(raw.claims["claim"])[0]
    policies = raw.policies.assign(has_glass=np.arange(len(raw.policies)) % 9 > 0)
    policies["area"] = np.array(["A", "B"])[np.arange(len(policies)) % 2]
    claims = raw.claims.assign(peril=np.array(["glass", "theft"])[number % 2])
    return policies, claims, raw.options


def on_disk(folder, policies, claims, **options):
    paths = folder / "policies.parquet", folder / "claims.parquet"
    for frame, path in zip((policies, claims), paths, strict=True):
        frame.to_parquet(path, index=False, **options)
    return paths


def heard(work):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = work()
    return result, [str(w.message) for w in said if w.category.__module__ == "glmcred.errors"]


def _comparable(frame):
    """Rows in one order, with text as text and dates in one unit."""
    plain = {
        name: column.astype(float)
        if column.dtype.kind in "fiub"
        else column.astype("datetime64[s]")
        if column.dtype.kind == "M"
        else column.astype(object).where(column.notna(), "").astype(str)
        for name, column in frame.items()
    }
    frame = pd.DataFrame(plain)
    return frame.sort_values(list(frame), ignore_index=True)


def check_same_book(stored, whole):
    assert stored.notes == whole.notes
    assert repr(stored) == repr(whole)
    close = {"rtol": 1e-9, "atol": 1e-6}
    pd.testing.assert_frame_equal(stored.reconciliation, whole.reconciliation, **close)
    for peril, frame in whole.by_peril.items():
        pd.testing.assert_frame_equal(stored.by_peril[peril], frame, **close)
    for name, ladder in whole.triangles.items():
        pd.testing.assert_frame_equal(stored.triangles[name].table, ladder.table, **close)
    read = {}
    for name in ("policies", "claims", "unmatched", "set_aside"):
        files = sorted(getattr(stored, name).glob("*.parquet"))
        parts = [part for part in map(pd.read_parquet, files) if len(part)]
        expected = getattr(whole, name)
        if not parts:
            assert expected.empty
            continue
        read[name] = found = pd.concat([p.dropna(axis=1, how="all") for p in parts])
        expected = expected.dropna(axis=1, how="all")
        if name in ("unmatched", "set_aside"):
            expected = expected.rename_axis(expected.index.name or "row").reset_index()
        assert set(found) == set(expected)
        found = found[list(expected)]
        pd.testing.assert_frame_equal(_comparable(found), _comparable(expected), **close)
    if "claims" in read:
        owners = read["policies"]["policy"].to_numpy()[stored.policy_rows]
        assert list(owners) == list(read["claims"]["policy"])
