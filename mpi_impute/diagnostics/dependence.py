"""Warnings of dependence between rows that the estimate does not allow for."""

from __future__ import annotations

from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.encoding.identifiers import names_a_time, names_a_unit
from mpi_impute.encoding.inputs import Category, Number
from mpi_impute.encoding.samples import Samples
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.io.columns import Kind
from mpi_impute.phrases import flag
from mpi_impute.table.chunks import RawChunk
from mpi_impute.table.dependence import mean_copies

_HEAD_ROWS = 49_000  # A unit's rows usually lie together, so the first rows show them best.
_MAX_CANDIDATES = 4
_MIN_UNITS = 20  # A column with fewer values is an ordinary covariate.
# So is one with more rows for each value than this, or than the second if it is named like an id.
_MAX_UNIT_ROWS, _MAX_NAMED_UNIT_ROWS = 50, 200
_MAX_RUNS_PER_UNIT = 1.1  # A column that is not named like an id must keep its units together.
_MIN_Z_SCORE = 4.0
_MIN_EXCESS_VARIANCE = 0.2  # Below this, the standard error is short by under a tenth.
# If neighbouring values have means that correlate more, the column is a quantity and no label.
_MAX_TREND = 0.4
# Without dropout, at least half of the partly observed clusters are observed again after a miss.
_MAX_RETURNING_SHARE = 0.15


def dependence_notices(table: Table, samples: Samples) -> list[Notice]:
    """Look for copied rows, an id that repeats, and dropout. Every rank must call it."""
    roles = table.roles
    if roles.cluster is not None:
        if table.n_observed == table.n_rows or roles.has_target:
            return []
        return table.comm.on_root(_dropout, table, table.head(roles.special, _HEAD_ROWS))
    if samples.repeats.in_response and (copies := table.comm.on_root(_copies, samples)):
        return copies
    names = [name for name in roles.covariates if _may_be_id(table, name)]
    names = sorted(names, key=lambda name: not names_a_unit(name))[:_MAX_CANDIDATES]
    if not names:
        return []
    head = table.head([*roles.special, *names], _HEAD_ROWS)
    return table.comm.on_root(_repeated_id, table, head, names)


def _dropout(table: Table, head: RawChunk) -> list[Notice]:
    """Warn if, in the order of the rows, a cluster's missing responses come last."""
    roles = table.roles
    assert roles.cluster is not None
    missing = np.isnan(head.response(roles.response, roles.observed))
    if np.count_nonzero(np.diff(missing)) < _MIN_UNITS:  # The table is sorted by missingness.
        return []
    units = np.unique(head.cluster_keys(roles.cluster), return_inverse=True)[1]
    order = np.argsort(units, kind="stable")
    units, missing = units[order], missing[order]
    returns = missing[:-1] & ~missing[1:] & (units[:-1] == units[1:])
    n_missing = np.bincount(units, missing)
    is_mixed = (n_missing > 0) & (n_missing < np.bincount(units))
    n_mixed, n_returning = np.count_nonzero(is_mixed), len(np.unique(units[1:][returns]))
    if n_mixed < _MIN_UNITS or n_returning > _MAX_RETURNING_SHARE * n_mixed:
        return []
    message = (
        f"Within a cluster, once {roles.response!r} is missing it stays missing, as when people "
        "drop out. Their earlier responses are not used, so the estimate is biased if those bear "
        "on who leaves. Give each visit a column of its own, and estimate the last from the others."
    )
    return [Notice("dropout", message)]


def _copies(samples: Samples) -> list[Notice]:
    # A row's copy is in the pilot only at the sampling rate.
    rate = len(samples.pilot) / samples.table.n_rows
    n_copies = mean_copies(samples.pilot) / rate
    if n_copies < _MIN_EXCESS_VARIANCE:
        return []
    message = (
        f"Many rows are exact copies of others: on average, a row has about {n_copies:,.1f}. The "
        "standard error counts every copy as a case of its own; if they are not, remove them or "
        f"give {flag('cluster')}."
    )
    return [Notice("repeated_rows", message)]


def _may_be_id(table: Table, name: str) -> bool:
    """Tell from its name and its range alone, so that most tables need no further reading."""
    if name in table.roles.declared or table.dataset.kinds[name] not in (Kind.NUMBER, Kind.TEXT):
        return False
    if names_a_time(name):
        return False
    if names_a_unit(name):
        return True
    own = next((covariate for covariate in table.inputs if covariate.column == name), None)
    n_values = 0.0
    if isinstance(own, Category):
        n_values = len(own.codes)
    elif isinstance(own, Number) and own.low in (0, 1) and own.high.is_integer():
        n_values = own.high - own.low + 1
    return max(table.n_rows / _MAX_UNIT_ROWS, _MIN_UNITS) <= n_values <= table.n_rows / 2


def _repeated_id(table: Table, head: RawChunk, names: list[str]) -> list[Notice]:
    for name in names:
        rows = head.take(np.flatnonzero(~head.is_missing(name)))
        y = rows.response(table.roles.response, table.roles.observed)
        units = np.unique(rows.cluster_keys(name), return_inverse=True)[1]
        n_units, is_named = int(units.max(initial=-1)) + 1, names_a_unit(name)
        is_contiguous = np.count_nonzero(np.diff(units)) < _MAX_RUNS_PER_UNIT * n_units
        max_rows = _MAX_NAMED_UNIT_ROWS if is_named else _MAX_UNIT_ROWS
        if n_units < max(_MIN_UNITS, len(units) / max_rows):
            continue
        if (is_named or is_contiguous) and (correlation := _correlation_within(units, y, is_named)):
            message = (
                f"Column {name!r} looks like an id that repeats, and rows that share it have "
                f"similar responses (intraclass correlation {correlation:.2f}). The standard error "
                "takes rows for independent, so it is too small if these units were sampled; "
                f"then give {flag('cluster', name)}."
            )
            return [Notice("repeated_id", message)]
    return []


def _correlation_within(units: Ints, y: Floats, is_named: bool) -> float:
    """Return the intraclass correlation of y if it is clear and matters, and otherwise 0."""
    observed = ~np.isnan(y)
    units, y = units[observed], y[observed]
    if not len(y) or not np.ptp(y):
        return 0.0
    z = (y - y.mean()) / y.std()
    counts, totals = np.bincount(units), np.bincount(units, z)
    n_pairs = float(counts @ (counts - 1.0))
    correlation = float(totals @ totals - len(z)) / max(n_pairs, 1.0)
    is_clear = correlation * sqrt(n_pairs / 2) > _MIN_Z_SCORE
    matters = correlation * max(n_pairs / len(z), 1.0) > _MIN_EXCESS_VARIANCE
    has_trend = totals[1:] @ totals[:-1] > _MAX_TREND * correlation * n_pairs
    return min(correlation, 1.0) if is_clear and matters and (is_named or not has_trend) else 0.0
