"""The atoms that each covariate brings to the dictionary, before any response is looked at.

They are placed by rank or in standard deviations on the pilot, so units and origins do not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.atoms import Atom, box, level, ramp
from mpi_impute.basis.features import Direction, Features, Lookup, Phase
from mpi_impute.basis.fixed import dummy_levels, standardising
from mpi_impute.encoding.inputs import (
    Category,
    Clusters,
    DesignInput,
    Input,
    Number,
    SamplingWeight,
)
from mpi_impute.nuisance.random_effects import response_rate_terms
from mpi_impute.nuisance.search.dictionary import (
    MIN_ATOM_ROWS,
    Axis,
    Codes,
    Dictionary,
    normal_score,
    step,
)


@dataclass(frozen=True, slots=True)
class MainEffectParameters:
    """How a covariate's distribution decides its atoms."""

    # A number with no more distinct values than this gets a step between each two, and no hinges.
    max_discrete_values: int = 8
    # One with up to this many may be a set of labels, so each of its values may get an indicator.
    max_codes: int = 400
    # A value is a point mass if it holds this fraction of the rows, and is either the lowest or
    # `point_mass_ratio` times as common as a neighbour. The ratio rules out the values of a count.
    point_mass_fraction: float = 0.02
    point_mass_ratio: int = 3
    # A number that correlates this well with its normal score gains nothing from having one.
    normal_correlation: float = 0.997
    # Beyond this skewness or kurtosis (3 if normal), a few rows would dominate a hinge on the
    # number, so its hinges lie on its normal score.
    max_skewness: float = 0.6
    max_kurtosis: float = 4.0
    # Such a number is winsorised by one row in this many at each end before it enters a direction,
    # where its extreme values would cause errors that no sample could show.
    winsorised_one_in: int = 200
    # Two numbers are near copies if 1 − r² is below this.
    near_copy: float = 1e-4
    # A date must span this many days, weeks or years for that cycle to differ from a trend.
    min_calendar_cycles: float = 1.5

    # A level gets its own dummy if it has this many observed rows, up to a total that keeps the
    # Gram matrix cheap. The other levels are pooled.
    min_dummy_rows: int = 4
    max_dummies: int = 800
    # Levels with this fraction of the rows enter products, up to a total that keeps screening
    # cheap. If those of a category hold under `min_coverage` of its rows, it has "many levels".
    common_level_fraction: float = 0.01
    max_common_levels: int = 64
    min_coverage: float = 0.95


MAIN_EFFECTS = MainEffectParameters()

# Dates are days since 1970, whose first Monday was day 4. Days and weeks start a moment before
# that, so that no midnight is rounded into the cycle before.
_MONDAY = 4 - 1e-6
# Each cycle's name, its start and length in days, and its length in the units of its name.
_CALENDAR = (
    ("hour of the day", _MONDAY, 1.0, 24.0),
    ("days from Monday", _MONDAY, 7.0, 7.0),
    ("day of the year", 0.0, 365.2425, 365.2425),
)
_ROUNDING = 1e3 * np.finfo(float).eps  # A relative difference below this may be rounding error.


def build_dictionary(inputs: Sequence[Input], pilot_x: Floats) -> Dictionary:
    features = standardising(inputs, pilot_x)
    dictionary = Dictionary(features, features.values(pilot_x))
    dictionary.categories = {j: c for j, c in enumerate(inputs) if isinstance(c, Category)}
    numbers = [j for j, c in enumerate(inputs) if not isinstance(c, Category | DesignInput)]
    contrasts = _near_copy_contrasts(numbers, dictionary.values, features)
    for j in numbers:
        feature = dictionary.derive(contrasts[j]) if j in contrasts else j
        dictionary.linear.append(Atom(feature))
        add_number(dictionary, feature)
        column = inputs[j]
        if isinstance(column, Number) and column.is_date and j not in contrasts:
            for phase in _calendar_phases(column, j, features):
                add_number(dictionary, dictionary.derive(phase))
    _add_categories(dictionary)

    # The design's terms come last, so that they are the ones dropped if they repeat a covariate.
    for j, column in enumerate(inputs):
        if isinstance(column, SamplingWeight):
            dictionary.linear.append(Atom(j))
            add_number(dictionary, j)
        elif isinstance(column, Clusters):
            _add_response_rate(dictionary, j, column, np.ones(len(column.keys), bool))
    return dictionary


