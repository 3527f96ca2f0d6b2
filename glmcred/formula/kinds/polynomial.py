"""poly(x, 2): polynomials."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import FormulaError
from glmcred.formula.factors import Basis
from glmcred.formula.kinds.base import TermKind, Variable, whole_number
from glmcred.formula.kinds.splines import tally


class Polynomial(TermKind):
    """Powers of a number, which run on beyond its range."""

    name = "poly"
    options = ("degree", "raw")
    defaults: ClassVar[Mapping[str, Any]] = {"degree": 1, "raw": False}

    def basis(self, variable: Variable, values: Floats, count: Floats | None) -> Basis:
        """The powers, made orthonormal over the rows unless raw, as R's poly makes them."""
        distinct, rows = tally(variable, values, count)
        degree = whole_number(variable, "degree", 1, 1)
        if degree > min(9, len(distinct) - 1):
            raise FormulaError(
                f"In {variable.name}, the degree must be under 10 and under the number of values."
            )
        origin, mix = 0.0, np.eye(degree + 1)
        if not variable.options.get("raw"):
            origin = float(rows @ distinct / rows.sum())
            span = distinct[-1] - distinct[0]
            powers = np.vander((distinct - origin) / span, degree + 1, increasing=True)
            root = np.linalg.qr(np.sqrt(rows)[:, None] * powers, mode="r")
            mix = (
                np.linalg.inv(root)
                * np.sign(np.diag(root))
                / span ** np.arange(degree + 1)[:, None]
            )
        curves = mix.T[1:, None, :].tolist()
        return Basis(breaks=[origin, origin + abs(origin) + 1], coefficients=curves, flat=False)
