"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

from impute_kernels.cache import SharedCache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}
# This is enough freedom to vectorise sums and fuse multiplies, while NaN still behaves as NaN.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def jit(function: F) -> F:
    """Compile on first use, for this processor, and cache the machine code where possible."""
    return _compile(function, _FAST_MATH)


def strict_jit(function: F) -> F:
    """Like `jit`, but the arithmetic is done as written, so every processor gives the same bits."""
    return _compile(function, False)


def inline(function: F) -> F:
    """A helper that is compiled as part of its callers, with their rules of arithmetic."""
    return njit(inline="always", **_OPTIONS)(function)


def _compile(function: F, fastmath: set[str] | bool) -> F:
    kernel = njit(fastmath=fastmath, **_OPTIONS)(function)
    if function.__closure__ is None:  # A closure's source does not say all that it does.
        kernel._cache = SharedCache(function)
    return kernel


@inline
def clamp(value: Any, low: Any, high: Any) -> Any:
    # Written as comparisons, which become single vector instructions; `min` and `max` do not.
    value = value if value > low else low
    return value if value < high else high
