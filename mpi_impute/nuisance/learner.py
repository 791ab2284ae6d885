"""The learner, which finds terms for structure of any kind in the response and the propensity.

It is cross-fitted over two folds. Each fold trains a small network on y and δ, and then boosted
trees on the residuals, while the other fold decides when to stop. The two folds run side by side,
on two ranks or threads. The networks' last hidden units and the trees' leaves become terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import atom_values
from mpi_impute.basis.network import Network, Standardised
from mpi_impute.basis.trees import Trees
from mpi_impute.basis.wide_terms import WideTerms
from mpi_impute.encoding.samples import Samples
from mpi_impute.io.checkpoints import kept
from mpi_impute.learners.boosting import (
    BoostingParameters,
    Targets,
    boost,
    make_bins,
    quantize,
)
from mpi_impute.learners.network import QuantizedInputs, TrainingSchedule, train
from mpi_impute.nuisance.bias_allowance import CrossFit
from mpi_impute.nuisance.bias_test import run_bias_test
from mpi_impute.nuisance.roughness import rough_cuts
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.workers import LEARNING
from mpi_impute.nuisance.training_set import TrainingSet, TrainingSetBuilder
from mpi_impute.table.blocks import Rows

_BOOSTING = BoostingParameters(
    max_trees=300, max_leaves=32, learning_rate=0.22, l2_regularization=50.0, patience=10
)


@dataclass(frozen=True, slots=True)
class LearnerParameters:
    # The sample has 700 √N rows within these bounds, as the standard error falls with √N.
    rows_per_root_n: int = 700
    min_rows: int = 400_000
    max_rows: int = 1_000_000
    # One rank holds the whole sample, so it has at most this many numbers (56 MB). It is drawn for
    # the usual number of features, and thinned where more pass the screening.
    max_cells: int = 14 * 2**20
    usual_features: int = 48
    # A fold with fewer observed rows learns only noise.
    min_observed: int = 250
    # So many rows of the other fold are enough to tell when to stop.
    validation_rows: int = 25_000

    # The network takes about `steps` steps, but stays within these numbers of epochs.
    hidden_widths: tuple[int, ...] = 128, 48, 48
    steps: int = 1_200
    epochs: tuple[int, int] = 8, 30
    # A small fold gets smaller batches, so that an epoch has enough of them.
    batch_rows: tuple[int, int] = 64, 1_024
    min_batches: int = 24
    # Only the features with the most levels get embeddings, as each widens the first layer.
    max_embedded: int = 24
    # No input is divided by less than this, or a rare level would look like an outlier.
    min_input_scale: float = 0.25

    boosting: BoostingParameters = _BOOSTING
    # A small fold cannot spare that much regularization. It gets one for so many rows.
    rows_per_l2: int = 2_000
    min_l2_regularization: float = 10.0

    # Fitted propensities are trimmed at this fraction of their mean.
    min_propensity: float = 0.05


PARAMETERS = LearnerParameters()
_OTHER_CELLS = 4  # Beside its features, a row holds y, a weight, m̂ and ŵ.


@dataclass(frozen=True, slots=True)
class LearntTerms:
    terms: WideTerms
    held_out_mse: float  # This is the mean squared error of the cross-fitted m̂.
    cross_fit: CrossFit
    rate: float  # The learner saw this fraction of its sample.
    saw_whole_table: bool


@dataclass(frozen=True, slots=True)
class _FoldFit:
    network: Network | None
    trees: Trees
    fitted: Floats  # These are m̂ and π̂, at the rows of both folds.


def learner_sample(samples: Samples) -> Rows:
    """Return this rank's part of the sample that the learner is trained on."""
    return samples.streamed(_sample_size(samples.table.n_rows, len(samples.table.inputs)))


