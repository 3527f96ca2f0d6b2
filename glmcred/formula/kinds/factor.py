"""C(x): a factor, whatever the column holds."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from glmcred.errors import FormulaError
from glmcred.expressions.nodes import function_name, literal
from glmcred.formula.kinds.base import TermKind, Variable
from glmcred.table.table import Table

_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")


class AsFactor(TermKind):
    """Each distinct value is a level."""

    name = "C"
    aliases = ("factor", "as_factor", "as_character", "as_ordered", "ordered", "relevel")
    options = ("contrast", "levels", "base", "ordered", "labels")
    spellings: ClassVar[Mapping[str, str]] = {"contrasts": "contrast", "ref": "base"}
    can_group = True
    computes = False

    def option(self, name: str, node: ast.expr) -> dict[str, Any]:
        """As for any kind, but for the contrast."""
        if name == "labels":
            raise FormulaError("A factor's levels keep their own names. To rename some, use merge.")
        if name == "ordered":  # The levels keep their order in any case.
            return {}
        if name != "contrast":
            return super().option(name, node)
        # In this place R's factor() has its levels, and relevel() its base.
        if isinstance(node, ast.List | ast.Tuple) or function_name(node) == "c":
            return super().option("levels", node)
        return super().option("base", node) if isinstance(node, ast.Constant) else _contrast(node)

    def finish(self, variable: Variable) -> Variable:
        """Without a treatment contrast that adds nothing to a stated base."""
        options = dict(variable.options)
        if "base" in options and options.get("contrast") == "treatment":
            del options["contrast"]
        return replace(variable, options=options)

    def has_levels(self, variable: Variable, table: Table) -> bool:
        """Always."""
        return True


def _contrast(node: ast.expr) -> dict[str, Any]:
    """patsy's Treatment("B") or Sum, or formulaic's contr.treatment(base="B")."""
    called = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = (function_name(called) or "").removeprefix("contr.").lower()
    arguments = [*called.args, *(keyword.value for keyword in called.keywords)]
    named = all(keyword.arg in ("reference", "base") for keyword in called.keywords)
    if name not in _CONTRASTS or not named or len(arguments) > (name == "treatment"):
        raise FormulaError(
            "The contrasts of C() are Treatment, Treatment(reference), Sum, Helmert, Diff and Poly."
        )
    base = literal(arguments[0]) if arguments else None
    # patsy's plain Treatment means the first level.
    return {"contrast": name} | ({} if base is None else {"base": base})