def _add_response_rate(
    dictionary: Dictionary, source: int, units: Category | Clusters, chosen: Mask
) -> None:
    """Add the shrunk response rate of the chosen levels or clusters, if their rates differ."""
    for name, table in response_rate_terms(units.rows * chosen, units.observed * chosen).items():
        # The last entry is for a cluster that the fit has not seen.
        feature = Lookup(source, np.append(table, 0.0), f"shrunk {name} of the {units.name}")
        dictionary.linear.append(Atom(dictionary.derive(feature)))


def add_number(dictionary: Dictionary, feature: int) -> None:
    """Add the atoms of a numeric feature, and an axis if it has many values."""
    order = np.argsort(dictionary.values[feature], kind="stable")
    values = dictionary.values[feature][order]
    starts = np.flatnonzero(np.diff(values, prepend=-inf))
    distinct = values[starts]
    if len(distinct) > MAIN_EFFECTS.max_discrete_values:
        _add_single_values(dictionary, feature, distinct, np.diff(starts, append=len(values)))
        _add_continuous(dictionary, feature, order, values)
    elif len(distinct) > 1:
        value = dictionary.clipped(feature)
        steps = [step(feature, *distinct[k : k + 2]) for k in range(len(distinct) - 1)]
        dictionary.interaction_atoms += [value, *steps] if len(steps) > 1 else steps
        dictionary.main_effects.append(value)


