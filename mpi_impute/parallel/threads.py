"""Threads within one rank.

BLAS is held to one thread and whole blocks of rows are handed to ours instead. Results come back
in order, so the answer is the same to the last bit for any number of threads.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_BY_DEFAULT = 16  # each thread holds a block or two, and one reader cannot feed more
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_threads(launched: bool) -> int:
    """One thread a rank under a launcher; else the cores that this process may use."""
    return 1 if launched else min(allowed_cores(), _MOST_BY_DEFAULT)


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `ordered_map` use `count` threads inside the block."""
    with _controller().limit(limits=1, user_api="blas"), ThreadPoolExecutor(count) as executor:
        token = _pool.set((executor, count) if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def thread_count() -> int:
    pool = _pool.get()
    return 1 if pool is None else pool[1]


def ordered_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, across the threads, drawing only a few items ahead. Nested calls run serially."""
    pool = _pool.get()
    if pool is None:
        yield from map(function, items)
        return
    executor, count = pool
    running: deque[Future[R]] = deque()
    for item in items:
        running.append(executor.submit(function, item))
        if len(running) > count:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
