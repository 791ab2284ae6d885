"""The atoms that each covariate brings to the dictionary.

The atoms that each covariate brings to the pool, placed by the pilot's own distribution.

Everything here is found by rank or in standard deviations, so units and origins do not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, box, level, ramp
from mpi_impute.basis.features import Direction, Features, Lookup, Phase
from mpi_impute.basis.fixed import dummy_levels, standardising
from mpi_impute.encoding.inputs import Category, Input, Number
from mpi_impute.nuisance.search.dictionary import (
    TAIL_ROWS,
    Axis,
    Codes,
    Dictionary,
    normal_score,
    step,
)

_FEW_VALUES = 8  # a covariate with no more than these gets a step between each two
_MAX_CODES = 400
_POINT_MASS = 0.02
_MAX_DUMMIES = 800
_OBSERVED_PER_DUMMY = 4
_COMMON_LEVEL = 0.01
_MAX_COMMON_LEVELS = 64
# A cycle's name, its length in days, and the length in the units that its terms are worded in.
_CALENDAR = (
    ("hour of the day", 1.0, 24.0),
    ("days from Monday", 7.0, 7.0),
    ("day of the year", 365.2425, 365.2425),
)
_MONDAY = 4 - 1e-6  # in days since 1970, and a hair early so that no midnight rounds to before it
_MIN_DATED_CYCLES = 1.5


def build_dictionary(inputs: Sequence[Input], pilot_x: Floats) -> Dictionary:
    features = standardising(inputs, pilot_x)
    dictionary = Dictionary(features, features.values(pilot_x))
    categories = {j: c for j, c in enumerate(inputs) if isinstance(c, Category)}
    numbers = [j for j in range(len(inputs)) if j not in categories]
    contrasts = near_copies(numbers, dictionary.values, features)
    for j in numbers:
        feature = dictionary.derive(contrasts[j]) if j in contrasts else j
        dictionary.linear.append(Atom(feature))
        add_number(dictionary, feature)
        if isinstance(date := inputs[j], Number) and date.is_date and feature == j:
            for phase in _calendar(date, j, features):
                add_number(dictionary, dictionary.derive(phase))
    dictionary.categories = categories
    _add_categories(dictionary, categories)
    return dictionary


def add_number(dictionary: Dictionary, feature: int) -> None:
    order = np.argsort(dictionary.values[feature], kind="stable")
    values = dictionary.values[feature][order]
    starts = np.flatnonzero(np.diff(values, prepend=-inf))
    distinct, counts = values[starts], np.diff(starts, append=len(values))
    if len(distinct) == 1:
        return
    value = dictionary.bounded(feature)
    if len(distinct) <= _FEW_VALUES:
        steps = [step(feature, *distinct[k : k + 2]) for k in range(len(distinct) - 1)]
        dictionary.interaction_atoms += [value, *steps] if len(steps) > 1 else steps
        dictionary.main_effects.append(value)
        return

    def point(k: int) -> Atom:
        margin = min(1e-7, np.diff(distinct[max(k - 1, 0) : k + 2]).min() / 3)
        return box(feature, distinct[k] - margin, distinct[k] + margin)

    if len(distinct) <= min(_MAX_CODES, len(values) // TAIL_ROWS):
        places = distinct.searchsorted(dictionary.values[feature])
        dictionary.codes.append(Codes(places, [point(k) for k in range(len(distinct))]))
    for k in np.flatnonzero(counts > max(_POINT_MASS * len(values), TAIL_ROWS)).tolist():
        # Among values that are all common, as in a count, none is a mass apart.
        if counts[k] > 3 * min(counts[max(k - 1, 0) : k + 2]) or k == 0:
            dictionary.interaction_atoms.append(point(k))

    score = normal_score(feature, values)
    scores = np.interp(values, score.knots, score.heights)
    if np.corrcoef(values, scores)[0, 1] > 0.997:  # normal already
        dictionary.interaction_atoms.append(value)
        dictionary.main_effects.append(value)
        dictionary.add_axis(Axis(feature, order, values, feature, values, frozenset([feature])))
        return
    scored = dictionary.bounded(dictionary.derive(score))
    squares = values * values
    tame = abs(squares @ values) < 0.6 * len(values) and squares @ squares < 4 * len(values)
    # In a direction, the few wildest values would be errors that no sample could show.
    trimmed = ramp(feature, *values[[len(values) // 200, -1 - len(values) // 200]])
    smooth, other = (value, scored) if tame else (scored, trimmed)
    dictionary.interaction_atoms += [value, scored] if tame else [value, scored, trimmed]
    dictionary.main_effects.append(smooth)
    dictionary.other_scales.append(other)
    family = frozenset([feature, scored.feature])
    dictionary.add_axis(
        Axis(feature, order, values, smooth.feature, values if tame else scores, family)
    )


def _add_categories(dictionary: Dictionary, categories: dict[int, Category]) -> None:
    """A dummy for each level with enough observed rows; the rest are pooled."""
    levels = [(j, code) for j, category in categories.items() for code in dummy_levels(category)]
    levels.sort(key=lambda pair: -categories[pair[0]].rows[pair[1]])
    own = [(j, k) for j, k in levels if categories[j].observed[k] >= _OBSERVED_PER_DUMMY]
    own = own[:_MAX_DUMMIES]
    dictionary.linear += [level(j, code) for j, code in sorted(own)]
    common = [
        (j, k) for j, k in own if categories[j].rows[k] >= _COMMON_LEVEL * categories[j].rows.sum()
    ]
    dictionary.main_effects += [level(j, code) for j, code in sorted(common[:_MAX_COMMON_LEVELS])]
    dictionary.interaction_atoms += [
        level(j, code) for j, code in sorted(common[:_MAX_COMMON_LEVELS])
    ]

    for j, category in categories.items():
        reference = int(np.argmax(category.observed))
        crossed = [reference, *(k for owner, k in common[:_MAX_COMMON_LEVELS] if owner == j)]
        if category.rows[crossed].sum() < 0.95 * category.rows.sum():
            dictionary.many_levels[j] = category
        if len(category.labels) > 2:
            dictionary.interaction_atoms.append(level(j, reference))
        rare = np.ones(len(category.labels), bool)
        rare[[reference, *(code for owner, code in own if owner == j)]] = False
        if rare.any():
            dictionary.pooled.add(j)
            # With the inverse of each rare level's observed share in the basis, the weights
            # can balance every one of them at the cost of a single term.
            inverse_share = rare * category.rows / np.maximum(category.observed, 1)
            for table, name in (
                (rare.astype(np.float64), f"[{category.name} is rare]"),
                (inverse_share, f"rows per observed row of a rare {category.name}"),
            ):
                dictionary.linear.append(Atom(dictionary.derive(Lookup(j, table, name))))


def _calendar(date: Number, feature: int, features: Features) -> list[Phase]:
    """The days, weeks and years that a column of dates runs through more than once."""
    centre, scale = features.centre[feature], features.scale[feature]
    return [
        Phase(
            feature, ((_MONDAY if days <= 7 else 0.0) - centre) / scale, days / scale, name, length
        )
        for name, days, length in _CALENDAR
        if date.high - date.low >= _MIN_DATED_CYCLES * days
    ]


_NEAR_COPY = 1e-4  # of 1 − r²
_ROUNDING = 1e3 * np.finfo(float).eps


def near_copies(numbers: list[int], values: Floats, features: Features) -> dict[int, Direction]:
    """For each such column, what it adds to the earlier one, scaled up to a spread of 1.

    A Gram matrix would lose that to rounding. `values` are the standardised inputs on the pilot.
    """
    points = values[numbers]
    correlations = np.tril(points @ points.T / values.shape[1], -1)
    offsets = 1 + np.abs(features.centre / features.scale)
    found: dict[int, Direction] = {}
    for k, row in zip(numbers, correlations, strict=True):
        if not len(alike := np.flatnonzero(1 - row**2 < _NEAR_COPY)):
            continue
        j = numbers[alike[0]]
        slope = values[k] @ values[j] / (values[j] @ values[j])
        if (spread := np.std(values[k] - slope * values[j])) > _ROUNDING * offsets[[j, k]].max():
            found[k] = Direction((Atom(j), Atom(k)), np.array([-slope, 1.0]) / spread, 0.0)
    return found