def _add_single_values(
    dictionary: Dictionary, feature: int, distinct: Floats, counts: Ints
) -> None:
    """Add indicators for the values that may be labels, and for point masses."""
    n_rows = int(counts.sum())

    def indicator(k: int) -> Atom:
        margin = min(1e-7, np.diff(distinct[max(k - 1, 0) : k + 2]).min() / 3)
        return box(feature, distinct[k] - margin, distinct[k] + margin)

    if len(distinct) <= min(MAIN_EFFECTS.max_codes, n_rows // MIN_ATOM_ROWS):
        indices = distinct.searchsorted(dictionary.values[feature])
        dictionary.codes.append(Codes(indices, [indicator(k) for k in range(len(distinct))]))
    is_common = counts > max(MAIN_EFFECTS.point_mass_fraction * n_rows, MIN_ATOM_ROWS)
    for k in np.flatnonzero(is_common).tolist():
        rarer_neighbour = min(counts[max(k - 1, 0) : k + 2])
        if k == 0 or counts[k] > MAIN_EFFECTS.point_mass_ratio * rarer_neighbour:
            dictionary.interaction_atoms.append(indicator(k))


def _add_continuous(dictionary: Dictionary, feature: int, order: Ints, values: Floats) -> None:
    """Add the value, its normal score if that differs, and an axis on the better behaved one."""
    value = dictionary.clipped(feature)
    transform = normal_score(feature, values)
    scores = np.interp(values, transform.knots, transform.heights)
    if np.corrcoef(values, scores)[0, 1] > MAIN_EFFECTS.normal_correlation:
        dictionary.interaction_atoms.append(value)
        dictionary.main_effects.append(value)
        dictionary.add_axis(Axis.unscaled(feature, order, values))
        return

    score = dictionary.clipped(dictionary.derive(transform))
    scales = frozenset([feature, score.feature])
    squares, count = values * values, len(values)  # An input's values are standardised.
    is_symmetric = abs(squares @ values) < MAIN_EFFECTS.max_skewness * count
    if is_symmetric and squares @ squares < MAIN_EFFECTS.max_kurtosis * count:
        dictionary.interaction_atoms += [value, score]
        dictionary.main_effects.append(value)
        dictionary.other_scales.append(score)
        dictionary.add_axis(Axis(feature, order, values, feature, values, scales))
    else:
        tail = count // MAIN_EFFECTS.winsorised_one_in
        winsorised = ramp(feature, values[tail], values[-1 - tail])
        dictionary.interaction_atoms += [value, score, winsorised]
        dictionary.main_effects.append(score)
        dictionary.other_scales.append(winsorised)
        dictionary.add_axis(Axis(feature, order, values, score.feature, scores, scales))


def _add_categories(dictionary: Dictionary) -> None:
    """Add a dummy for each level with enough observed rows, and pool the others."""
    categories = dictionary.categories
    # A level is a pair of its category's index and its code. The largest come first.
    levels = [(j, code) for j, category in categories.items() for code in dummy_levels(category)]
    levels.sort(key=lambda pair: -categories[pair[0]].rows[pair[1]])
    dummies = [
        (j, k) for j, k in levels if categories[j].observed[k] >= MAIN_EFFECTS.min_dummy_rows
    ]
    dummies = dummies[: MAIN_EFFECTS.max_dummies]
    common = [
        (j, k)
        for j, k in dummies
        if categories[j].rows[k] >= MAIN_EFFECTS.common_level_fraction * categories[j].rows.sum()
    ][: MAIN_EFFECTS.max_common_levels]
    dictionary.linear += [level(j, code) for j, code in sorted(dummies)]
    common_atoms = [level(j, code) for j, code in sorted(common)]
    dictionary.main_effects += common_atoms
    dictionary.interaction_atoms += common_atoms

    for j, category in categories.items():
        reference = int(np.argmax(category.observed))
        interacting = [reference, *(code for owner, code in common if owner == j)]
        if category.rows[interacting].sum() < MAIN_EFFECTS.min_coverage * category.rows.sum():
            dictionary.many_levels[j] = category
        if len(category.labels) > 2:
            dictionary.interaction_atoms.append(level(j, reference))
        is_rare = np.ones(len(category.labels), bool)
        is_rare[[reference, *(code for owner, code in dummies if owner == j)]] = False
        if is_rare.any():
            dictionary.pooled.add(j)
            # With each rare level's inverse response rate in the basis, the weights can balance
            # every one of them at the cost of a single term.
            inverse_rate = is_rare * category.rows / np.maximum(category.observed, 1)
            for table, name in (
                (is_rare.astype(np.float64), f"[{category.name} is rare]"),
                (inverse_rate, f"rows per observed row of a rare {category.name}"),
            ):
                dictionary.linear.append(Atom(dictionary.derive(Lookup(j, table, name))))
            _add_response_rate(dictionary, j, category, is_rare & category.is_level)


def _calendar_phases(date: Number, feature: int, features: Features) -> list[Phase]:
    """Return the position within the day, the week and the year, where the dates repeat them."""
    centre, scale = features.centre[feature], features.scale[feature]
    return [
        Phase(feature, (start - centre) / scale, days / scale, name, length)
        for name, start, days, length in _CALENDAR
        if date.high - date.low >= MAIN_EFFECTS.min_calendar_cycles * days
    ]


def _near_copy_contrasts(
    numbers: list[int], values: Floats, features: Features
) -> dict[int, Direction]:
    """For each number that nearly copies an earlier one, return its standardised residual on it.

    An example is the duration between two timestamps, which a Gram matrix of the timestamps would
    lose to rounding. `values` are the standardised inputs on the pilot.
    """
    points = values[numbers]
    correlations = np.tril(points @ points.T / values.shape[1], -1)
    magnitudes = 1 + np.abs(features.centre / features.scale)
    contrasts: dict[int, Direction] = {}
    for k, row in zip(numbers, correlations, strict=True):
        originals = np.flatnonzero(1 - row**2 < MAIN_EFFECTS.near_copy)
        if not len(originals):
            continue
        j = numbers[originals[0]]
        slope = values[k] @ values[j] / (values[j] @ values[j])
        residual_sd = np.std(values[k] - slope * values[j])
        if residual_sd > _ROUNDING * magnitudes[[j, k]].max():
            contrasts[k] = Direction((Atom(j), Atom(k)), np.array([-slope, 1.0]) / residual_sd, 0.0)
    return contrasts
