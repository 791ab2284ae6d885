"""The test for bias that a fit has left.

Write r = δ(y − m̂) and s = 1 − δŵ for the residuals of the two nuisance functions. The bias of the
AIPW estimate is −E[(m − m̂) s]. Let f(x) estimate m − m̂ by smoothing r over *other* rows. Then
−mean(f s) is unbiased for the part of the bias that the smoother can resolve. It is a second-order
U-statistic (Liu, Mukherjee and Robins, 2020), and needs no structure to be learnt: noise in f
averages out, where a fitted term would have to stand out from it.

No one smoother resolves everything, so three kinds are tried. The clearest decides whether there is
bias, and the largest estimate, once each is shrunk by its noise, says how much. They are:

- cells of one column or two, for a map, a thousand days, or many small levels;
- the sum of a curve in every column, for many columns that each matter a little;
- nearest neighbours, for structure in several columns together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import inf, log, sqrt

import numpy as np

from impute_kernels.grouped import mean_cross_products
from impute_kernels.neighbours import fill_neighbour_means
from mpi_impute.arrays import Floats, Ints
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.workers import HELD_OUT
from mpi_impute.nuisance.training_set import (
    TrainingSet,
    TrainingSetBuilder,
    covariate_features,
)
from mpi_impute.table.hashing import uniform


@dataclass(frozen=True, slots=True)
class Smoother:
    """How a smoother's statistic is read. The values come from simulations of rough tables."""

    detected_fraction: float  # It typically sees this much of the bias.
    critical_z: float  # Its z-score shows bias beyond this, plus the table's `z_margin`.
    noise_z: float  # Once bias is suspected, a z-score counts as far as it exceeds this.


@dataclass(frozen=True, slots=True)
class BiasTestParameters:
    # Many cell smoothers are tried, so √(2 ln count) is added to both of their z-scores.
    cells: Smoother | None = Smoother(detected_fraction=0.35, critical_z=1.45, noise_z=0.2)
    additive: Smoother | None = Smoother(detected_fraction=0.45, critical_z=3.7, noise_z=2.5)
    # These are by the number of neighbours. Few see more of the bias, and many have less noise.
    neighbours: tuple[tuple[int, Smoother], ...] = (
        (16, Smoother(detected_fraction=0.1, critical_z=3.0, noise_z=1.0)),
        (128, Smoother(detected_fraction=0.035, critical_z=3.0, noise_z=1.0)),
    )
    # In fewer coordinates than this, neighbours are nearer and see more.
    reference_dimension: int = 5
    # The test takes at most so many rows, as the root alone runs it.
    max_rows: int = 50_000
    # A cell holds about so many rows. Cells are made of the most relevant features, and of the
    # categories with the most levels, as two of those may matter only together.
    rows_per_cell: int = 12
    max_cell_features: int = 12
    max_cell_categories: int = 4
    min_cell_tests: int = 4  # Fewer count as this many, or one column would pass by chance.
    # A curve in one column is a step function, whose bins hold about so many rows.
    rows_per_bin: int = 400
    bins: tuple[int, int] = 6, 32
    # Neighbours are sought in so many coordinates, and only within boxes of rows. The boxes are as
    # large as a budget of row pairs allows.
    max_coordinates: int = 48
    max_pairs: int = 30_000_000
    min_box_rows: int = 1_500
    # ŵ is trimmed at this multiple of its mean, so that a few rows cannot decide a cell.
    max_relative_weight: float = 5.0


PARAMETERS = BiasTestParameters()
_LEVEL_COORDINATES = 4  # Each level of a category is a random point in so many dimensions.
_MAX_COORDINATE = 4.0  # A standardised number is clipped to this, so that outliers have neighbours.


