"""Grouping against pandas, on both sides of the length at which the work goes by chunks."""

import numpy as np
import pandas as pd
import pytest

from glmcred._arrays import combine, group_sum


@pytest.mark.parametrize("rows", [500, 70_000])
def test_sums_and_cells(rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 120, (rows, 3), dtype=np.int8), columns=[*"abc"])
    values, codes = rng.normal(size=rows), frame.a.to_numpy()
    expected = pd.Series(values).groupby(codes).sum().reindex(range(120), fill_value=0)
    np.testing.assert_allclose(group_sum(codes, values, 120), expected)
    np.testing.assert_allclose(group_sum(codes, values), expected[: codes.max() + 1])
    with pytest.raises((IndexError, ValueError)):
        group_sum(codes, values, 3)
    cell, levels = combine([frame[name].to_numpy() for name in frame], [120] * 3, rows)
    np.testing.assert_array_equal(cell, frame.groupby([*"abc"]).ngroup())
    np.testing.assert_array_equal(np.column_stack(levels)[cell], frame)


@pytest.mark.parametrize("strays", [0, 1])
def test_cells_of_many_children_within_parents(strays):
    rng = np.random.default_rng(0)
    child = rng.integers(0, 2_000, 3_000)
    frame = pd.DataFrame({"parent": rng.integers(0, 90, 2_000)[child], "child": child})
    frame.loc[len(frame)] = (frame.parent[0] + strays) % 90, child[0]
    frame["use"] = rng.integers(0, 2, len(frame))
    cell, levels = combine([frame[name].to_numpy() for name in frame], [90, 2_000, 2], len(frame))
    np.testing.assert_array_equal(cell, frame.groupby(list(frame)).ngroup())
    np.testing.assert_array_equal(np.column_stack(levels)[cell], frame)
