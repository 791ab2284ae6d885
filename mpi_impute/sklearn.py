"""A scikit-learn transformer. It needs the extra `sklearn`."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'mpi_impute.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]"'
    ) from error

from mpi_impute.api import estimate
from mpi_impute.arrays import Mask
from mpi_impute.errors import EstimationError, InputError
from mpi_impute.imputation.given import as_array
from mpi_impute.io.columns import Kind, Labels, ReadOptions
from mpi_impute.io.dataset import open_arrays
from mpi_impute.io.readers.memory import split_columns
from mpi_impute.parallel.communicator import Communicator

__all__ = ["Imputer"]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Imputes the missing values of each column from all the other columns.

    A column that was complete in `fit`, or had too few values for a model, gets its mean or its
    commonest level. Dates, identifiers and empty columns keep their missing values.
    Numbers come back as an array, and a frame with text as a frame.

    Parameters
    ----------
    columns : the names or positions of the columns to model and impute. The others are left as
        they are. By default, every column is imputed.
    categorical : the names or positions of numeric columns whose values are levels.
    draw : whether to impute one random draw, which keeps spreads and correlations, in place of
        the fitted mean or the likeliest level.
    seed : for the fits and the draws.

    Attributes
    ----------
    results_ : the `mpi_impute.Result` of each column that has a model, by its name.

    Examples
    --------
    >>> import numpy as np
    >>> from mpi_impute.sklearn import Imputer
    >>> x = np.arange(40) / 4
    >>> table = np.column_stack([x, np.where(x % 1, 2 * x, np.nan)])
    >>> Imputer().fit_transform(table)[8].round(1)
    array([2., 4.])
    """

    def __init__(
        self,
        columns: Sequence[str | int] | None = None,
        *,
        categorical: Sequence[str | int] | None = None,
        draw: bool = False,
        seed: int = 0,
    ) -> None:
        self.columns, self.categorical, self.draw, self.seed = columns, categorical, draw, seed

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a model for each column to impute. `y` is not used."""
        if self.draw not in (True, False) or not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError("draw must be True or False, and seed a whole number from 0")
        table = self._table(X, reset=True)
        levels = _named("categorical", self.categorical or (), list(table))
        wanted = table if self.columns is None else _named("columns", self.columns, list(table))
        self.results_: dict[str, Any] = {}
        self.fallbacks_: dict[str, Any] = {}
        for place, name in enumerate(wanted):
            values, missing = _values_and_missing(table[name])
            if values is None or not _can_be_imputed(values[~missing]):
                if missing.any():
                    _warn(f"Column {name!r} keeps its gaps: it holds no numbers or levels.")
                continue
            self.fallbacks_[name] = _typical(values[~missing], name in levels)
            if missing.any() or self.columns is not None:
                # Declaring a text column categorical keeps its yes and no from becoming 1 and 0.
                own = [*levels, name] if values.dtype == object else levels
                self._fit_column(table, name, own, self.seed + place)
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of X with its missing values imputed."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        completed = {}
        for name, fallback in self.fallbacks_.items():
            values, missing = _values_and_missing(table[name])
            if not missing.any():
                continue
            if name in self.results_:
                given = {other: column for other, column in table.items() if other != name}
                imputations = (
                    self.results_[name].impute(given, table[name], int(self.draw)).ravel()[missing]
                )
            else:
                imputations = np.full(missing.sum(), fallback)
            completed[name] = _completed(table[name], values, missing, imputations)
        return _assembled(X, table, completed)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = bool(self.draw)  # A draw depends on the row's position.
        return tags

    def _fit_column(self, table: dict[str, Any], name: str, levels: list[str], seed: int) -> None:
        given = {other: column for other, column in table.items() if other != name}
        try:
            self.results_[name] = estimate(
                given, {name: table[name]}, categorical=levels, seed=seed
            )
        except (InputError, EstimationError) as refusal:
            _warn(f"Column {name!r} is filled with {self.fallbacks_[name]!r} alone: {refusal}")

    def _table(self, X: Any, reset: bool) -> dict[str, Any]:
        """Split X into columns, by the names that `get_feature_names_out` gives them."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = [column for _, column in split_columns(X)]
        else:
            rules = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
            columns = list(validate_data(self, X, reset=reset, **rules).T)
        return dict(zip(self.get_feature_names_out(), columns, strict=True))


def _named(parameter: str, given: Any, names: list[str]) -> list[str]:
    items = [given] if isinstance(given, str | Integral) else list(given)
    for item in items:
        if not (item in names or (isinstance(item, Integral) and 0 <= int(item) < len(names))):
            raise InputError(f"{parameter}: {item!r} is no name or position of a column")
    return [item if isinstance(item, str) else names[item] for item in items]


def _values_and_missing(column: Any) -> tuple[Any, Mask]:
    """Read a column as the fits do. The values of dates are None, since they are not imputed."""
    with open_arrays({"column": column}, {}, Communicator(), ReadOptions()) as dataset:
        values = dataset.read(["column"], 0, dataset.n_rows)["column"]
        missing = values.codes < 0 if isinstance(values, Labels) else np.isnan(values)
        return None if dataset.kinds["column"] is Kind.DATE else as_array(values), missing


def _can_be_imputed(known: Any) -> bool:
    """Tell whether a column has values to learn from. Text that never repeats is an identifier."""
    return len(known) > 0 and (known.dtype != object or len(set(known)) < len(known))


def _typical(values: Any, are_levels: bool) -> Any:
    if are_levels or values.dtype == object:
        return Counter(values.tolist()).most_common(1)[0][0]
    return float(values.mean())


def _completed(column: Any, values: Any, missing: Mask, imputations: Any) -> Any:
    """Return the completed column. The levels that it had keep their type and spelling."""
    if not (values.dtype == object or imputations.dtype.kind in "OU"):
        whole = values.astype(np.float64)
    else:
        whole = np.array(column, dtype=object)
        originals = dict(zip(values[~missing], whole[~missing], strict=True))
        imputations = [originals.get(level, level) for level in imputations.tolist()]
    whole[missing] = imputations
    return whole


def _assembled(X: Any, table: dict[str, Any], completed: dict[str, Any]) -> Any:
    """Return an array if all columns are numbers, and otherwise a frame of the same kind as X."""
    columns = {name: np.asarray(column) for name, column in (table | completed).items()}
    if all(values.dtype.kind in "fiub" for values in columns.values()):
        return np.column_stack(list(columns.values())).astype(np.float64, copy=False)
    if not hasattr(X, "iloc"):
        lists = {name: values.tolist() for name, values in completed.items()}
        return type(X)(table | lists)
    frame = X.copy()
    for place, name in enumerate(table):
        if name in completed:
            frame.isetitem(place, completed[name])
    return frame


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
