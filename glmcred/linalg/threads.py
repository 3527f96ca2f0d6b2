"""BLAS threads, which help large factorisations and hinder everything else here.

Most products are too short to share out, and NumPy and SciPy each bring a pool of threads that
spin between calls and take the cores from each other. Fits were up to 1.7 times slower with them.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.RLock()
_holders = 0
_limit = ExitStack()
_usual = 1


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  # Its library must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """The setting is the process's, so it comes back when the last of any parallel fits ends."""
    global _holders, _usual
    with _lock:
        if not _holders:
            _usual = min((pool["num_threads"] for pool in _pools().info()), default=1)
            _limit.enter_context(_pools().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Lift the limit for a matrix of this size, if it is large and no other fit is running."""
    with ExitStack() as stack:
        if size >= 500 and _holders == 1 and _usual > 1:
            stack.enter_context(_lock)
            stack.enter_context(_pools().limit(limits=_usual))
        yield
