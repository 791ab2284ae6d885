"""Noticing a code for missing, such as -999, among the responses."""

from __future__ import annotations

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.table import Table
from mpi_impute.errors import Notice

_NINES = [10.0**digits - last for digits in range(2, 11) for last in (1, 2, 3)]
_FRACTIONS = [9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_CODES = np.array([*_NINES, *_FRACTIONS, 9, 8, 7, 77, 88, 777, 888, 7777, 8888])
_CODES = np.concatenate([_CODES, -_CODES, [-1.0, -2.0, -3.0]])
_HUGE = 1e29


def spike_notices(table: Table, pilot_y: Floats) -> list[Notice]:
    """Judged on the pilot and on the whole table's extremes."""
    extremes = {table.response.low, table.response.high}
    seen = pilot_y[~np.isnan(pilot_y)]
    values, counts = np.unique(
        np.append(seen, list(extremes - set(seen[np.isin(seen, list(extremes))]))),
        return_counts=True,
    )
    coded = np.isin(values, np.append(_CODES, _CODES.astype(np.float32))) | (np.abs(values) > _HUGE)
    if coded.all():
        return []
    ordinary, ordinary_counts = values[~coded], counts[~coded]
    width = ordinary[-1] - ordinary[0]
    notices = []
    for value, count in zip(values[coded].tolist(), counts[coded].tolist(), strict=True):
        place = int(ordinary.searchsorted(value))
        gap = max(ordinary[0] - value, value - ordinary[-1])
        step = np.abs(values[values != value] - value).min()
        is_apart = (
            gap > max(width / 2, 1.0) and (count > 1 or gap > 3 * width) and len(ordinary) > 1
        )
        is_lone_negative = (
            value < 0 <= ordinary[0] and count > 2 and len(ordinary) > 10 and step >= 1
        )
        neighbours = ordinary_counts[max(place - 10, 0) : place + 10]
        is_spike = count > max(10 * neighbours.max(), 0.002 * len(seen))
        if is_apart or is_lone_negative or is_spike:
            code = f"{value:.10g}" if abs(value) < _HUGE else repr(value)
            message = (
                f"Column {table.roles.response!r} has a spike at {code}, which looks like a code "
                f"for missing but was taken at face value; if it is one, pass --missing {code}."
            )
            notices.append(Notice("suspect_code", message))
    return notices
