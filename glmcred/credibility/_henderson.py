"""Unbiased variances of crossed factors, by Henderson's third method (fitting constants).

Each variance comes from the sum of squares that its term explains once all the other factors are
fitted. Plain sums of squares by level are unbiased too, but on uneven weights a strong factor
leaks into the others' estimates and swamps them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.credibility._experience import Experience
from glmcred.errors import DataError, LimitError

_MOST_LEVELS = 2000


class _Additive:
    """Weighted least squares of cell means on some factors, the largest of them absorbed.

    Vectors and sparse indicator matrices are all multiplied by the root of the cells' weights.
    """

    def __init__(self, factors: Sequence[Any]) -> None:
        from scipy import linalg, sparse

        units = [each @ sparse.diags_array(each.power(2).sum(axis=0) ** -0.5) for each in factors]
        self.largest, *others = sorted(units, key=lambda each: -each.shape[1])
        # Alone, a factor is fitted beside its own first column, which adds nothing.
        self.rest = sparse.hstack(others or [self.largest[:, [0]]], format="csr")
        if self.rest.shape[1] > _MOST_LEVELS:
            raise LimitError(
                f"The unbiased estimator takes {_MOST_LEVELS:,} levels besides the largest "
                f'factor\'s; there are {self.rest.shape[1]:,}. Use estimator="reml".'
            )
        self.overlap = self.largest.T @ self.rest
        gram = (self.rest.T @ self.rest - self.overlap.T @ self.overlap).toarray()
        self.inverse, rank = linalg.pinvh(gram, atol=1e-11, rtol=0, return_rank=True)
        self.rank = int(self.largest.shape[1] + rank)

    def _absorb(self, vector: Floats) -> Floats:
        return np.asarray(vector - self.largest @ (self.largest.T @ vector))

    def squares(self, vector: Floats) -> float:
        """The residual sum of squares."""
        residual = self._absorb(vector)
        residual = residual - self._absorb(self.rest @ (self.inverse @ (self.rest.T @ residual)))
        return float(residual @ residual)

    def unexplained(self, term: Any) -> float:
        """What a unit of a term's variance adds to the expected residual sum of squares."""
        on_largest, on_rest = term.T @ self.largest, term.T @ self.rest
        if term.shape[0] == term.shape[1]:  # the cells: multiply in the order that stays sparse
            mixed = (on_rest.T @ on_largest) @ self.overlap
            absorbed = self.overlap.T @ (on_largest.T @ on_largest) @ self.overlap
            gram = on_rest.T @ on_rest - mixed - mixed.T + absorbed
        else:
            left = on_rest - on_largest @ self.overlap
            gram = left.T @ left
        explained = on_largest.power(2).sum() + np.sum(gram.toarray() * self.inverse)
        return float(term.power(2).sum() - explained)


def fitting_constants(
    experience: Experience, links: Sequence[Ints], interaction: bool
) -> tuple[float, Floats]:
    """The within variance; and each factor's, then any interaction's. `links` go by cell."""
    from scipy import sparse

    seen = experience.seen
    root = np.sqrt(experience.volume[seen])
    mean, count = root * (experience.mean[seen] - experience.overall), len(root)
    cells, *factors = (
        sparse.csr_array((root, (np.arange(count), np.unique(codes, return_inverse=True)[1])))
        for codes in (np.arange(count), *(link[seen] for link in links))
    )
    full = _Additive(factors)
    misfit, cell_variance = full.squares(mean), 0.0
    freedom = (count if interaction else len(experience.ratio)) - full.rank
    if freedom <= 0:
        raise DataError(
            "The factors alone fit every cell exactly, which leaves nothing to estimate "
            + (
                "an interaction from. Give interaction=False."
                if interaction
                else "a variance from."
            )
        )
    if interaction:
        within = experience.within()
        cell_variance = (misfit - freedom * within) / full.unexplained(cells)
    else:
        within = (misfit + float(experience.weight @ experience.residual**2)) / freedom

    variances = []
    for at, factor in enumerate(factors):
        others = _Additive(factors[:at] + factors[at + 1 :])
        if others.rank == full.rank:
            name = experience.groups.columns[at]
            raise DataError(f"The other factors determine {name!r}; leave it out.")
        excess = others.squares(mean) - misfit - (full.rank - others.rank) * within
        if interaction:
            excess -= cell_variance * (others.unexplained(cells) - full.unexplained(cells))
        variances.append(excess / others.unexplained(factor))
    return within, np.array(variances + [cell_variance] * interaction)
