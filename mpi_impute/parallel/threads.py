"""Threads within one rank.

BLAS is held to one thread and whole blocks of rows are handed to ours instead. Results come back
in order, so the answer is the same to the last bit for any number of threads.
"""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

from mpi_impute import progress
from mpi_impute.parallel import memory
from mpi_impute.parallel.launch import under_launcher

T = TypeVar("T")
R = TypeVar("R")

_MAX_BY_DEFAULT = 16  # Each thread holds a block or two, and one reader cannot feed more.
_CGROUP = Path("/sys/fs/cgroup")
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
_BLAS_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_blas_is_serial = False


def allowed_cores() -> int:
    """The least of what the affinity mask, a container's quota and a batch job allow."""
    has_mask = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1]
    with suppress(KeyError, ValueError):  # Not every site binds a job to its cores.
        limits.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with suppress(OSError, ValueError):
            texts = [(_CGROUP / name).read_text() for name in names]
            quota, period = map(int, " ".join(texts).split())
            limits.append(ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def threads_for(asked: int | None, n_ranks: int = 1) -> int:
    """The threads of this rank: as asked, else one among other ranks, else the allowed cores."""
    if asked is not None:
        return asked
    return 1 if n_ranks > 1 or under_launcher() else min(allowed_cores(), _MAX_BY_DEFAULT)


def limit_libraries(threads: int) -> None:
    """Keep BLAS and Arrow from starting a thread for each core as they load.

    It changes the environment, so only the command calls it.
    """
    global _blas_is_serial
    os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"), OMP_NUM_THREADS=str(threads))
    # With a heap of its own beside NumPy's, Arrow takes more memory and more page faults.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # An OpenBLAS that is built on OpenMP heeds only the variable that Arrow does.
    _blas_is_serial = threads == 1 and "numpy" not in sys.modules


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _reserve_blas_buffers(n_threads: int) -> None:
    if "scipy.linalg" not in sys.modules:
        memory.check_room_for_blas()
    for library in _controller().select(internal_api="openblas").lib_controllers:
        memory.reserve_blas_buffers(library.dynlib, 1 if n_threads == 1 else n_threads + 1)


def _serial_blas() -> AbstractContextManager[Any]:
    return nullcontext() if _blas_is_serial else _controller().limit(limits=1, user_api="blas")


@contextmanager
def using_threads(asked: int | None, n_ranks: int = 1) -> Iterator[None]:
    """Let `ordered_map` use as many threads as `threads_for` gives, inside the block."""
    count = threads_for(asked, n_ranks)
    if memory.is_capped():
        _reserve_blas_buffers(count)
    with _serial_blas(), ThreadPoolExecutor(count) as executor:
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
        running.append(executor.submit(copy_context().run, _on_a_thread, function, item))
        if len(running) > count:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _on_a_thread(function: Callable[[T], R], item: T) -> R:
    """Call the function in a copy of its caller's context, without the pool or the progress."""
    _pool.set(None)
    progress.detach()
    return function(item)
