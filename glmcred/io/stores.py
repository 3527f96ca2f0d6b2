"""Python objects kept under whole-number keys, where the data lie, and the work done on them."""

from __future__ import annotations

import mmap
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

from glmcred.io.progress import followed

S = TypeVar("S")
T = TypeVar("T")
Keyed = Iterable[tuple[int, Any]]

_WORD = 8  # bytes, at multiples of which arrays must start
_MOST_THREADS = 4  # Each holds a batch, and more would mostly wait for Python's lock.


class Store(ABC):
    """The work on a key gets all its objects, in no fixed order."""

    @abstractmethod
    def mapped(self, work: Callable[[int, list[Any]], Any], doing: str) -> Store:
        """A store of what the work makes of each key."""

    @abstractmethod
    def dealt(self, work: Callable[[int, list[Any]], Keyed], doing: str) -> Store:
        """A store of what the work makes of each key, under keys of the work's own choice."""

    @abstractmethod
    def folded(
        self, work: Callable[[int, list[Any]], T], join: Callable[[T, T], T], doing: str
    ) -> T:
        """What the work makes of each key, joined into one. Nothing else comes back."""

    @abstractmethod
    def only(self, keys: Sequence[int]) -> Store:
        """This store, which from now on passes over any other keys."""

    @abstractmethod
    def release(self) -> None:
        """Give back the space."""

    def kept(self) -> Store:
        """This store, of one object for each key, made ready to be read many times."""
        return self

    def results(self, work: Callable[[int, list[Any]], T], doing: str) -> list[T]:
        """What the work makes of each key, in the order of the keys."""
        pairs = self.folded(lambda key, kept: [(key, work(key, kept))], list.__add__, doing)
        return [result for _, result in sorted(pairs, key=lambda pair: pair[0])]


class FolderStore(Store):
    """A file for each key, in a folder that only this user can open."""

    def __init__(self, parent: Path, owner: object = None) -> None:
        """`owner` is what keeps `parent` in being."""
        self.parent, self.owner = parent, owner
        self.folder = Path(tempfile.mkdtemp(dir=parent))
        self.keys: set[int] = set()
        self._lock = threading.Lock()
        self._remove = weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def add(self, items: Keyed) -> None:
        for key, item in items:
            arrays: list[pickle.PickleBuffer] = []
            head = pickle.dumps(item, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
            blocks = [memoryview(head), *(each.raw() for each in arrays)]
            sizes = array("q", [len(blocks), *(block.nbytes for block in blocks)])
            with self._lock, (self.folder / str(key)).open("ab") as file:
                for block in (memoryview(sizes), *blocks):
                    file.write(block)
                    file.write(bytes(-block.nbytes % _WORD))
                self.keys.add(key)

    def _read(self, key: int) -> list[Any]:
        """The arrays are mapped and not read, so that work pays only for those that it uses."""
        with (self.folder / str(key)).open("rb") as file:
            rest, items = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)), []
        while rest:
            end, blocks = _WORD * (1 + rest[:_WORD].cast("q")[0]), []
            for size in rest[_WORD:end].cast("q"):
                blocks.append(rest[end : end + size])
                end += size + -size % _WORD
            items.append(pickle.loads(blocks[0], buffers=blocks[1:]))  # It is ours.
            rest = rest[end:]
        return items

    def only(self, keys: Sequence[int]) -> Store:
        self.keys &= set(keys)
        return self

    def _each(self, work: Callable[[int, list[Any]], T], doing: str) -> Iterator[T]:
        done = in_threads(lambda key: work(key, self._read(key)), sorted(self.keys))
        return followed(done, doing, len(self.keys))

    def mapped(self, work: Callable[[int, list[Any]], Any], doing: str) -> Store:
        return self.dealt(lambda key, kept: [(key, work(key, kept))], doing)

    def dealt(self, work: Callable[[int, list[Any]], Keyed], doing: str) -> Store:
        store = FolderStore(self.parent, self.owner)
        deque(self._each(lambda key, kept: store.add(work(key, kept)), doing), 0)
        return store

    def folded(
        self, work: Callable[[int, list[Any]], T], join: Callable[[T, T], T], doing: str
    ) -> T:
        return reduce(join, self._each(work, doing))

    def release(self) -> None:
        self._remove()


def in_threads(work: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """The results in order. No item is taken before a thread is nearly free for it."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                running.append(pool.submit(work, item))
                if len(running) > threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
