"""The result, and what can be done with it."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass
from math import isfinite
from typing import TYPE_CHECKING, Any

from mpi_impute.results.completing import Completer, Completing
from mpi_impute.results.listing import with_mean
from mpi_impute.results.notebook import as_html
from mpi_impute.results.records import Answer
from mpi_impute.results.summary import summarise

if TYPE_CHECKING:
    import pandas

_LABELS = "response", "estimand", "group", "reference", "term"
_NUMBERS = "estimate", "std_error", "ci_low", "ci_high"
_OF_CONTRASTS = "p_value", "tipping_point"


@dataclass(frozen=True, slots=True, kw_only=True, repr=False)
class Result(Answer, Completing):
    """The estimates, and how they were reached. Its attributes are the keys of the JSON.

    >>> import mpi_impute
    >>> result = mpi_impute.estimate(None, [2.0, 4.0, 6.0, 8.0], by=["a", "a", "b", "b"])
    >>> result.estimate, result.groups[1].estimate
    (5.0, 7.0)
    >>> print(result)
    Mean of y
      estimate            5.00
      standard error      1.29
    ...
    """

    _model: Completer | None = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for strict JSON.

        >>> import mpi_impute
        >>> mpi_impute.estimate(None, [2.0, 4.0, 6.0, 8.0]).to_dict()["n_observed"]
        4
        """
        plain: dict[str, Any] = _plain(self)
        return plain

    def to_frame(self) -> pandas.DataFrame:
        """Every estimate as a row of one pandas table.

        `term` is a share's level, a quantile's share, a term of the regression, or an arm.

        >>> import mpi_impute
        >>> y, by = [2.0, 4.0, 6.0, 8.0], ["a", "a", "b", "b"]
        >>> frame = mpi_impute.estimate(None, y, by=by, differences=True).to_frame()
        >>> frame[["estimand", "group", "reference", "estimate"]].fillna("")
             estimand group reference  estimate
        0        mean                       5.0
        1        mean     a                 3.0
        2        mean     b                 7.0
        3  difference     b         a       4.0
        """
        import pandas

        rows = [
            (
                *(answer.response, listing.estimand, line.group, line.reference, line.term),
                *(line.entry.estimate, line.entry.std_error, *(line.entry.ci or (None, None))),
                *(getattr(line.entry, key, None) for key in _OF_CONTRASTS),
            )
            for answer in self.responses or [self]
            for listing in with_mean(answer)
            for line in listing.lines
        ]
        frame = pandas.DataFrame(rows, columns=[*_LABELS, *_NUMBERS, *_OF_CONTRASTS])
        return frame.astype(dict.fromkeys([*_NUMBERS, *_OF_CONTRASTS], float))

    def __repr__(self) -> str:
        return summarise(self, with_warnings=True)

    def _repr_html_(self) -> str:
        return as_html(self)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        names = (field.name for field in fields(value) if not field.name.startswith("_"))
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if isfinite(value) else None
    return value
