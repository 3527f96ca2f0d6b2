"""BLAS threads, which help large factorisations and hinder everything else here.

Most products are too short to share out, and NumPy and SciPy each bring a pool of threads that
spin between calls and take the cores from each other. Fits were up to 1.7 times slower with them.

So a fit runs on one thread except in large factorisations, and restores the caller's setting.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.RLock()
_holders: list[int] = []
"""The thread of each `one_thread` that is open."""
_found: dict[Any, int] = {}
"""Each pool's number of threads before the first of them opened."""


@cache
def _pools() -> list[Any]:
    import scipy.linalg  # noqa: F401  # Its library must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _limit() -> None:
    for pool in _pools():
        _found[pool] = pool.num_threads
        pool.set_num_threads(1)


def _restore() -> None:
    while _found:
        pool, threads = _found.popitem()
        # Any other number is one that the program has chosen in the meantime, and it stands.
        if pool.num_threads == 1:
            pool.set_num_threads(threads)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    The setting belongs to the process, so it comes back when the last of any parallel fits ends.
    """
    with _lock:
        if not _holders:
            _limit()
        _holders.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _holders.remove(threading.get_ident())
            if not _holders:
                _restore()


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Lift the limit for a matrix of this size, if it is large and no other thread is fitting."""
    if size >= 500:
        with _lock:
            if _found and set(_holders) == {threading.get_ident()}:
                _restore()
                try:
                    yield
                finally:
                    _limit()
                return
    yield


def _after_fork() -> None:
    """Only the forking thread lives on in a child, so the other threads' fits never end there."""
    global _lock
    _lock = threading.RLock()
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]
    if not _holders:
        _restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