def _sample_size(n_rows: int, n_inputs: int) -> int:
    p = PARAMETERS
    wanted = int(np.clip(p.rows_per_root_n * sqrt(n_rows), p.min_rows, p.max_rows))
    return min(wanted, p.max_cells // (min(n_inputs, p.usual_features) + _OTHER_CELLS))


def learn(fit: SampleFit, relevant: Sequence[int], seed: int) -> LearntTerms | None:
    """Train both folds, or return None if either has too few observed rows.

    `relevant` are the features to learn from, the most relevant first.
    """
    dictionary = fit.dictionary
    features = tuple(sorted(relevant))
    n_rows = min(_sample_size(fit.n_rows, len(features)), fit.n_rows)
    rate = PARAMETERS.max_cells / (len(features) + _OTHER_CELLS) / n_rows
    training = fit.workers.run(LEARNING, TrainingSetBuilder.of(fit, features, seed, rate))
    folds = training.is_second_half[training.observed & (training.weight > 0)]
    if np.bincount(folds, minlength=2).min() < PARAMETERS.min_observed:
        return None

    categorical = [k for k, feature in enumerate(features) if feature in dictionary.categories]
    inputs = _network_inputs(dictionary, features, training)
    task = partial(_train_fold, training, inputs, categorical, seed)
    first, second = fit.workers.map([partial(task, False), partial(task, True)])

    networks = tuple(fold.network for fold in (first, second) if fold.network is not None)
    # Levels that were too rare for a term in the search get one each here.
    levels = {
        k: len(dictionary.categories[feature].labels)
        for k, feature in enumerate(features)
        if feature in dictionary.pooled
    }
    cross_fitted = np.where(training.is_second_half, first.fitted, second.fitted)
    errors = training.targets(np.array([training.y, training.observed]) - cross_fitted)
    return LearntTerms(
        WideTerms(features, networks, (first.trees, second.trees), levels),
        float(errors.mean_squares[0]) * fit.y_scale**2,
        _cross_fit(fit, training, cross_fitted, features, relevant),
        rate,
        saw_whole_table=len(training) == fit.n_rows,
    )


def _train_fold(
    training: TrainingSet, inputs: Standardised, categorical: list[int], seed: int, is_second: bool
) -> _FoldFit:
    is_own = training.is_second_half == is_second
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    stride = 1 + 2 * np.count_nonzero(training.observed[others]) // PARAMETERS.validation_rows
    rows = np.append(own, others[::stride])  # The validation rows follow the fold's own.
    targets = training.targets(np.array([training.y, training.observed], np.float32))

    # The fit starts as the search's m̂ and π̂ = 1/ŵ, and is then stacked with the network's.
    fitted = np.array([training.fitted[0], 1 / np.maximum(training.fitted[1], 1)])
    network = None
    if inputs.atoms or inputs.cuts:
        encoded = QuantizedInputs.of(inputs, training.values)
        schedule = _schedule(len(own))
        trained = kept(
            f"training network {1 + is_second}",
            lambda: train(
                encoded.take(rows), targets.take(rows), len(own), schedule, seed + is_second
            ),
        )
        network = Network(inputs, trained.layers, trained.embeddings)
        fitted = _stacked(fitted, trained.outputs(encoded), targets, others)
        del encoded

    values = training.values.take(rows, axis=1)
    bins = make_bins(values[:, : len(own)], range(len(values)), categorical, targets.take(own))
    residuals = Targets(targets.values - fitted, targets.weights).take(rows)
    forest = kept(
        f"boosting trees {1 + is_second}",
        lambda: boost(bins, values, residuals, len(own), _boosting_parameters(len(own))),
    )
    fitted = fitted + forest.evaluate(training.values)
    return _FoldFit(network, forest.trees, fitted.astype(np.float32))


def _network_inputs(
    dictionary: Dictionary, features: tuple[int, ...], training: TrainingSet
) -> Standardised:
    """Choose the network's inputs.

    Each number and each common level is one input. Categories of many levels, and numbers along
    which y is rough, are also cut into cells that get an embedding each.
    """
    observed = training.observed
    cuts: dict[int, Floats] = {}
    for k, feature in enumerate(features):
        if feature in dictionary.many_levels:
            cuts[k] = np.arange(1, len(dictionary.categories[feature].labels)) - 0.5
        elif feature not in dictionary.categories:
            found = rough_cuts(training.values[k, observed], training.y[observed])
            if found is not None:
                cuts[k] = found
    atoms = [atom for atom in dictionary.main_effects if atom.feature in features]
    on_pilot = atom_values(atoms, dictionary.values)
    return Standardised(
        tuple(atom._replace(feature=features.index(atom.feature)) for atom in atoms),
        on_pilot.mean(axis=1),
        np.maximum(on_pilot.std(axis=1), PARAMETERS.min_input_scale),
        dict(sorted(cuts.items(), key=lambda item: -len(item[1]))[: PARAMETERS.max_embedded]),
    )


def _schedule(n_rows: int) -> TrainingSchedule:
    p = PARAMETERS
    batch = int(np.clip(n_rows // p.min_batches, *p.batch_rows))
    min_steps, max_steps = (epochs * n_rows // batch for epochs in p.epochs)
    return TrainingSchedule(p.hidden_widths, batch, min(max(p.steps, min_steps), max_steps))


def _boosting_parameters(n_rows: int) -> BoostingParameters:
    p = PARAMETERS
    affordable = max(n_rows / p.rows_per_l2, p.min_l2_regularization)
    return replace(p.boosting, l2_regularization=min(affordable, p.boosting.l2_regularization))


def _stacked(of_search: Floats, of_network: Floats, targets: Targets, rows: Ints) -> Floats:
    """Regress each target on its two fits, over these held-out rows, and return the combination."""
    combined = []
    for k in range(2):
        terms = np.array([np.ones(of_search.shape[1]), of_search[k], of_network[k]])
        weighted = terms[:, rows] * targets.weights[k, rows]
        gram, rhs = weighted @ terms[:, rows].T, weighted @ targets.values[k, rows]
        combined.append(quantize(np.linalg.lstsq(gram, rhs, rcond=1e-10)[0]) @ terms)
    return np.array(combined, np.float32)


def _cross_fit(
    fit: SampleFit,
    training: TrainingSet,
    cross_fitted: Floats,
    features: Sequence[int],
    relevant: Sequence[int],
) -> CrossFit:
    """Estimate the mean from the held-out m̂ and π̂, and test that estimate for bias."""
    min_propensity = PARAMETERS.min_propensity * fit.n_observed / fit.n_rows
    weights = 1 / np.clip(cross_fitted[1], min_propensity, 1)
    held_out = replace(training, fitted=np.array([cross_fitted[0], weights]))
    test = run_bias_test(fit, held_out, features, relevant)

    weight = training.weight * (fit.y_scale / training.weight.sum(dtype=np.float64))
    scores = held_out.scores
    noise = float(np.linalg.norm(weight * (scores - training.scores))) / fit.std_error
    return CrossFit(float(weight @ scores), noise, test, fit.n_rows)
