"""Histogram gradient boosting under squared loss, with early stopping on held-out rows.

Each tree has one set of splits and two values a leaf, so it fits two targets at once. Structure
that the targets share thus counts twice in a split's gain, and for the response and the propensity
that is the structure that causes bias.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from impute_kernels.trees import BINS, fill_leaves, grow, update_residuals
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import step_between
from mpi_impute.basis.trees import Bins, Forest, LevelBins, NumberBins, Trees, binned
from mpi_impute.table.hashing import uniform


@dataclass(frozen=True, slots=True)
class BoostingParameters:
    """The settings of one boosted fit. Each caller has its own."""

    max_trees: int
    max_leaves: int
    learning_rate: float
    l2_regularization: float  # A leaf's value is Σ w r / (Σ w + this), so it counts in rows.
    patience: int  # Boosting stops after this many trees without a gain on the held-out rows.


# The settings of `boosted`, which is a cautious regression for a sample of modest size. Its trees
# get a leaf for every `_ROWS_PER_LEAF` rows, from `_MIN_LEAVES` up to the maximum here.
REGRESSION = BoostingParameters(
    max_trees=200, max_leaves=24, learning_rate=0.12, l2_regularization=5.0, patience=15
)
_ROWS_PER_LEAF, _MIN_LEAVES = 150, 4
_FOLDS = 4

_QUANTILE_ROWS = 32_000  # The bins' edges come from this many rows, which is over 100 a bin.
_LEVEL_SHRINKAGE = 5.0  # The mean that orders a level is shrunk as if by this many average rows.
# `quantize` rounds a standardised target to 1/256, far below its noise, and a weight more finely.
_TARGET_RESOLUTION = 256
FINE_RESOLUTION = 4096
_TIE_OFFSET = 0.0129  # This keeps round numbers, such as 1/2, off the points where rounding flips.


@dataclass(frozen=True, slots=True)
class Targets:
    """Two regression targets, with each row's weight for each. Both arrays are (2, rows)."""

    values: Floats
    weights: Floats

    def take(self, rows: Ints | slice) -> Targets:
        return Targets(self.values[:, rows], self.weights[:, rows])

    @property
    def mean_squares(self) -> Floats:
        squares = (self.weights * self.values**2).sum(axis=1, dtype=np.float64)
        return squares / np.maximum(self.weights.sum(axis=1, dtype=np.float64), 1e-300)


def quantize(values: Floats, resolution: int = _TARGET_RESOLUTION) -> Floats:
    """Round to multiples of 1/`resolution`, in single precision.

    Training magnifies rounding errors, which differ with the number of ranks and the units of the
    data. Putting what a learner sees on a coarse grid removes those differences.
    """
    return (np.rint(values * resolution + _TIE_OFFSET) / resolution).astype(np.float32)


