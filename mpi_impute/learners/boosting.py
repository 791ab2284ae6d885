"""Boosted trees for two residuals at once, stopped on held-out rows.

One tree serves both, so the structure that they share, which is what makes bias, counts twice.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from impute_kernels.trees import BINS, fill_leaves, grow, take_step
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import step_between
from mpi_impute.basis.trees import Bins, Forest, LevelBins, NumberBins, Trees, binned
from mpi_impute.table.hashing import uniform

_EDGE_ROWS = 32_000  # that place a number's edges
_LEVEL_PRIOR = 5.0  # rows, which shrink the mean that orders a level
_FOLDS = 4


@dataclass(frozen=True, slots=True)
class BoostingParameters:
    max_trees: int
    max_leaves: int
    learning_rate: float
    l2_regularization: float  # rows, which shrink a leaf's mean
    patience: int  # trees without a gain on the held-out rows


@dataclass(frozen=True, slots=True)
class Targets:
    """What is to be learnt. The arrays are (2, rows)."""

    values: Floats
    weights: Floats

    def take(self, rows: Ints | slice) -> Targets:
        return Targets(self.values[:, rows], self.weights[:, rows])

    @property
    def mean_squares(self) -> Floats:
        squares = (self.weights * self.values**2).sum(axis=1, dtype=np.float64)
        return squares / np.maximum(self.weights.sum(axis=1, dtype=np.float64), 1e-300)


def quantize(values: Floats, steps: int = 256) -> Floats:
    """Learning magnifies rounding, which differs with the ranks and with the units of the data.
    So what is learnt from goes on a grid of so many steps to 1, which takes that rounding off."""
    return (np.rint(values * steps + 0.0129) / steps).astype(np.float32)


def make_bins(
    values: Floats, sources: Sequence[int], categorical: Collection[int], targets: Targets
) -> tuple[Bins, ...]:
    """Quantiles of each number. A category is put in order by each target's means in turn."""
    axes: list[Bins] = []
    for source in sources:
        if source not in categorical:
            ordered = np.sort(values[source, :: 1 + values.shape[1] // _EDGE_ROWS])
            axes.append(NumberBins(source, _edges(ordered.astype(np.float64))))
            continue
        codes = values[source].astype(np.intp)
        count = int(codes.max()) + 2
        for target, weight in zip(targets.values, targets.weights, strict=True):
            if weight.any():
                centred = weight * (target - np.average(target, weights=weight))
                sums = np.bincount(codes, centred, count)
                means = quantize(sums / (np.bincount(codes, weight, count) + _LEVEL_PRIOR), 4096)
                edges = _edges(np.sort(means[codes[:: 1 + len(codes) // _EDGE_ROWS]]))
                axes.append(LevelBins(source, edges.searchsorted(means).astype(np.uint8)))
    return tuple(axis for axis in axes if len(axis) > 1)


def quantile_cuts(ordered: Floats, count: int) -> Floats:
    """Between `count` cells of about equal size, or between all the values if they are fewer."""
    rises = 1 + np.flatnonzero(np.diff(ordered) > 1e-6 * np.abs(ordered[1:]))
    if len(rises) >= count:
        wanted = np.arange(1, count) * len(ordered) // count
        rises = np.unique(rises.take(rises.searchsorted(wanted), mode="clip"))
    return np.asarray(step_between(ordered[rises - 1], ordered[rises]))


def _edges(ordered: Floats) -> Floats:
    edges = quantile_cuts(ordered, BINS)
    return np.append(edges, np.full(BINS - 1 - len(edges), np.inf))


def boost(
    axes: tuple[Bins, ...], values: Floats, targets: Targets, n_train: int, plan: BoostingParameters
) -> Forest:
    """Trees from the first `n_train` rows, for as long as either target gains on the others.
    Weights are to average about 1."""
    bins, scale = binned(axes, values), np.sqrt(targets.mean_squares) + 1e-30
    starts = np.cumsum([0, *map(len, axes)])
    slots = np.ascontiguousarray(bins[:, :n_train].T) + starts[:-1].astype(
        np.uint16 if starts[-1] < 2**16 else np.uint32
    )
    residuals = np.ascontiguousarray(quantize(targets.values / scale[:, None]).T)
    weights = quantize(targets.weights, 4096).T
    loads = np.ascontiguousarray(np.hstack([residuals * weights, weights]))

    def held_out_losses() -> Floats:
        return np.einsum("ik,ik->k", loads[n_train:, :2], residuals[n_train:], dtype=np.float64)

    splits = np.empty((plan.max_trees if axes else 0, plan.max_leaves - 1, 3), np.int32)
    steps = np.zeros((len(splits), plan.max_leaves, 2), np.float32)
    work = np.empty((plan.max_leaves, starts[-1], 4), np.float32)
    leaves, losses = np.empty((1, len(loads)), np.uint8), [held_out_losses()]
    for tree in range(len(splits)):
        totals = grow(slots, bins, starts, loads, plan.l2_regularization, work, splits[tree])
        steps[tree] = plan.learning_rate * totals[:, :2] / (totals[:, 2:] + plan.l2_regularization)
        fill_leaves(bins, splits[tree : tree + 1], leaves)
        take_step(leaves[0], steps[tree], loads, residuals)
        losses.append(held_out_losses())
        if tree + 1 - np.argmin(losses, axis=0).max() >= plan.patience:
            break
    best = np.argmin(losses, axis=0) if n_train < len(loads) else np.full(2, len(splits))
    paid = np.arange(best.max())[:, None, None] < best
    return Forest(Trees(axes, splits[: best.max()]), steps[: best.max()] * paid * scale)


def boosted(
    x: Floats, y: Floats, weight: Floats, categorical: Collection[int], seed: int
) -> Forest:
    """A regression that is flat beyond the data: the mean of a few fits, each stopped on a fold
    that it did not see. `x` is (inputs, rows), and `categorical` names those that are codes."""
    return cross_fitted(x, y, weight, categorical, seed)[0]


def cross_fitted(
    x: Floats, y: Floats, weight: Floats, categorical: Collection[int], seed: int
) -> tuple[Forest, Floats]:
    """`boosted`, and each row's prediction by the fit that did not see it."""
    base, weight = float(np.average(y, weights=weight)), weight / weight.mean()
    targets = Targets(np.array([y - base, 0 * y]), np.array([weight, 0 * weight]))
    unit = float(np.sqrt(targets.mean_squares[0])) or 1.0
    axes = make_bins(x, range(len(x)), categorical, Targets(targets.values / unit, targets.weights))
    plan = BoostingParameters(
        200,
        int(np.clip(len(y) // 150, 4, 24)),
        learning_rate=0.12,
        l2_regularization=5.0,
        patience=15,
    )
    fold, forests = (uniform(np.arange(len(y)), seed) * _FOLDS).astype(int), []
    held_out = np.empty(len(y))
    for held in range(_FOLDS):
        order = np.argsort(fold == held, kind="stable")
        n_train = int(np.count_nonzero(fold != held))
        forests.append(boost(axes, x[:, order], targets.take(order), n_train, plan))
        held_out[fold == held] = base + forests[-1].predict(x[:, fold == held])
    splits = np.concatenate([forest.trees.splits for forest in forests])
    steps = np.concatenate([forest.steps for forest in forests]) / _FOLDS
    return Forest(Trees(axes, splits), steps, base), held_out
