"""What stands behind a proposed tariff: its authors' words, its data, its models and its level."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from glmcred.errors import ModelError
from glmcred.fitting.result import Fit
from glmcred.portfolio.extracts import PreparedBook
from glmcred.table.table import Table


class Recipe(NamedTuple):
    """How to make a review again."""

    spec: str
    """The text of its spec."""
    files: dict[str, str]
    """The SHA-256 of each file that it read."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Review:
    """The options of `rate_change` that only its document reads."""

    purpose: str = ""
    authors: str = ""
    limits: str = ""
    rationale: Mapping[str, str] = field(default_factory=dict)
    models: Mapping[str, Fit] = field(default_factory=dict)
    book: PreparedBook | None = None
    experience: Table | None = None
    indication: Any = None
    proxies: Sequence[str] = ()
    checks: bool = True
    stability: Mapping[str, Any] = field(default_factory=dict)
    """By model, its stability, where a spec has worked that out already."""
    recipe: Callable[[], Recipe] | None = None

    def __post_init__(self) -> None:
        for name in ("purpose", "authors", "limits"):
            if not isinstance(getattr(self, name), str):
                raise ModelError(f"{name} must be text, not {type(getattr(self, name)).__name__}.")
        if not _holds(self.rationale, str):
            raise ModelError('rationale must give text for each column, as in {"area": "..."}.')
        if not _holds(self.models, Fit):
            raise ModelError('models must give each fit a name, as in {"frequency": fit}.')
        if self.indication is not None and not hasattr(self.indication, "waterfall"):
            raise ModelError("indication must be a result of glmcred.ratemaking.indicate.")


def _holds(mapping: object, kind: type) -> bool:
    return isinstance(mapping, Mapping) and all(
        isinstance(key, str) and isinstance(value, kind) for key, value in mapping.items()
    )
