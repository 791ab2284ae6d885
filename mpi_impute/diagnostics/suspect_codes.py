"""Noticing responses that are no real values: codes such as -999, placeholders and totals."""

from __future__ import annotations

import re

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.encoding.inputs import Number
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.phrases import flag

_NINES = [10.0**digits - last for digits in range(1, 11) for last in (1, 2, 3)]
_REPEATED = [66, 77, 88, *(int(digit * n) for digit in "12345678" for n in range(3, 11))]
_FRACTIONS = [9.9, 9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_TYPE_LIMITS = [255, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]
_SIZES = np.array([*_NINES, *_REPEATED, *_FRACTIONS, *_TYPE_LIMITS])
_CODES = np.concatenate([_SIZES, -_SIZES, [-1.0, -2.0, -3.0]])
_HUGE = 0.99e20  # 1e20, -9.99e30 and the like
_HEAP_SHARE = 0.002
_AT_END, _WIDE_GAP = 5, 3  # values, and times the widest step between them
_MAX_NOTICES = 5
_FLAG_NAME = re.compile(r"delta|δ|observed|respond|missing", re.IGNORECASE)


def spike_notices(table: Table, pilot_y: Floats) -> list[Notice]:
    """Judged on the pilot and on the whole table's extremes."""
    seen = pilot_y[~np.isnan(pilot_y)]
    unseen = np.setdiff1d([table.response.low, table.response.high], seen)
    spikes = [
        Notice(
            "suspect_code",
            f"Column {table.roles.response!r} has a spike at {code}, which looks like a code for "
            "missing but was taken at face value; if it is one, give "
            f"{flag('missing', typed=code)}.",
        )
        for code in map(_spelled, suspect_codes(np.append(seen, unseen))[:_MAX_NOTICES])
    ]
    return [*spikes, *_total_row(table), *_unused_flag(table)]


def _total_row(table: Table) -> list[Notice]:
    y = table.response
    extreme = max(y.low, y.high, key=abs)
    is_sum = abs(y.total - 2 * extreme) < 1e-6 * abs(extreme)
    # Of a few rows, or of 0s and 1s, one may equal the sum of the rest by chance.
    if not is_sum or y.present <= 10 or (y.whole and abs(extreme) < y.present):
        return []
    message = (
        f"In column {table.roles.response!r}, the value {extreme:.10g} is the sum of all the "
        "others; if its row holds totals, remove it."
    )
    return [Notice("total_row", message)]


def _unused_flag(table: Table) -> list[Notice]:
    flags = [c.column for c in table.inputs if isinstance(c, Number) and (c.low, c.high) == (0, 1)]
    name = next(filter(_FLAG_NAME.search, flags), None)
    if name is None or table.n_observed < table.n_rows:
        return []
    message = (
        f"No value of {table.roles.response!r} is missing, so nothing was imputed; if column "
        f"{name!r} is 1 just where it was observed, name that in {flag('observed')}."
    )
    return [Notice("unused_flag", message)]


def suspect_codes(y: Floats) -> list[float]:
    """The usual codes that lie apart from the other values, or are far commoner than those near."""
    values, counts = np.unique(y, return_counts=True)
    coded = np.isin(values, np.append(_CODES, _CODES.astype(np.float32))) | (np.abs(values) > _HUGE)
    if np.count_nonzero(~coded) < 2:
        return []
    # The 7, 8 and 9 of a scale from 1 to 9 carry on from ordinary values, in steps of 1.
    runs = np.cumsum(np.diff(values, prepend=-np.inf) != 1)
    on_scale = np.isin(runs, runs[~coded])
    low, high = values[on_scale][[0, -1]]
    gaps = np.maximum(low - values, values - high)
    is_apart = (gaps > max((high - low) / 2, 1.0)) & ((counts > 1) | (gaps > 3 * (high - low)))
    # Where the values are dense up to their very end, a much shorter gap sets a common code apart.
    steps = np.diff(values[on_scale])
    outermost = np.where(values < low, steps[:_AT_END].max(), steps[-_AT_END:].max())
    is_apart |= (gaps > _WIDE_GAP * outermost) & (counts > max(_AT_END, _HEAP_SHARE * len(y)))

    ordinary, ordinary_counts = values[~coded], counts[~coded]
    if ordinary[0] >= 0 and len(ordinary) > 10:  # sizes or counts, which cannot be negative
        is_apart |= (values < 0) & (counts > 2) & (~on_scale | (low == -1))

    def is_heap(place: int) -> bool:
        """People round, so a code must also stand out from the whole numbers near it."""
        commonest = 0
        for kind in slice(None), ordinary == np.rint(ordinary):
            near = int(ordinary[kind].searchsorted(values[place]))
            neighbours = ordinary_counts[kind][max(near - 10, 0) : near + 10]
            commonest = neighbours.max(initial=commonest)
        return bool(counts[place] > max(10 * commonest, _HEAP_SHARE * len(y)))

    return [float(values[at]) for at in np.flatnonzero(coded) if is_apart[at] or is_heap(int(at))]


def _spelled(code: float) -> str:
    """As it was typed, even if it has been stored in single precision since."""
    short = f"{code:.10g}" if code.is_integer() and abs(code) < _HUGE else f"{code:.6g}"
    with np.errstate(over="ignore"):
        return short if code in (float(short), float(np.float32(short))) else repr(code)
