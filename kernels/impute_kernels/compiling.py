"""The one way in which every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

from impute_kernels.cache import SharedCache

F = TypeVar("F", bound=Callable[..., Any])

# Enough freedom to vectorise sums and fuse multiplies, while NaN still behaves as NaN.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def jit(function: F) -> F:
    """Compile on first use, for this processor, and cache the machine code where possible."""
    kernel = njit(**_OPTIONS)(function)
    if function.__closure__ is None:  # else its source does not say what it does
        kernel._cache = SharedCache(function)
    return kernel


def inline(function: F) -> F:
    """A helper that is compiled as part of its callers."""
    return njit(inline="always", **_OPTIONS)(function)


@inline
def clamp(value: Any, low: Any, high: Any) -> Any:
    # Written as comparisons, which become single vector instructions; `min` and `max` do not.
    value = value if value > low else low
    return value if value < high else high
