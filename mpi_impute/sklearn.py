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
    """Fills the gaps of each column from all the other columns.

    A column that had no gap in `fit`, or too few values for a model, gets its mean or its
    commonest level. Dates, identifiers and empty columns keep their gaps.
    Numbers come back as an array, and a frame with text as a frame.

    Parameters
    ----------
    columns : the names or positions of the columns to model and fill. The others keep their gaps.
        By default, every column is filled.
    categorical : the names or positions of numeric columns whose values are levels.
    draw : whether to fill with one random draw, which keeps spreads and correlations, in place of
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
        """Fit a model for each column to fill. `y` is not used."""
        if self.draw not in (True, False) or not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError("draw must be True or False, and seed a whole number from 0")
        table = self._table(X, reset=True)
        levels = _named("categorical", self.categorical or (), list(table))
        wanted = table if self.columns is None else _named("columns", self.columns, list(table))
        self.results_: dict[str, Any] = {}
        self.fallbacks_: dict[str, Any] = {}
        for place, name in enumerate(wanted):
            values, gaps = _values_and_gaps(table[name])
            if values is None or not _can_be_filled(values[~gaps]):
                if gaps.any():
                    _warn(f"Column {name!r} keeps its gaps: it holds no numbers or levels.")
                continue
            self.fallbacks_[name] = _typical(values[~gaps], name in levels)
            if gaps.any() or self.columns is not None:
                own = [*levels, name] if values.dtype == object else levels  # yes and no stay text
                self._fit_column(table, name, own, self.seed + place)
        return self

    def transform(self, X: Any) -> Any:
        """A copy of X, with its gaps filled."""
        check_is_fitted(self)
        table, filled = self._table(X, reset=False), {}
        for name, fallback in self.fallbacks_.items():
            values, gaps = _values_and_gaps(table[name])
            if not gaps.any():
                continue
            if name in self.results_:
                given = {other: column for other, column in table.items() if other != name}
                fills = self.results_[name].impute(given, table[name], int(self.draw)).ravel()[gaps]
            else:
                fills = np.full(gaps.sum(), fallback)
            filled[name] = _with_fills(table[name], values, gaps, fills)
        return _assembled(X, table, filled)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.non_deterministic = bool(self.draw)  # a draw depends on the row's place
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
        """The columns, by the names that `get_feature_names_out` gives them."""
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


def _values_and_gaps(column: Any) -> tuple[Any, Mask]:
    """As the fits read them. Dates have no values, since they are not filled."""
    with open_arrays({"column": column}, {}, Communicator(), ReadOptions()) as dataset:
        values = dataset.read(["column"], 0, dataset.n_rows)["column"]
        gaps = values.codes < 0 if isinstance(values, Labels) else np.isnan(values)
        return None if dataset.kinds["column"] is Kind.DATE else as_array(values), gaps


def _can_be_filled(known: Any) -> bool:
    """Text that never repeats is an identifier."""
    return len(known) > 0 and (known.dtype != object or len(set(known)) < len(known))


def _typical(values: Any, are_levels: bool) -> Any:
    if are_levels or values.dtype == object:
        return Counter(values.tolist()).most_common(1)[0][0]
    return float(values.mean())


def _with_fills(column: Any, values: Any, gaps: Mask, fills: Any) -> Any:
    """The column as numbers or as objects. Levels that were there keep their type and spelling."""
    if not (values.dtype == object or fills.dtype.kind in "OU"):
        whole = values.astype(np.float64)
    else:
        whole = np.array(column, dtype=object)
        originals = dict(zip(values[~gaps], whole[~gaps], strict=True))
        fills = [originals.get(level, level) for level in fills.tolist()]
    whole[gaps] = fills
    return whole


def _assembled(X: Any, table: dict[str, Any], filled: dict[str, Any]) -> Any:
    """An array of numbers; or, so that text stays apart from them, a frame of the same kind."""
    columns = {name: np.asarray(column) for name, column in (table | filled).items()}
    if all(values.dtype.kind in "fiub" for values in columns.values()):
        return np.column_stack(list(columns.values())).astype(np.float64, copy=False)
    if not hasattr(X, "iloc"):
        lists = {name: values.tolist() for name, values in filled.items()}
        return type(X)(table | lists)
    frame = X.copy()
    for place, name in enumerate(table):
        if name in filled:
            frame.isetitem(place, filled[name])
    return frame


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
