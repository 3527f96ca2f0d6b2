"""Hashing keys, so that the rows of one policy can be sent to one place from any table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred.table.carry import identifiers
from glmcred.table.table import Table


def key_hashes(table: Table, key: Sequence[str]) -> Any:
    """A hash of each row's key. Keys that match have the same, and so do those that nearly do."""
    hashes = np.zeros(len(table), dtype=np.uint64)
    for name in key:
        references = identifiers(table, name)
        if pa.types.is_date(references.type):
            references = references.cast(pa.int32())
        if pa.types.is_integer(references.type):
            column_hashes = references.fill_null(0).to_numpy().astype(np.int64).view(np.uint64)
        else:
            column_hashes = _text_hashes(
                pc.utf8_ltrim(pc.utf8_upper(references.fill_null("")), "0")
            )
        hashes = pd.util.hash_array(hashes ^ column_hashes)
    return hashes


def _text_hashes(texts: Any) -> Any:
    """A whole number stands for itself, since the other table may hold it as a number."""
    hashes = np.zeros(len(texts), dtype=np.uint64)
    whole = pc.match_substring_regex(texts, "^-?[0-9]{1,18}$").to_numpy().copy()
    hashes[whole] = texts.filter(whole).cast(pa.int64()).to_numpy().view(np.uint64)
    for row in np.flatnonzero(pc.match_substring_regex(texts, "^-?[0-9]{19}$").to_numpy()):
        hashes[row], whole[row] = int(texts[row].as_py()) % 2**64, True
    words = ~whole & (pc.binary_length(texts).to_numpy() > 0)
    hashes[words] = pd.util.hash_array(texts.filter(words).to_numpy(), categorize=False)
    return hashes
