"""The learner.

The general learner: terms for structure of any kind, for the response and for the weights.

Each half of the rows trains a small network, and then boosted trees on what is left; the other
half stops them. The halves are two tasks, for two ranks or threads. Their units and leaves become
terms, and how far their two fits disagree shows what the rows were too few to settle.

Numbers that no smooth function follows, such as codes, or a date with a history of its own.
The network takes them as it takes categories, a cell at a time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import atom_values
from mpi_impute.basis.network import Network, Standardised
from mpi_impute.basis.trees import Trees
from mpi_impute.basis.wide_terms import WideTerms
from mpi_impute.learners.boosting import (
    BoostingParameters,
    Targets,
    boost,
    make_bins,
    quantile_cuts,
    quantize,
)
from mpi_impute.learners.network import QuantizedInputs, TrainingSchedule, train
from mpi_impute.nuisance.bias_test import BiasDiagnostics, Column, HeldOut, Residuals, cells_of
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.workers import LEARNING
from mpi_impute.nuisance.training_set import TrainingSet, TrainingSetBuilder, screen_features

_PLAN = BoostingParameters(
    max_trees=300, max_leaves=32, learning_rate=0.22, l2_regularization=50.0, patience=10
)
_ROWS_A_PRIOR, _MIN_PRIOR = 2_000, 10.0  # a small table cannot spare the plan's prior
_WIDTHS, _BATCH = (128, 48, 48), 1_024
_STEPS, _EPOCHS = 1_200, (8, 30)  # as many steps, unless that is too few passes or too many
_ROWS = 400_000, 1_000_000  # the sample, which within these bounds is 700 √N
_CELLS = 14 * 2**20  # of the sample, which one rank holds
_USUAL_SOURCES = 48  # where more turn out to be telling, the sample is thinned
_STOPPING_ROWS = 25_000
_MIN_OBSERVED = 250  # in each half
_MAX_CUT = 24  # sources, of those with the most levels
_MIN_SCALE = 0.25  # of an input, so that a rare level does not stand out as wild
_MIN_CHANCE = 0.05  # of the mean chance of being observed


@dataclass(frozen=True, slots=True)
class Learnt:
    terms: WideTerms
    mean_square: float  # of the response's held-out residuals
    doubts: BiasDiagnostics


@dataclass(frozen=True, slots=True)
class _Half:
    network: Network | None
    trees: Trees
    fitted: Floats  # y and δ, on every row of the lesson


def learning_rows(n_rows: int, n_inputs: int) -> int:
    """The size of the learner's sample."""
    wanted = int(np.clip(700 * sqrt(n_rows), *_ROWS))
    return min(wanted, _CELLS // (min(n_inputs, _USUAL_SOURCES) + 4))


def learn(fit: SampleFit, crossed: tuple[int, ...], seed: int) -> Learnt | None:
    """`crossed` are any sources in whose cells bias was seen. None if the observed rows, or their
    clusters, are too few to be halved."""
    dictionary, sources = fit.dictionary, tuple(sorted({*screen_features(fit), *crossed}))
    share = _CELLS / (len(sources) + 4) / min(learning_rows(fit.n_rows, len(sources)), fit.n_rows)
    training = fit.workers.run(LEARNING, TrainingSetBuilder.of(fit, sources, seed, share))
    seen = training.is_second_half[training.observed & (training.weight > 0)]
    if np.bincount(seen, minlength=2).min() < _MIN_OBSERVED:
        return None
    categorical = [k for k, source in enumerate(sources) if source in dictionary.categories]
    task = partial(
        _learn_half, training, _network_inputs(dictionary, sources, training), categorical, seed
    )
    first, second = halves = fit.workers.map([partial(task, False), partial(task, True)])

    networks = tuple(half.network for half in halves if half.network is not None)
    levels = {
        k: len(dictionary.categories[s].labels)
        for k, s in enumerate(sources)
        if s in dictionary.pooled
    }
    held_out = np.where(training.is_second_half, first.fitted, second.fitted)
    errors = training.targets(np.array([training.y, training.observed]) - held_out)
    columns = [
        Column.of(training.values[sources.index(s)], s in dictionary.categories) for s in crossed
    ]
    return Learnt(
        WideTerms(sources, networks, (first.trees, second.trees), levels),
        float(errors.mean_squares[0]) * fit.y_scale**2,
        _doubts(fit, training, first, second, columns),
    )


def _doubts(
    fit: SampleFit, training: TrainingSet, first: _Half, second: _Half, crossed: list[Column]
) -> BiasDiagnostics:
    least, weight = _MIN_CHANCE * fit.n_observed / fit.n_rows, training.weight.astype(np.float64)
    weight *= fit.y_scale / weight.sum()
    # A fit's errors in m̂ and in π̂ multiply to its bias, and the difference of two fits has the
    # errors of both.
    chance = np.clip((first.fitted[1] + second.fitted[1]) / 2, least, 1)
    disagreement = weight @ ((first.fitted - second.fitted).prod(axis=0) / chance) / 2
    mean, chance = np.where(training.is_second_half, first.fitted, second.fitted)
    error, chance = training.observed * (training.y - mean), np.clip(chance, least, 1)
    held_out, in_cells = None, None
    if len(training) == fit.n_rows:
        scores = mean + error / chance
        change = scores - training.fitted[0] - training.residuals[0] * training.fitted[1]
        noise = float(np.linalg.norm(weight * change)) / fit.std_error
        held_out = HeldOut(float(weight @ scores), noise)
    if crossed:
        residuals = weight * [error, 1 - training.observed / chance]
        in_cells = Residuals.of(fit, residuals, 1 / chance, weight).within(cells_of(crossed))
    max_trees = max(len(first.trees), len(second.trees))
    is_cut_short = max_trees > _PLAN.max_trees - _PLAN.patience
    return BiasDiagnostics(
        float(disagreement) / fit.std_error, is_cut_short, held_out, in_cells, fit.n_observed
    )


def _learn_half(
    whole: TrainingSet, inputs: Standardised, categorical: list[int], seed: int, is_second: bool
) -> _Half:
    is_own = whole.is_second_half == is_second
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    stopping = others[:: 1 + np.count_nonzero(whole.observed[others]) * 2 // _STOPPING_ROWS]
    rows = np.append(own, stopping)
    truth = whole.targets(np.array([whole.y, whole.observed], np.float32))
    fitted, network = np.array([whole.fitted[0], 1 / np.maximum(whole.fitted[1], 1)]), None
    if inputs.atoms or inputs.cuts:
        encoded, schedule = QuantizedInputs.of(inputs, whole.values), _schedule(len(own))
        trained = train(encoded.take(rows), truth.take(rows), len(own), schedule, seed + is_second)
        network = Network(inputs, trained.layers, trained.embeddings)
        fitted = _blended(fitted, trained.outputs(encoded), truth, others)
        del encoded
    values = whole.values.take(rows, axis=1)
    axes = make_bins(values[:, : len(own)], range(len(values)), categorical, truth.take(own))
    left = Targets(truth.values - fitted, truth.weights).take(rows)
    prior = min(max(len(own) / _ROWS_A_PRIOR, _MIN_PRIOR), _PLAN.l2_regularization)
    forest = boost(axes, values, left, len(own), replace(_PLAN, l2_regularization=prior))
    return _Half(network, forest.trees, (fitted + forest.evaluate(whole.values)).astype(np.float32))


def _network_inputs(
    dictionary: Dictionary, sources: tuple[int, ...], training: TrainingSet
) -> Standardised:
    """Each number among the sources on a tame scale, and each common level; and as levels with a
    vector each, the categories that have many more, and the numbers that are rough."""
    cuts, seen = dict[int, Floats](), training.observed
    for k, source in enumerate(sources):
        if source in dictionary.many_levels:
            cuts[k] = np.arange(1, len(dictionary.categories[source].labels)) - 0.5
        elif source not in dictionary.categories:
            found = rough_cuts(training.values[k, seen], training.y[seen])
            if found is not None:
                cuts[k] = found
    atoms = [atom for atom in dictionary.main_effects if atom.feature in sources]
    on_pilot = atom_values(atoms, dictionary.values)
    return Standardised(
        tuple(atom._replace(feature=sources.index(atom.feature)) for atom in atoms),
        on_pilot.mean(axis=1),
        np.maximum(on_pilot.std(axis=1), _MIN_SCALE),
        dict(sorted(cuts.items(), key=lambda item: -len(item[1]))[:_MAX_CUT]),
    )


def _schedule(n_rows: int) -> TrainingSchedule:
    batch = min(_BATCH, max(n_rows // 24, 64))
    fewest, most = (epochs * n_rows // batch for epochs in _EPOCHS)
    return TrainingSchedule(_WIDTHS, batch, min(max(_STEPS, fewest), most))


def _blended(searched: Floats, outputs: Floats, truth: Targets, rows: Ints) -> Floats:
    """The mix of the search's fit and the network's that is best on these rows."""
    blends = []
    for k in range(2):
        terms = np.array([np.ones(searched.shape[1]), searched[k], outputs[k]])
        weighted = terms[:, rows] * truth.weights[k, rows]
        gram, sums = weighted @ terms[:, rows].T, weighted @ truth.values[k, rows]
        blends.append(quantize(np.linalg.lstsq(gram, sums, rcond=1e-10)[0]) @ terms)
    return np.array(blends, np.float32)


_COUNTS = 512, 128, 32  # of cells, in which to look
_FINER = 3  # cells for each of those
_ROWS_A_CELL, _MAX_ROWS = 30, 64_000
_MIN_CELLS = 9
_MEDIAN_SQUARE = 0.455  # of a standard normal
_CHANCE = 15.0  # four standard deviations of the ratio below, times the root of its count


def rough_cuts(values: Floats, y: Floats) -> Floats | None:
    """Between the cells that y needs along these values. None if it is smooth along most."""
    every = slice(None, None, 1 + len(y) // _MAX_ROWS)
    order = np.argsort(values[every], kind="stable")
    ordered, responses = values[every][order].astype(np.float64), y[every][order]
    for count in (count for count in _COUNTS if count * _ROWS_A_CELL <= len(y)):
        if _is_rough(quantile_cuts(ordered, count).searchsorted(ordered), responses):
            return quantile_cuts(ordered, _FINER * count)
    return None


def _is_rough(cells: Ints, y: Floats) -> bool:
    """Whether the typical cell's mean lies further than by chance from the cubic through its four
    neighbours'."""
    if len(counts := np.bincount(cells)) < _MIN_CELLS:
        return False
    means = np.bincount(cells, y) / counts
    variances = np.bincount(cells, (y - means[cells]) ** 2) / np.maximum(counts - 1, 1) / counts
    squares = np.diff(means, 4) ** 2 / (np.convolve(variances, [1, 16, 36, 16, 1], "valid") + 1e-12)
    return bool(np.median(squares) / _MEDIAN_SQUARE > 1 + _CHANCE / sqrt(len(squares)))
