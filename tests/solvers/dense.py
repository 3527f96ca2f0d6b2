"""The oracle for the mixed-model solvers: textbook formulas on full matrices."""

import numpy as np
from scipy import linalg

from glmcred.linalg.effects import RandomTerm


def _term(codes, columns=None, correlated=True):
    codes = np.unique(codes, return_inverse=True)[1]
    return RandomTerm(codes, codes.max() + 1, columns, correlated)


def structures(rng, rows):
    """Random terms of every shape that the elimination treats differently."""
    leaf, other, third = (rng.integers(0, size, rows) for size in (36, 12, 4))
    thin, wide = rng.integers(0, 150, rows), rng.integers(0, 60, rows)
    slope = np.column_stack([np.ones(rows), rng.normal(3, 2, rows)])
    return {
        "single": [_term(leaf)],
        "nested": [_term(leaf // 9), _term(leaf // 3), _term(leaf)],
        "crossed": [_term(leaf // 6), _term(leaf), _term(other // 4), _term(other), _term(third)],
        "sparse": [_term(thin // 10), _term(thin), _term(wide)],
        "slopes": [_term(leaf // 6), _term(leaf, slope)],
        "uncorrelated": [_term(leaf, slope, False)],
        "crossed slopes": [_term(leaf, slope), _term(other, slope)],
    }


STRUCTURES = list(structures(np.random.default_rng(0), 300))


def z_and_covariance(terms, covariances):
    """Z, with each level's columns side by side, and the covariance of all the effects."""
    parts = []
    for term in terms:
        columns = np.ones((len(term.codes), 1)) if term.columns is None else term.columns
        marks = np.eye(term.size)[term.codes]
        parts.append((marks[:, :, None] * columns[:, None, :]).reshape(len(marks), -1))
    blocks = [np.kron(np.eye(t.size), c) for t, c in zip(terms, covariances, strict=True)]
    return np.hstack(parts), linalg.block_diag(*blocks)


def slope_of(function, point, step=1e-5):
    """The gradient by central differences."""
    moves = step * np.eye(len(point))
    return np.array([(function(point + m) - function(point - m)) / (2 * step) for m in moves])
