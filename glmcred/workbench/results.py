"""A study that works out only what no earlier version of the work has."""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import msgspec

from glmcred._messages import quietly
from glmcred.assessment.exploration import Exploration, explore
from glmcred.spec.records import Spec
from glmcred.spec.sections import Product
from glmcred.spec.steps import rows_where
from glmcred.spec.study import Study, references
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of

T = TypeVar("T")
_MOST_FITS = 24  # Each keeps several numbers for every row; a review has about two for each peril.
_MOST_TARIFFS = 600  # These share their tables, so one for every version costs little.
_MOST_ARRAYS = 40  # Prices and segments by row: those of the views that were last looked at.


class Memory:
    """The values that were used last. Two threads may work out the same one, which does no harm."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def recall(self, key: Hashable, work: Callable[[], T]) -> T:
        if (value := self.get(key)) is None:
            value = work()
            with self._lock:
                self._values[key] = value
                if len(self._values) > self._size:
                    self._values.popitem(last=False)
        return value  # type: ignore[no-any-return]


class Outcome(NamedTuple):
    """A section's result, with what it said on the way."""

    value: Any
    warnings: list[str]
    steps: tuple[str, ...] = ()
    """For a product, what each of its steps did."""
    details: Any = None


class Shared:
    """What all versions have in common. No move changes the data, so that is read once."""

    look: Exploration

    def __init__(self, spec: Spec) -> None:
        self.first = Study(spec)
        self.fits, self.tariffs = Memory(_MOST_FITS), Memory(_MOST_TARIFFS)
        self.rows, self.arrays = Memory(_MOST_FITS), Memory(_MOST_ARRAYS)
        self.notes: list[str] = []
        self.is_read = False

    def read(self) -> None:
        with quietly() as heard:
            self.look = explore(self.first.book or self.first.table)
        self.notes, self.is_read = [*self.notes, *(each.text for each in heard)], True


class Results(Study):
    """Each result is kept under a digest of all that it rests on."""

    def __init__(self, spec: Spec, shared: Shared) -> None:
        super().__init__(spec)
        self.shared = shared
        self._keys: dict[str, str] = {}
        self._outcomes: dict[str, Outcome] = {}

    @cached_property
    def book(self) -> Any:
        return self.shared.first.book

    @cached_property
    def table(self) -> Table:
        return self.shared.first.table

    def rows(self, section: Any) -> Table:
        """The same table for the same choice, so that its columns are read once."""
        choice = tuple(getattr(section, key, None) for key in ("data", "rows", "where"))
        if choice[:2] in ((None, None), (None, "policies")):
            return self.shared.rows.recall(choice, lambda: rows_where(self.table, choice[2]))
        return self.shared.rows.recall(choice, lambda: Study.rows(self, section))

    @cached_property
    def as_fitted(self) -> Results:
        """The same tariffs before any judgement."""
        products = {
            name: Product(**product.picked("models", "perils", "peril_names", "covers"))
            for name, product in self.spec.products.items()
        }
        return Results(replace(self.spec, products=products), self.shared)

    def key(self, name: str) -> str:
        if name not in self._keys:
            self._keys[name] = (
                ""  # A section that rests on itself is refused when it is worked out.
            )
            self._keys[name] = self._digest(self.spec.section(name))
        return self._keys[name]

    def _digest(self, section: Any, before: str = "") -> str:
        others = [self.key(name) for name in references(section) if name in self.spec.names]
        content = msgspec.json.encode([before, type(section).__name__, section, others])
        return hashlib.sha256(content).hexdigest()

    def _memory(self, name: str) -> Memory:
        return self.shared.fits if name in self.spec.models else self.shared.tariffs

    def known(self, name: str) -> Outcome | None:
        """A result, if it takes no work."""
        return self._outcomes.get(name) or self._memory(name).get(self.key(name))

    def result(self, name: str) -> Any:
        if outcome := self.known(name):
            self._outcomes[name] = outcome
            self.details[name] = outcome.details or {}
            return outcome.value
        return super().result(name)

    def _work(self, name: str, section: Any) -> Any:
        def work() -> Outcome:
            if isinstance(section, Product):
                return self._stepwise(name, section)
            with quietly() as heard:
                value = Study._work(self, name, section)
            return Outcome(value, [each.text for each in heard], details=self.details[name])

        self._outcomes[name] = self._memory(name).recall(self.key(name), work)
        return self._outcomes[name].value

    def _stepwise(self, name: str, product: Product) -> Outcome:
        """The tariff after each step is kept, so that one more step is all that an edit costs."""

        def after(earlier: Outcome | None, number: int, step: Any) -> Outcome:
            with quietly() as heard:
                if earlier is None:
                    return Outcome(self._before_steps(name, product), [each.text for each in heard])
                tariff = self._step(name, product, earlier.value, number, step)
            warnings = [*earlier.warnings, *(each.text for each in heard)]
            return Outcome(tariff, warnings, (*earlier.steps, _described(earlier.value, tariff)))

        outcome, key = None, self._digest(msgspec.structs.replace(product, steps=None), "start")
        for number, step in enumerate([None, *(product.steps or ())]):
            key = self._digest(Product(steps=[step]), key) if step else key
            outcome = self.shared.tariffs.recall(key, lambda: after(outcome, number, step))  # noqa: B023
        assert outcome is not None
        return outcome


def _described(before: Tariff, after: Tariff) -> str:
    added = model_of(after).adjustments[len(model_of(before).adjustments) :]
    return " ".join(step.description for step in added or model_of(after).adjustments[-1:])
