"""The design by cell against the same matrix written out in full."""

import numpy as np
import pytest
from scipy import sparse

from glmcred.linalg import matrix
from glmcred.linalg.matrix import DesignMatrix, Panel, packed


@pytest.mark.parametrize("small", [0, 10**6], ids=["sparse", "dense"])
@pytest.mark.parametrize("numeric", [0, 1, 6])
def test_every_product(numeric, small, monkeypatch):
    monkeypatch.setattr(matrix, "_SMALL", small)
    monkeypatch.setattr("glmcred._arrays._CHUNK", 64)
    monkeypatch.setattr(matrix, "_PANEL_ENTRIES", 10)
    rng, rows, cells, width = np.random.default_rng(0), 300, 90, 11 + numeric
    cell, full = rng.integers(0, cells, rows), np.zeros((rows, width))
    panels = []
    for entries, columns in ((2, [0]), (3, [4, 5]), (30, [1, 2, 3]), (40, [6, 7, 8])):
        panel = Panel(
            np.arange(cells) % entries, np.array(columns), rng.normal(size=(entries, len(columns)))
        )
        full[:, columns] = panel.coding[panel.entry[cell]]
        panels.append(panel)
    crossed = np.zeros((rows, width))
    crossed[np.arange(rows), rng.integers(9, 11, rows)] = rng.normal(size=rows)
    full[:, 11:] = rng.normal(size=(rows, numeric))
    design = DesignMatrix(
        cell,
        cells,
        width,
        packed(panels),
        full[:, 11:].T.copy(),
        np.arange(11, width),
        sparse.csr_array(crossed),
    )
    full += crossed
    for kept in (np.arange(width), np.arange(1, width, 2)):
        ours, x = design.keep(kept), full[:, kept]
        b, w, group = rng.normal(size=len(kept)), rng.uniform(size=rows), rng.integers(0, 50, rows)
        np.testing.assert_allclose(ours.matvec(b), x @ b)
        np.testing.assert_allclose(ours.transpose_matvec(w), x.T @ w)
        np.testing.assert_allclose(ours.sandwich(w), (x.T * w) @ x)
        np.testing.assert_allclose(ours.group_sums(group, 50, w), (np.eye(50)[group].T * w) @ x)
        np.testing.assert_allclose(ours.extent, np.abs(x).max(axis=0))
        assert np.abs(x @ b).max() / 100 <= ours.longest(b / 100) < 1
        found = ours.normal_equations(b, lambda at, eta, w=w: (eta.sum(), w[at] * eta, w[at]))
        expected = ((x @ b).sum(), x.T @ (w * (x @ b)), (x.T * w) @ x, w.sum())
        for ours_, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours_, theirs)


def test_cross_products_with_a_wide_factor_match_dense_algebra():
    rng = np.random.default_rng(1)
    cell, number, w = rng.integers(0, 40, 200), rng.normal(size=200), rng.uniform(size=200)
    panel = Panel(np.arange(40) % 20, np.arange(1, 13), rng.normal(size=(20, 12)))
    design = DesignMatrix(cell, 40, 13, [panel], number[None, :], np.arange(1))
    x = np.column_stack([number, panel.coding[panel.entry[cell]]])
    other = rng.normal(size=(200, 3))
    np.testing.assert_allclose(design.cross(w, design), (x.T * w) @ x)
    np.testing.assert_allclose(DesignMatrix.from_dense(other).cross(w, design), (other.T * w) @ x)
