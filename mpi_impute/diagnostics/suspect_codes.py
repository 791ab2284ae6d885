"""Noticing responses that are no real values: codes such as -999, placeholders and totals."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.encoding.inputs import Number
from mpi_impute.encoding.table import Table
from mpi_impute.errors import Notice
from mpi_impute.io.readers.value_labels import is_non_answer
from mpi_impute.phrases import flag

# These are the codes for "missing" that surveys and instruments commonly use: 7, 8, 9, 97, 98,
# 99 and so on; repeated digits; nines with a fraction; and the limits of the integer types.
_NINES = [10.0**digits - last for digits in range(1, 11) for last in (1, 2, 3)]
_REPEATED = [66, 77, 88, *(int(digit * n) for digit in "12345678" for n in range(3, 11))]
_FRACTIONS = [9.9, 9.99, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_TYPE_LIMITS = [255, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]
_MAGNITUDES = np.array([*_NINES, *_REPEATED, *_FRACTIONS, *_TYPE_LIMITS])
_CODES = np.concatenate([_MAGNITUDES, -_MAGNITUDES, -np.arange(1.0, 7)])
_HUGE = 0.99e20  # Anything larger is a fill value, such as 1e20 or -9.99e30.
_HEAP_SHARE = 0.002  # A value is common if it has more than this share of the responses.
_HEAP_RATIO = 10  # A heap is this many times as common as any of its neighbours.
_NEIGHBOURS = 10  # This many distinct values on each side count as neighbours.
# A common code lies apart if it is beyond the other values by `_WIDE_STEP` times the widest step
# among the last `_AT_END` of them.
_AT_END = 5
_WIDE_STEP = 3
_PRICE_SHARE = 0.2  # An ending such as .99 is a habit if this share of the other values has it.
_MIRROR_RATIO = 2
_MAX_NOTICES = 5  # More warnings of this kind would bury the others.
_PLACEHOLDER = re.compile(r"[?*_]+|-{2,}|-9+|9{3,}")
_FLAG_NAME = re.compile(r"delta|δ|observed|respond|missing", re.IGNORECASE)


def spike_notices(table: Table, pilot_y: Floats) -> list[Notice]:
    """Warn of suspect responses, judged on the pilot sample and the whole table's extremes."""
    observed = pilot_y[~np.isnan(pilot_y)]
    extremes = np.setdiff1d([table.response.low, table.response.high], observed)
    spikes = [
        Notice(
            "suspect_code",
            f"Column {table.roles.response!r} has a spike at {code}, which looks like a code for "
            "missing but was taken at face value; if it is one, give "
            f"{flag('missing', typed=code)}.",
        )
        for code in suspect_codes_as_typed(np.append(observed, extremes))
    ]
    return [*spikes, *_total_row_notices(table), *_unused_flag_notices(table)]


def _total_row_notices(table: Table) -> list[Notice]:
    """Warn if one response is the sum of all the others, as in a spreadsheet's last row."""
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


def _unused_flag_notices(table: Table) -> list[Notice]:
    """Warn if nothing is missing though a 0/1 column is named like a response indicator."""
    flags = [c.column for c in table.inputs if isinstance(c, Number) and (c.low, c.high) == (0, 1)]
    name = next(filter(_FLAG_NAME.search, flags), None)
    if name is None or table.n_observed < table.n_rows:
        return []
    message = (
        f"No value of {table.roles.response!r} is missing, so nothing was imputed; if column "
        f"{name!r} is 1 just where it was observed, name that in {flag('observed')}."
    )
    return [Notice("unused_flag", message)]


def suspect_codes_as_typed(values: Floats) -> list[str]:
    """Return the first few suspect codes, as --missing takes them."""
    return [_as_typed(code) for code in suspect_codes(values)[:_MAX_NOTICES]]


def suspect_levels(levels: Sequence[str]) -> list[str]:
    """Return the first few levels that read like no answer at all: "refused", "?", "-999"."""
    found = [level for level in levels if is_non_answer(level) or _PLACEHOLDER.fullmatch(level)]
    return found[:_MAX_NOTICES]


def suspect_codes(y: Floats) -> list[float]:
    """Return the common codes in `y` that lie apart from its other values, or form a heap."""
    values, counts = np.unique(y, return_counts=True)
    is_code = np.isin(values, np.append(_CODES, _CODES.astype(np.float32))) | (
        np.abs(values) > _HUGE
    )
    is_code &= ~_are_price_points(values, counts, is_code)
    if np.count_nonzero(~is_code) < 2:
        return []
    # The 7, 8 and 9 of a scale from 1 to 9 carry on from ordinary values, in steps of 1.
    stretch = np.cumsum(np.diff(values, prepend=-np.inf) != 1)
    on_scale = np.isin(stretch, stretch[~is_code])
    low, high = values[on_scale][[0, -1]]
    distance = np.maximum(low - values, values - high)
    is_apart = (distance > max((high - low) / 2, 1.0)) & (
        (counts > 1) | (distance > 3 * (high - low))
    )
    # Where the values are dense up to their very end, a shorter distance sets a common code apart.
    steps = np.diff(values[on_scale])
    outermost = np.where(values < low, steps[:_AT_END].max(), steps[-_AT_END:].max())
    is_apart |= (distance > _WIDE_STEP * outermost) & (counts > max(_AT_END, _HEAP_SHARE * len(y)))

    ordinary, ordinary_counts = values[~is_code], counts[~is_code]
    if ordinary[0] >= 0 and len(ordinary) > 10:  # sizes or counts, which cannot be negative
        is_apart |= (
            (values < 0) & (counts > 2) & (~on_scale | (low == -1) | _outnumber(values, counts))
        )

    def is_heap(place: int) -> bool:
        """People round, so a code must also stand out from the whole numbers near it."""
        commonest = 0
        for kind in slice(None), ordinary == np.rint(ordinary):
            near = int(ordinary[kind].searchsorted(values[place]))
            neighbours = ordinary_counts[kind][max(near - _NEIGHBOURS, 0) : near + _NEIGHBOURS]
            commonest = neighbours.max(initial=commonest)
        if not float(values[place]).is_integer() and low < values[place] < high:
            return False  # Prices heap at 9.99, and a code such as 99.9 lies beyond the values.
        return bool(counts[place] > max(_HEAP_RATIO * commonest, _HEAP_SHARE * len(y)))

    return [float(values[at]) for at in np.flatnonzero(is_code) if is_apart[at] or is_heap(int(at))]


def _are_price_points(values: Floats, counts: Ints, is_code: Mask) -> Mask:
    """Mark the likes of 9.99 where the other values often end in the same way, as 4.99 does."""
    cents = np.rint(values % 1 * 100)
    others = np.bincount(cents[~is_code].astype(np.intp), counts[~is_code], 101)
    is_usual = others[cents.astype(np.intp)] > _PRICE_SHARE * others.sum()
    return is_usual & (cents >= 90) & (values > 0)


def _outnumber(values: Floats, counts: Ints) -> bool:
    """Whether the negative values far outnumber their mirror images, as no tail would."""
    mirrored = counts[(values > 0) & (values <= -values[0])].sum()
    return bool(counts[values < 0].sum() > _MIRROR_RATIO * mirrored)


def _as_typed(code: float) -> str:
    """Write the code as it was typed, even if it has since been stored in single precision."""
    short = f"{code:.10g}" if code.is_integer() and abs(code) < _HUGE else f"{code:.6g}"
    with np.errstate(over="ignore"):
        return short if code in (float(short), float(np.float32(short))) else repr(code)