@dataclass(frozen=True, slots=True)
class BiasTest:
    """The outcome of the test."""

    bias: float = 0.0  # It is in standard errors, and allows for what the smoother cannot see.
    excess_z: float = -inf  # The clearest smoother's |z| is this far above its critical value.
    features: tuple[int, ...] = ()  # That smoother looked along these features.

    def significant_bias(self, z_margin: float) -> float:
        """Return the bias if its z-score is critical with this margin to spare, and otherwise 0."""
        return self.bias if self.excess_z > z_margin else 0.0


def check_search(fit: SampleFit, relevant: Sequence[int], seed: int) -> BiasTest:
    """Test the search's fit on rows that chose no term, or on the pilot if the table has none."""
    features = covariate_features(fit.dictionary)
    builder = TrainingSetBuilder.of(fit, features, seed, rate=1.0)
    if fit.workers.has_held_out:
        rows = fit.workers.run(HELD_OUT, builder)
    else:
        rows = builder.from_block(fit.pilot)
    return run_bias_test(fit, rows, features, relevant)


def run_bias_test(
    fit: SampleFit, rows: TrainingSet, features: Sequence[int], relevant: Sequence[int]
) -> BiasTest:
    """Test `rows.fitted`. The rows hold the `features`, and `relevant` are the best, best first."""
    rows = rows.take(np.flatnonzero(rows.weight)[:: 1 + len(rows) // (PARAMETERS.max_rows + 1)])
    if not features or not rows.observed.any():
        return BiasTest()
    residuals = _Residuals(fit, rows.take(np.argsort(rows.unit, kind="stable")), features)
    statistics = [
        *_in_cells(residuals, relevant),
        *_additive(residuals),
        *_among_neighbours(residuals, relevant),
    ]
    # Rounding keeps last bits from choosing among equals.
    clearest = max(statistics, key=lambda test: round(test.excess_z, 3), default=BiasTest())
    return replace(clearest, bias=max((test.bias for test in statistics), key=abs, default=0.0))


def shrunk(value: float, z: float, noise_z: float) -> float:
    """Shrink a value by its z-score, with the positive-part James–Stein factor 1 − noise_z²/z²."""
    return value * (1 - noise_z**2 / z**2) if abs(z) > noise_z else 0.0


def _z_test(
    parts: Floats,
    smoother: Smoother,
    features: Sequence[int],
    n_tried: int = 1,
    min_variance: float = 0.0,
) -> BiasTest:
    """Sum the independent `parts` of −mean(f s), and normalise by their root sum of squares."""
    visible_bias = float(parts.sum())
    z = visible_bias / sqrt(max(float(parts @ parts), min_variance, 1e-300))
    best_by_chance = sqrt(2 * log(n_tried))
    bias = shrunk(visible_bias, z, smoother.noise_z + best_by_chance) / smoother.detected_fraction
    return BiasTest(bias, abs(z) - smoother.critical_z - best_by_chance, tuple(features))


class _Residuals:
    """The rows' two residuals, scaled so that −Σ weight · f · s is in standard errors."""

    def __init__(self, fit: SampleFit, rows: TrainingSet, features: Sequence[int]) -> None:
        self.values = dict(zip(features, rows.values, strict=True))
        self.n_levels = {j: len(own.labels) for j, own in fit.dictionary.categories.items()}
        self.observed = rows.observed
        self.weight = rows.weight / rows.weight.sum(dtype=np.float64)
        self.r, self.s = rows.residuals.astype(np.float64)
        self.r *= fit.y_scale / fit.std_error
        max_weight = PARAMETERS.max_relative_weight * fit.n_rows / fit.n_observed
        self.inverse_propensity = rows.fitted[1].clip(1, max_weight)
        self.units = np.unique(rows.unit, return_inverse=True)[1].astype(np.int32)
        self.has_clusters = self.units[-1] + 1 < len(rows)

    def among_others(self, cells: Ints, values: Floats) -> Floats:
        """For each row, sum the values over the other units in its cell."""
        totals: Floats = np.bincount(cells, values).astype(np.float64)[cells]
        if not self.has_clusters:
            return totals - values
        own = self.units * (cells.max() + 1) + cells
        return totals - np.bincount(own, values).astype(np.float64)[own]

    def runs(self, cells: Ints) -> Ints:
        """Return where each run of rows of one unit and one cell starts. The rows are by unit.

        A run counts as a single row, since rows of one unit agree for reasons other than bias.
        Cells are small, so a unit seldom returns to one that it has left.
        """
        is_first = np.diff(self.units, prepend=-1) != 0
        return np.flatnonzero(is_first | (np.diff(cells, prepend=-1) != 0))

    def parts(self, smoothed: Floats) -> Floats:
        """Return each independent unit's part of −mean(f s), given f at each row."""
        return np.bincount(self.units, -self.weight * self.s * smoothed).astype(np.float64)


def _in_cells(residuals: _Residuals, relevant: Sequence[int]) -> Iterator[BiasTest]:
    """Here f is the mean of ŵr over the cell's other rows. Each cell counts as one unit."""
    p, n_levels = PARAMETERS, residuals.n_levels
    if p.cells is None:
        return
    categories = sorted(n_levels.keys() & residuals.values, key=lambda j: (-n_levels[j], j))
    features = list(
        dict.fromkeys([*categories[: p.max_cell_categories], *relevant, *residuals.values])
    )
    columns = {
        j: RankedColumn.of(residuals.values[j], j in n_levels)
        for j in features[: p.max_cell_features]
    }
    tried = [chosen for count in (1, 2) for chosen in combinations(columns, count)]
    weight = residuals.weight
    r, s = weight * residuals.inverse_propensity * residuals.r, weight * residuals.s
    for chosen in tried:
        cells = cells_of([columns[j] for j in chosen])
        sums = [r, s, weight]
        if residuals.has_clusters:
            starts = residuals.runs(cells)
            cells, sums = cells[starts], [np.add.reduceat(own, starts) for own in sums]
        parts = -mean_cross_products(cells, int(cells.max()) + 1, *sums)
        yield _z_test(parts, p.cells, chosen, max(len(tried), p.min_cell_tests))


@dataclass(frozen=True, slots=True)
class RankedColumn:
    ranks: Ints  # Each row has the rank of its value among the distinct values.
    below: Floats  # This is the fraction of the rows below each distinct value.
    is_category: bool

    @classmethod
    def of(cls, values: Floats, is_category: bool) -> RankedColumn:
        _, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
        return cls(ranks, (counts.cumsum() - counts) / len(values), is_category)


def cells_of(columns: Sequence[RankedColumn]) -> Ints:
    """Cross the columns. A category keeps its levels, and numbers get bins of equal counts."""
    n_rows = len(columns[0].ranks)
    cells, n_cells = np.zeros(n_rows, np.intp), 1
    coarsest_first = sorted(columns, key=lambda column: (not column.is_category, len(column.below)))
    for done, column in enumerate(coarsest_first):
        room = n_rows / PARAMETERS.rows_per_cell / n_cells
        n_bins = max(int(room ** (1 / (len(columns) - done))), 2)
        if column.is_category or len(column.below) <= n_bins:
            bins, n_bins = column.ranks, len(column.below)
        else:
            bins = (column.below * n_bins).astype(np.intp)[column.ranks]
        cells = cells * n_bins + bins
        n_cells *= n_bins
    return cells if n_cells <= n_rows else np.unique(cells, return_inverse=True)[1]


def _additive(residuals: _Residuals) -> Iterator[BiasTest]:
    """Here f is the sum over all numbers of the mean of r among the other rows of the same bin."""
    numbers = [j for j in residuals.values if j not in residuals.n_levels]
    if PARAMETERS.additive is None or len(numbers) < 2:
        return
    weight = residuals.weight * residuals.observed
    weighted_r = weight * residuals.r
    n_bins = int(np.clip(len(weight) // PARAMETERS.rows_per_bin, *PARAMETERS.bins))
    positions = np.arange(1, n_bins) * len(weight[::8]) // n_bins  # These give quantiles.
    total, own_squares = np.zeros(len(weight)), 0.0
    for j in numbers:
        values = residuals.values[j]
        bins = np.sort(values[::8])[positions].searchsorted(values)
        others, of_others = (residuals.among_others(bins, own) for own in (weight, weighted_r))
        curve = of_others / (others + weight.mean())
        total += curve
        own_squares += float(curve @ curve)
    # Correlated columns show the same curve again. For k copies of a column, this ratio is k.
    redundancy = max(float(total @ total) / (own_squares + 1e-300), 1.0)
    yield _z_test(residuals.parts(total / redundancy), PARAMETERS.additive, numbers)


def _among_neighbours(residuals: _Residuals, relevant: Sequence[int]) -> Iterator[BiasTest]:
    """Here f is the mean of r over the nearest observed rows of other units."""
    p = PARAMETERS
    if not (p.neighbours and relevant):
        return
    points = np.vstack([_coordinates(residuals, j) for j in relevant[: p.max_coordinates]])
    points = points[: p.max_coordinates].astype(np.float32)
    weight, units = residuals.weight / residuals.weight.mean(), residuals.units
    sums = np.array([weight * residuals.r, weight], np.float32)
    multipliers = (weight * residuals.s).astype(np.float32)
    smoothed, influence = np.zeros((2, len(p.neighbours), len(weight)))
    for rows in _boxes(points, max(p.max_pairs // len(weight), p.min_box_rows)):
        donors = rows[residuals.observed[rows]]
        counts = np.array([max(min(k, len(donors) // 4), 1) for k, _ in p.neighbours])
        means = np.empty((len(counts), len(rows)))
        of_donors = np.zeros((len(counts), len(donors)), np.float32)
        fill_neighbour_means(
            points.take(rows, axis=1), units[rows], multipliers[rows],
            points.take(donors, axis=1), units[donors], sums.take(donors, axis=1),
            counts, means, of_donors,
        )  # fmt: skip
        smoothed[:, rows], influence[:, donors] = means, of_donors
    for (_, smoother), means, own in zip(p.neighbours, smoothed, influence, strict=True):
        # The sum can also be split by donor. That variance is the larger one where many missing
        # rows lean on the same few donors, whose noise they then share.
        by_donor = np.bincount(units, own * residuals.weight * residuals.r)
        detected_fraction = smoother.detected_fraction ** min(
            len(points) / p.reference_dimension, 1.0
        )
        yield _z_test(
            residuals.parts(means),
            replace(smoother, detected_fraction=detected_fraction),
            (),
            1,
            float(by_donor @ by_donor),
        )


def _coordinates(residuals: _Residuals, feature: int) -> Floats:
    """Place the rows along one feature, so that two of them are √2 apart on average."""
    values = residuals.values[feature].astype(np.float64)
    if feature not in residuals.n_levels:
        standardised = (values - values.mean()) / (values.std() or 1.0)
        return standardised.clip(-_MAX_COORDINATE, _MAX_COORDINATE)[None]
    keys = _LEVEL_COORDINATES * values.astype(np.int64)
    points = np.array([uniform(keys + k, feature) for k in range(_LEVEL_COORDINATES)])
    return points * sqrt(12 / _LEVEL_COORDINATES)


def _boxes(points: Floats, max_rows: int) -> list[Ints]:
    """Halve the rows at the median of one coordinate after another, as a k-d tree does."""
    boxes: list[Ints] = [np.arange(points.shape[1])]
    depth = 0
    while len(boxes[0]) > max_rows:
        along = points[depth % len(points)]
        ordered = (box[np.argsort(along[box], kind="stable")] for box in boxes)
        boxes = [half for box in ordered for half in np.array_split(box, 2)]
        depth += 1
    return [np.sort(box) for box in boxes]
