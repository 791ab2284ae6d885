"""The general learner: terms for structure of any kind, for the response and for the weights.

Each half of the rows trains a small network, and then boosted trees on what is left; the other
half stops them. The halves are two tasks, for two ranks or threads. Their units and leaves become
terms, and how far their two fits disagree shows what the rows were too few to settle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.learner.boosting import Plan, Targets, axes_for, boost, coarse
from mpi_impute.learner.crossings import Column, Residuals, cells_of
from mpi_impute.learner.doubts import Doubts, HeldOut
from mpi_impute.learner.lessons import Lesson, Teacher, telling_sources
from mpi_impute.learner.roughness import rough_cuts
from mpi_impute.learner.training import Packed, Schedule, train
from mpi_impute.model.atoms import atom_values
from mpi_impute.model.learnt import WideTerms
from mpi_impute.model.network import Network, Standardised
from mpi_impute.model.trees import Trees
from mpi_impute.search.crew import LEARNING
from mpi_impute.search.pool import Pool
from mpi_impute.search.sample_fit import SampleFit

_PLAN = Plan(most_trees=300, leaves=32, rate=0.22, prior=50.0, patience=10)
_ROWS_A_PRIOR, _LEAST_PRIOR = 2_000, 10.0  # a small table cannot spare the plan's prior
_WIDTHS, _BATCH = (128, 48, 48), 1_024
_STEPS, _EPOCHS = 1_200, (8, 30)  # as many steps, unless that is too few passes or too many
_ROWS = 400_000, 1_000_000  # the sample, which within these bounds is 700 √N
_CELLS = 14 * 2**20  # of the sample, which one rank holds
_USUAL_SOURCES = 48  # where more turn out to be telling, the sample is thinned
_STOPPING_ROWS = 25_000
_FEWEST_OBSERVED = 250  # in each half
_MOST_CUT = 24  # sources, of those with the most levels
_LEAST_SCALE = 0.25  # of an input, so that a rare level does not stand out as wild
_LEAST_CHANCE = 0.05  # of the mean chance of being observed


@dataclass(frozen=True, slots=True)
class Learnt:
    terms: WideTerms
    mean_square: float  # of the response's held-out residuals
    doubts: Doubts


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
    pool, sources = fit.pool, tuple(sorted({*telling_sources(fit), *crossed}))
    share = _CELLS / (len(sources) + 4) / min(learning_rows(fit.n_rows, len(sources)), fit.n_rows)
    lesson = fit.crew.run(LEARNING, Teacher.of(fit, sources, seed, share))
    seen = lesson.is_second_half[lesson.observed & (lesson.weight > 0)]
    if np.bincount(seen, minlength=2).min() < _FEWEST_OBSERVED:
        return None
    categorical = [k for k, source in enumerate(sources) if source in pool.categories]
    task = partial(_learn_half, lesson, _network_inputs(pool, sources, lesson), categorical, seed)
    first, second = halves = fit.crew.share([partial(task, False), partial(task, True)])

    networks = tuple(half.network for half in halves if half.network is not None)
    levels = {k: len(pool.categories[s].labels) for k, s in enumerate(sources) if s in pool.pooled}
    held_out = np.where(lesson.is_second_half, first.fitted, second.fitted)
    errors = lesson.targets(np.array([lesson.y, lesson.observed]) - held_out)
    columns = [Column.of(lesson.values[sources.index(s)], s in pool.categories) for s in crossed]
    return Learnt(
        WideTerms(sources, networks, (first.trees, second.trees), levels),
        float(errors.mean_squares[0]) * fit.unit**2,
        _doubts(fit, lesson, first, second, columns),
    )


def _doubts(
    fit: SampleFit, lesson: Lesson, first: _Half, second: _Half, crossed: list[Column]
) -> Doubts:
    least, weight = _LEAST_CHANCE * fit.n_observed / fit.n_rows, lesson.weight.astype(np.float64)
    weight *= fit.unit / weight.sum()
    # A fit's errors in m̂ and in π̂ multiply to its bias, and the difference of two fits has the
    # errors of both.
    chance = np.clip((first.fitted[1] + second.fitted[1]) / 2, least, 1)
    disagreement = weight @ ((first.fitted - second.fitted).prod(axis=0) / chance) / 2
    mean, chance = np.where(lesson.is_second_half, first.fitted, second.fitted)
    error, chance = lesson.observed * (lesson.y - mean), np.clip(chance, least, 1)
    held_out, in_cells = None, None
    if len(lesson) == fit.n_rows:
        scores = mean + error / chance
        change = scores - lesson.fitted[0] - lesson.residuals[0] * lesson.fitted[1]
        noise = float(np.linalg.norm(weight * change)) / fit.std_error
        held_out = HeldOut(float(weight @ scores), noise)
    if crossed:
        residuals = weight * [error, 1 - lesson.observed / chance]
        in_cells = Residuals.of(fit, residuals, 1 / chance, weight).within(cells_of(crossed))
    most_trees = max(len(first.trees), len(second.trees))
    is_cut_short = most_trees > _PLAN.most_trees - _PLAN.patience
    return Doubts(
        float(disagreement) / fit.std_error, is_cut_short, held_out, in_cells, fit.n_observed
    )


def _learn_half(
    whole: Lesson, inputs: Standardised, categorical: list[int], seed: int, is_second: bool
) -> _Half:
    is_own = whole.is_second_half == is_second
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    stopping = others[:: 1 + np.count_nonzero(whole.observed[others]) * 2 // _STOPPING_ROWS]
    rows = np.append(own, stopping)
    truth = whole.targets(np.array([whole.y, whole.observed], np.float32))
    fitted, network = np.array([whole.fitted[0], 1 / np.maximum(whole.fitted[1], 1)]), None
    if inputs.atoms or inputs.cuts:
        encoded, schedule = Packed.of(inputs, whole.values), _schedule(len(own))
        trained = train(encoded.take(rows), truth.take(rows), len(own), schedule, seed + is_second)
        network = Network(inputs, trained.layers, trained.vectors)
        fitted = _blended(fitted, trained.outputs(encoded), truth, others)
        del encoded
    values = whole.values.take(rows, axis=1)
    axes = axes_for(values[:, : len(own)], range(len(values)), categorical, truth.take(own))
    left = Targets(truth.values - fitted, truth.weights).take(rows)
    prior = min(max(len(own) / _ROWS_A_PRIOR, _LEAST_PRIOR), _PLAN.prior)
    forest = boost(axes, values, left, len(own), replace(_PLAN, prior=prior))
    return _Half(network, forest.trees, (fitted + forest.evaluate(whole.values)).astype(np.float32))


def _network_inputs(pool: Pool, sources: tuple[int, ...], lesson: Lesson) -> Standardised:
    """Each number among the sources on a tame scale, and each common level; and as levels with a
    vector each, the categories that have many more, and the numbers that are rough."""
    cuts, seen = dict[int, Floats](), lesson.observed
    for k, source in enumerate(sources):
        if source in pool.many_levels:
            cuts[k] = np.arange(1, len(pool.categories[source].labels)) - 0.5
        elif source not in pool.categories:
            found = rough_cuts(lesson.values[k, seen], lesson.y[seen])
            if found is not None:
                cuts[k] = found
    atoms = [atom for atom in pool.plain if atom.feature in sources]
    on_pilot = atom_values(atoms, pool.values)
    return Standardised(
        tuple(atom._replace(feature=sources.index(atom.feature)) for atom in atoms),
        on_pilot.mean(axis=1),
        np.maximum(on_pilot.std(axis=1), _LEAST_SCALE),
        dict(sorted(cuts.items(), key=lambda item: -len(item[1]))[:_MOST_CUT]),
    )


def _schedule(n_rows: int) -> Schedule:
    batch = min(_BATCH, max(n_rows // 24, 64))
    fewest, most = (epochs * n_rows // batch for epochs in _EPOCHS)
    return Schedule(_WIDTHS, batch, min(max(_STEPS, fewest), most))


def _blended(searched: Floats, outputs: Floats, truth: Targets, rows: Ints) -> Floats:
    """The mix of the search's fit and the network's that is best on these rows."""
    blends = []
    for k in range(2):
        terms = np.array([np.ones(searched.shape[1]), searched[k], outputs[k]])
        weighted = terms[:, rows] * truth.weights[k, rows]
        gram, sums = weighted @ terms[:, rows].T, weighted @ truth.values[k, rows]
        blends.append(coarse(np.linalg.lstsq(gram, sums, rcond=1e-10)[0]) @ terms)
    return np.array(blends, np.float32)
