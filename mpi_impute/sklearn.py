"""A scikit-learn transformer. It needs the extra `sklearn`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'mpi_impute.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]"'
    ) from error

from mpi_impute.api import estimate
from mpi_impute.arrays import Mask
from mpi_impute.errors import EstimationError, InputError
from mpi_impute.imputation.frame_columns import FrameColumn, LinearImputer, nulls, numbers
from mpi_impute.io.columns import Kind
from mpi_impute.io.readers.memory import split_columns

__all__ = ["Imputer"]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Imputes the missing values of each column from all the other columns.

    Only a null or NaN is missing, and no other value is changed. A frame of plain numbers comes
    back as an array. Any other frame, and every frame under `set_output`, comes back as a frame
    with the same types. Without `draw`, a row's imputations depend on that row alone.

    A column that was complete in `fit`, or had too few values for a model, gets a linear prediction
    from the others. Dates, identifiers and empty columns keep their missing values.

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
        given = () if self.categorical is None else self.categorical
        levels = _named("categorical", given, list(table))
        wanted = table if self.columns is None else _named("columns", self.columns, list(table))
        self.columns_: dict[str, FrameColumn] = {
            name: FrameColumn.of(name, table[name], name in levels) for name in table
        }
        usable = [own for name, own in self.columns_.items() if _can_be_imputed(own, table[name])]
        self.linear_: LinearImputer | None = LinearImputer.fit(usable, table) if usable else None
        self.results_: dict[str, Any] = {}
        self.imputed_: list[str] = []
        encoded = self._for_models(table)
        for place, name in enumerate(wanted):
            has_missing = nulls(table[name]).any()
            if _can_be_imputed(self.columns_[name], table[name]):
                self.imputed_.append(name)
                if has_missing or self.columns is not None:
                    self._fit_column(encoded, name, self.seed + place)
            elif has_missing:
                _warn(f"Column {name!r} keeps its missing values: it holds no numbers or levels.")
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of X with its missing values imputed."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        encoded = self._for_models(table)
        completed = {}
        for name in self.imputed_:
            if (missing := nulls(table[name])).any():
                values = self._imputations(name, table, encoded, missing)
                completed[name] = self.columns_[name].completed(table[name], missing, values)
        if not self._gives_frame(X):
            array = np.column_stack([numbers(column) for column in (table | completed).values()])
            is_single = all(own.dtype == np.float32 for own in self.columns_.values())
            return array.astype(np.float32) if is_single else array
        if not hasattr(X, "iloc"):
            return X.with_columns(*completed.values())
        frame = X.copy()
        for place, name in enumerate(table):
            if name in completed:
                frame.isetitem(place, completed[name])
        return frame

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = bool(self.draw)  # A draw depends on the row's position.
        return tags

    def _for_models(self, table: dict[str, Any]) -> dict[str, Any]:
        readable = (own for own in self.columns_.values() if own.kind is not None)
        return {own.name: own.for_model(table[own.name]) for own in readable}

    def _fit_column(self, encoded: dict[str, Any], name: str, seed: int) -> None:
        others = {other: column for other, column in encoded.items() if other != name}
        # A column of text that is declared categorical keeps its yes and no as levels.
        levels = [name] if self.columns_[name].kind is Kind.TEXT else []
        try:
            self.results_[name] = estimate(
                others, {name: encoded[name]}, categorical=levels, seed=seed
            )
        except (InputError, EstimationError) as refusal:
            _warn(f"Column {name!r} gets only a linear prediction: {refusal}")

    def _imputations(
        self, name: str, table: dict[str, Any], encoded: dict[str, Any], missing: Mask
    ) -> list[Any]:
        own, result = self.columns_[name], self.results_.get(name)
        if result is None:
            if self.draw:
                _warn(f"Column {name!r} has no model to draw from; name it in columns= to fit one.")
            assert self.linear_ is not None
            return self.linear_.predict(name, table, missing)
        others = {other: column for other, column in encoded.items() if other != name}
        if self.draw:
            values = result.impute(others, encoded[name], 1).ravel()[missing]
        else:
            # Unlike `impute`, this uses no random number for the other columns' missing values.
            values = result.predict(others or np.empty((len(missing), 1)))[missing]
            if own.kind is Kind.TEXT:
                levels = np.array([share.level for share in result.shares], dtype=object)
                values = levels[values.argmax(axis=1)]
        return [*map(own.value_of, values)] if own.kind is Kind.TEXT else values.tolist()

    def _gives_frame(self, X: Any) -> bool:
        """Whether the output is a frame. That depends on the fit, and never on a batch's values."""
        own_setting = getattr(self, "_sklearn_output_config", {}).get("transform")
        is_asked_for = (own_setting or get_config()["transform_output"]) != "default"
        is_numeric = all(own.is_numeric for own in self.columns_.values())
        return hasattr(X, "columns") and (is_asked_for or not is_numeric)

    def _table(self, X: Any, reset: bool) -> dict[str, Any]:
        """Split X into columns, by the names that `get_feature_names_out` gives them."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = [column for _, column in split_columns(X)]
        else:
            rules = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
            columns = list(validate_data(self, X, reset=reset, **rules).T)
        return dict(zip(self.get_feature_names_out(), columns, strict=True))


def _named(parameter: str, given: Any, names: list[str]) -> list[str]:
    items = [given] if isinstance(given, str | Integral) else list(given)
    for item in items:
        if not (item in names or (isinstance(item, Integral) and 0 <= int(item) < len(names))):
            raise InputError(f"{parameter}: {item!r} is no name or position of a column")
    return [str(item) if isinstance(item, str) else names[item] for item in items]


def _can_be_imputed(own: FrameColumn, column: Any) -> bool:
    """Tell whether a column has values to learn from. Text that never repeats is an identifier."""
    n_known = int(np.count_nonzero(~nulls(column)))
    if own.kind is Kind.TEXT and not own.is_numeric:
        return len(own.levels) < n_known
    return own.is_numeric and n_known > 0


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
