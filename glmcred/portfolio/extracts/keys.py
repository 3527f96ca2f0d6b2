"""Numbering the keys of both extracts alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Ints
from glmcred.table.carry import as_dates, identifiers
from glmcred.table.table import Table

_SPARSE = 2  # Whole numbers that lie this densely serve as their own codes, with no hashing.


def key_codes(policies: Table, claims: Table, key: Sequence[str]) -> tuple[Ints, Ints]:
    """A number for each row of both tables, equal where the keys are; -1 if a part is missing."""
    codes = combined([_codes(_alike(policies, claims, name)) for name in key])
    return codes[: len(policies)], codes[len(policies) :]


def column_codes(table: Table, name: str) -> Ints:
    """A number for each distinct reference in a column; -1 where it is missing."""
    return _codes(identifiers(table, name))


def combined(parts: Sequence[Ints]) -> Ints:
    """A number for each distinct combination of codes; -1 where any is."""
    codes = parts[0]
    for part in parts[1:]:
        absent = (codes < 0) | (part < 0)
        codes = pd.factorize(codes * (int(part.max(initial=0)) + 1) + part)[0]
        codes[absent] = -1
    return codes


def steady_keys(heads: Sequence[Table], key: Sequence[str]) -> list[str]:
    """The columns of the key that `key_hashes` can take, judged by the first rows of both tables.

    A date may be a number in the other table, so it serves only if it is a date in both.
    """
    dates = {name: [pa.types.is_date(identifiers(t, name).type) for t in heads] for name in key}
    return [name for name in key if not any(dates[name])] or [n for n in key if all(dates[n])]


def near_miss(policies: Table, claims: Table, name: str) -> str:
    """A sentence on a claim whose key would match but for case or leading zeros, if any would."""
    known, given = (
        identifiers(table, name).cast(pa.large_string()) for table in (policies, claims)
    )
    given = given.unique().drop_null()
    loose = [pc.utf8_ltrim(pc.utf8_upper(texts), "0") for texts in (known, given)]
    alike = known.filter(pc.is_in(loose[0], loose[1])).unique()
    given = given.filter(pc.invert(pc.is_in(given, alike)))
    partners = pc.index_in(*(pc.utf8_ltrim(pc.utf8_upper(t), "0") for t in (given, alike)))
    partnered = np.flatnonzero(np.asarray(partners.is_valid()))
    if not len(partnered):
        return ""
    claim, policy = given[partnered[0]].as_py(), alike[partners[partnered[0]].as_py()].as_py()
    return (
        f" The claims have {name} {claim!r} where the policies have {policy!r}: "
        "write the key in one way in both."
    )


def _alike(policies: Table, claims: Table, name: str) -> Any:
    """One key column of both tables, end to end, in a type that they share."""
    pair = [identifiers(table, name) for table in (policies, claims)]
    if pair[0].type != pair[1].type:
        if any(pa.types.is_date(part.type) for part in pair):
            pair = [as_dates(table.dates(name)) for table in (policies, claims)]
        else:
            pair = [part.cast(pa.large_string()) for part in pair]
    return pa.chunked_array(pair[0].chunks + pair[1].chunks, pair[0].type)


def _codes(references: Any) -> Ints:
    if pa.types.is_integer(references.type) and len(references) and not references.null_count:
        numbers = references.to_numpy()
        if int(numbers.max()) - int(numbers.min()) < _SPARSE * len(numbers):
            return np.asarray(numbers - numbers.min(), dtype=np.intp)
    chunks = references.dictionary_encode().chunks  # which share one dictionary
    indices = pa.chunked_array([chunk.indices for chunk in chunks], pa.int32())
    return np.asarray(indices.fill_null(-1).to_numpy(), dtype=np.intp)