def make_bins(
    values: Floats, sources: Sequence[int], categorical: Collection[int], targets: Targets
) -> tuple[Bins, ...]:
    """Return the binned inputs on which trees may split, for these rows of `values`.

    A number is binned at its quantiles. A category gives one input for each target, with the levels
    in the order of that target's means, in which the best split is a threshold (Fisher, 1958).
    """
    axes: list[Bins] = []
    for source in sources:
        if source not in categorical:
            ordered = np.sort(values[source, :: 1 + values.shape[1] // _QUANTILE_ROWS])
            axes.append(NumberBins(source, _edges(ordered.astype(np.float64))))
            continue
        codes = values[source].astype(np.intp)
        count = int(codes.max()) + 2  # The last code stands for any level not seen here.
        for target, weight in zip(targets.values, targets.weights, strict=True):
            if weight.any():
                centred = weight * (target - np.average(target, weights=weight))
                sums = np.bincount(codes, centred, count)
                totals = np.bincount(codes, weight, count)
                means = quantize(sums / (totals + _LEVEL_SHRINKAGE), FINE_RESOLUTION)
                edges = _edges(np.sort(means[codes[:: 1 + len(codes) // _QUANTILE_ROWS]]))
                axes.append(LevelBins(source, edges.searchsorted(means).astype(np.uint8)))
    return tuple(axis for axis in axes if len(axis) > 1)


def quantile_cuts(ordered: Floats, count: int) -> Floats:
    """Return the thresholds that cut sorted values into at most `count` bins of similar size."""
    starts = 1 + np.flatnonzero(np.diff(ordered) > 1e-6 * np.abs(ordered[1:]))
    if len(starts) >= count:
        wanted = np.arange(1, count) * len(ordered) // count
        starts = np.unique(starts.take(starts.searchsorted(wanted), mode="clip"))
    return np.asarray(step_between(ordered[starts - 1], ordered[starts]))


def _edges(ordered: Floats) -> Floats:
    """Return exactly BINS − 1 edges, padded with infinity."""
    edges = quantile_cuts(ordered, BINS)
    return np.append(edges, np.full(BINS - 1 - len(edges), np.inf))


def boost(
    axes: tuple[Bins, ...],
    values: Floats,
    targets: Targets,
    n_train: int,
    parameters: BoostingParameters,
) -> Forest:
    """Fit trees to the first `n_train` rows, for as long as either target gains on the others.

    Each target keeps the trees up to its own lowest held-out loss, or all if no row is held out.
    The weights must average about 1, since the regularisation counts in rows.
    """
    bins = binned(axes, values)
    starts = np.cumsum([0, *map(len, axes)])  # where each input's bins begin in a histogram
    slot_type = np.uint16 if starts[-1] < 2**16 else np.uint32
    slots = np.ascontiguousarray(bins[:, :n_train].T) + starts[:-1].astype(slot_type)
    scale = np.sqrt(targets.mean_squares) + 1e-30
    residuals = np.ascontiguousarray(quantize(targets.values / scale[:, None]).T)
    weights = quantize(targets.weights, FINE_RESOLUTION).T
    # Under squared loss a row's negative gradients are w r, and its Hessians w.
    gradients = np.ascontiguousarray(np.hstack([residuals * weights, weights]))

    def held_out_losses() -> Floats:
        return np.einsum("ik,ik->k", gradients[n_train:, :2], residuals[n_train:], dtype=np.float64)

    max_trees = parameters.max_trees if axes else 0
    l2 = parameters.l2_regularization
    splits = np.empty((max_trees, parameters.max_leaves - 1, 3), np.int32)
    leaf_values = np.zeros((max_trees, parameters.max_leaves, 2), np.float32)
    histograms = np.empty((parameters.max_leaves, starts[-1], 4), np.float32)
    leaves = np.empty((1, len(gradients)), np.uint8)
    losses = [held_out_losses()]
    for tree in range(max_trees):
        totals = grow(slots, bins, starts, gradients, l2, histograms, splits[tree])
        leaf_values[tree] = parameters.learning_rate * totals[:, :2] / (totals[:, 2:] + l2)
        fill_leaves(bins, splits[tree : tree + 1], leaves)
        update_residuals(leaves[0], leaf_values[tree], gradients, residuals)
        losses.append(held_out_losses())
        if tree + 1 - np.argmin(losses, axis=0).max() >= parameters.patience:
            break

    best_counts = np.argmin(losses, axis=0) if n_train < len(gradients) else np.full(2, max_trees)
    n_trees = best_counts.max()
    is_used = np.arange(n_trees)[:, None, None] < best_counts
    return Forest(Trees(axes, splits[:n_trees]), leaf_values[:n_trees] * is_used * scale)


def boosted(
    x: Floats,
    y: Floats,
    weight: Floats,
    sources: Sequence[int],
    categorical: Collection[int],
    seed: int,
) -> Forest:
    """Return a regression of y on the inputs `sources`, which is flat beyond the data.

    It is the mean of one fit for each fold, each stopped on the fold that it did not see. `x` is
    (inputs, rows), and `categorical` lists the inputs that are codes.
    """
    mean = float(np.average(y, weights=weight))
    weight = weight / weight.mean()
    targets = Targets(np.array([y - mean, 0 * y]), np.array([weight, 0 * weight]))  # only one
    sd = float(np.sqrt(targets.mean_squares[0])) or 1.0
    axes = make_bins(x, sources, categorical, Targets(targets.values / sd, targets.weights))
    n_leaves = int(np.clip(len(y) // _ROWS_PER_LEAF, _MIN_LEAVES, REGRESSION.max_leaves))
    parameters = replace(REGRESSION, max_leaves=n_leaves)

    folds = (uniform(np.arange(len(y)), seed) * _FOLDS).astype(int)
    forests = []
    for fold in range(_FOLDS):
        is_held_out = folds == fold
        order = np.argsort(is_held_out, kind="stable")
        n_train = int(np.count_nonzero(~is_held_out))
        forests.append(boost(axes, x[:, order], targets.take(order), n_train, parameters))
    splits = np.concatenate([forest.trees.splits for forest in forests])
    leaf_values = np.concatenate([forest.steps for forest in forests]) / _FOLDS
    return Forest(Trees(axes, splits), leaf_values, mean)
