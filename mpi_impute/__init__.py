"""The mean of an often missing response, by nonparametric imputation across MPI ranks."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpi_impute.errors import EstimationError, InputError

if TYPE_CHECKING:
    from mpi_impute.api import describe, estimate, estimate_files
    from mpi_impute.imputation.fitted_model import FittedModel, load
    from mpi_impute.results.result import Result

__version__ = "0.2.0"
__all__ = [
    "EstimationError",
    "FittedModel",
    "InputError",
    "Result",
    "describe",
    "estimate",
    "estimate_files",
    "load",
]

# Loaded on first use, so that `mpi-impute --help` pays for neither NumPy nor Numba.
_HOMES = {
    "describe": "api",
    "estimate": "api",
    "estimate_files": "api",
    "Result": "results.result",
    "load": "imputation.fitted_model",
    "FittedModel": "imputation.fitted_model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
