"""What a result can do with further rows, and what it says of its multiple imputations."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any, Protocol

from mpi_impute.arrays import Floats
from mpi_impute.errors import InputError


@dataclass(frozen=True, slots=True)
class Distribution:
    """Weighted shares by bin or level. Levels have no mean and no standard deviation."""

    shares: list[float]
    mean: float | None
    sd: float | None


@dataclass(frozen=True, slots=True)
class Draws:
    """The observed values beside the drawn ones, by `levels` or else between `edges`.

    The first and the last bin also hold all that lies beyond them.
    """

    count: int
    levels: list[str] | None
    edges: list[float] | None
    observed: Distribution
    drawn: Distribution | None  # None if nothing was missing


class Completer(Protocol):
    """What a result needs of its fitted model."""

    def predict(self, X: Any) -> Floats: ...

    def impute(self, X: Any, y: Any, draws: int = 0) -> Any: ...

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None: ...


class Completing:
    """The methods that a result hands on to its fitted model."""

    __slots__ = ()
    method: str
    _model: Completer | None

    def predict(self, X: Any) -> Floats:
        """The fitted E[Y | X] at new rows: a frame with the covariates' names, or an array.

        A response of levels gets a column of probabilities for each level.

        >>> import numpy as np, mpi_impute
        >>> x = np.arange(40) / 4
        >>> result = mpi_impute.estimate(x, np.where(x % 1, 2 * x, np.nan), basis="linear")
        >>> result.predict([3.5, 4.0]).round(2)
        array([7., 8.])
        """
        return self._completer("predict").predict(X)

    def impute(self, X: Any, y: Any, draws: int = 0) -> Any:
        """`y` with fitted means for its missing values, or one column for each of the `draws`.

        Several responses, given as a frame or a dictionary, come back as a dictionary.

        >>> import numpy as np, mpi_impute
        >>> x = np.arange(40) / 4
        >>> y = np.where(x % 1, 2 * x, np.nan)
        >>> result = mpi_impute.estimate(x, y, basis="linear")
        >>> result.impute(x, y)[3:6].round(2)
        array([1.5, 2. , 2.5])
        >>> result.impute(x, y, draws=5).shape
        (40, 5)
        """
        return self._completer("impute").impute(X, y, draws)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fitted model as HDF5, for `mpi_impute.load` and `mpi-impute predict`.

        >>> import tempfile, numpy as np, mpi_impute
        >>> x = np.arange(40) / 4
        >>> result = mpi_impute.estimate(x, np.where(x % 1, 2 * x, np.nan), basis="linear")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/model.h5")
        ...     mpi_impute.load(f"{folder}/model.h5").predict([4.0]).round(2)
        array([8.])
        """
        self._completer("save").save(path, overwrite=overwrite)

    def _completer(self, call: str) -> Completer:
        if self._model is None:
            raise InputError(f"{call} is for the methods sdi and sieve, not {self.method}")
        return self._model
