"""Batches and stores in Spark. The work runs in its workers, which need glmcred installed."""

from __future__ import annotations

import pickle
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import reduce
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from glmcred._lazy import cached_property
from glmcred.errors import GlmcredError
from glmcred.io import batches
from glmcred.io.batches import Batch, Batches, check_rows, rebatched, reporting
from glmcred.io.progress import logger
from glmcred.io.stores import Keyed, Store
from glmcred.table.frames import on_session_clock, spark_to_arrow

T = TypeVar("T")

_KEYED = "key long, content binary"
_PARTITION_BITS = 33  # Spark's increasing ids hold the partition above so many bits of the row.
_MOST_ANSWERS = 16  # Past this many partitions, workers join their sums before the driver does.


class _Failed(NamedTuple):
    """An error that is meant for the user. Spark would retry it, and bury it in a Java trace."""

    error: Exception


class SparkBatches(Batches):
    engine = "Spark"

    def _project(self, places: Sequence[int]) -> Any:
        return self._neutral().select(*(f"c{at}" for at in places))

    def _neutral(self) -> Any:
        """The frame under names that need no quoting."""
        return self.native.toDF(*(f"c{at}" for at in range(len(self.layout.names))))

    @cached_property
    def _sizes(self) -> dict[int, int]:
        from pyspark.sql import functions

        with self.reporting():
            return dict(
                sorted(self.native.groupBy(functions.spark_partition_id()).count().collect())
            )

    def _count(self) -> int:
        return sum(self._sizes.values())

    def head(self) -> Batch:
        with self.reporting():
            return Batch(spark_to_arrow(self._neutral().limit(batches.BATCH_ROWS)), 0, self.layout)

    def _worked(self, work: Callable[[Iterator[Batch]], Keyed]) -> Any:
        """The frame of what the work makes of each partition's batches."""
        from pyspark.sql import functions

        layout, size, sizes, engine = self.layout, batches.BATCH_ROWS, self._sizes, self.engine
        starts = dict(zip(sizes, accumulate([0, *sizes.values()]), strict=False))

        def of_partition(parts: Iterable[Any]) -> Iterator[Batch]:
            tables = (pa.Table.from_batches([part]) for part in parts if len(part))
            for partition, run in groupby(tables, lambda t: t["id"][0].as_py() >> _PARTITION_BITS):
                done = 0
                for rows in rebatched(run, size):
                    yield Batch(rows.drop_columns("id"), starts.get(partition, 0) + done, layout)
                    done += len(rows)
                check_rows(engine, done, sizes.get(partition, 0))

        frame = on_session_clock(self._neutral())
        frame = frame.withColumn("id", functions.monotonically_increasing_id())
        return frame.mapInArrow(lambda parts: _packed(lambda: work(of_partition(parts))), _KEYED)

    def folded(self, work: Callable[[Batch], T], join: Callable[[T, T], T], doing: str) -> T:
        frame = self._worked(lambda found: _joined(map(work, found), join))
        return _collected(frame, join, doing, len(self._sizes))

    def stored(
        self,
        work: Callable[[Batch], Keyed],
        doing: str,
        *,
        beside: Store | None = None,
        folder: Path | None = None,
    ) -> Store:
        frame = self._worked(lambda found: (item for batch in found for item in work(batch)))
        if isinstance(beside, SparkStore):
            return SparkStore(frame.union(beside.frame), len(self._sizes) + beside.partitions)
        return SparkStore(frame, len(self._sizes))


class SparkStore(Store):
    """A frame of keys and pickles. Spark works it out when it is first needed."""

    def __init__(self, frame: Any, partitions: int, *, single: bool = False) -> None:
        """With `single`, each key has one object, so nothing is shuffled."""
        self.frame, self.partitions, self.single = frame, partitions, single
        self._remove: Callable[[], Any] = lambda: None
        self.source: Store | None = None
        """What the frame is worked out from, which must be kept as long."""

    def kept(self) -> SparkStore:
        from pyspark import StorageLevel

        store = SparkStore(self.frame.persist(StorageLevel.DISK_ONLY), self.partitions, single=True)
        store._remove = weakref.finalize(store, _unpersist, store.frame)
        store._remove.atexit = False
        return store

    def _worked(self, work: Callable[[Iterator[tuple[int, list[Any]]]], Keyed]) -> Any:
        frame = self.frame
        if not self.single:
            frame = frame.repartition(self.partitions, "key").sortWithinPartitions("key")

        def by_key(parts: Iterable[Any]) -> Iterator[tuple[int, list[Any]]]:
            for key, pairs in groupby(_unpacked(parts), lambda pair: pair[0]):
                yield key, [item for _, item in pairs]

        return frame.mapInArrow(lambda parts: _packed(lambda: work(by_key(parts))), _KEYED)

    def mapped(self, work: Callable[[int, list[Any]], Any], doing: str) -> Store:
        frame = self._worked(lambda found: ((key, work(key, items)) for key, items in found))
        store = SparkStore(frame, self.partitions).kept()
        store.source = self
        return store

    def dealt(self, work: Callable[[int, list[Any]], Keyed], doing: str) -> Store:
        frame = self._worked(lambda found: (item for pair in found for item in work(*pair)))
        store = SparkStore(frame, self.partitions)
        store.source = self
        return store

    def folded(
        self, work: Callable[[int, list[Any]], T], join: Callable[[T, T], T], doing: str
    ) -> T:
        frame = self._worked(lambda found: _joined((work(*pair) for pair in found), join))
        return _collected(frame, join, doing, self.partitions)

    def only(self, keys: Sequence[int]) -> Store:
        self.frame = self.frame.filter(self.frame["key"].isin(*keys))
        return self

    def release(self) -> None:
        self._remove()


def _unpersist(frame: Any) -> None:
    with suppress(Exception):  # The session may have been stopped, which frees it too.
        frame.unpersist()


def _joined(results: Iterator[T], join: Callable[[T, T], T]) -> Keyed:
    for first in results:
        yield 0, reduce(join, results, first)


def _packed(work: Callable[[], Keyed]) -> Iterator[Any]:
    def row(key: int, item: Any) -> Any:
        content = pa.array([pickle.dumps(item, pickle.HIGHEST_PROTOCOL)], pa.binary())
        return pa.record_batch({"key": pa.array([key], pa.int64()), "content": content})

    try:
        yield from (row(key, item) for key, item in work())
    except (GlmcredError, OSError) as error:
        yield row(-1, _Failed(error))


def _unpacked(parts: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    for part in parts:
        for key, content in zip(part["key"].to_pylist(), part["content"], strict=True):
            item = pickle.loads(content.as_buffer())  # This run wrote it.
            if isinstance(item, _Failed):
                raise item.error
            yield key, item


def _collected(frame: Any, join: Callable[[T, T], T], doing: str, partitions: int) -> T:
    def join_some(parts: Iterable[Any]) -> Iterator[Any]:
        return _packed(lambda: _joined((item for _, item in _unpacked(parts)), join))

    logger.info("%s, in Spark", doing)
    if partitions > _MOST_ANSWERS:
        frame = frame.repartition(_MOST_ANSWERS).mapInArrow(join_some, _KEYED)
    with reporting("Spark", None):
        answers = frame.toArrow()
    result: T = reduce(join, (item for _, item in _unpacked(answers.to_batches())))
    return result
