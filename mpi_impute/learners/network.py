"""Training a small multilayer perceptron on the response and its indicator δ at once.

The loss is weighted squared error. Muon updates the hidden layers' weights and Adam the rest, an
exponential moving average of the weights is what is kept, and held-out rows stop the training.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from impute_kernels.matmul import matmul
from impute_kernels.units import activate_with_derivatives, adam, add_embedding_gradients, muon
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.network import Layer, Standardised, embedded, forward
from mpi_impute.learners.boosting import FINE_RESOLUTION, Targets, quantize


@dataclass(frozen=True, slots=True)
class NetworkParameters:
    """The settings of training that do not depend on the table. The values are empirical."""

    # For the hidden layers' weights:
    muon_learning_rate: float = 0.05
    weight_decay: float = 0.04
    # For the embeddings, the biases and the output layer:
    adam_learning_rate: float = 0.02
    # Both rates rise linearly over the warm-up steps. They then stay level until
    # `decay_slope` times the fraction of steps left is below 1, and fall with it to 0.
    warmup_steps: int = 15
    decay_slope: float = 1.25
    # The weight of each step in the moving average, which thus spans about 25 steps.
    averaging_rate: float = 0.04

    # The held-out loss is evaluated this many times, and training stops after `patience`
    # evaluations without a gain.
    evaluations: int = 10
    patience: int = 4
    # The weight of δ in the loss. It is below that of y, since one row's δ is mostly noise.
    indicator_loss_weight: float = 0.3

    # Each level of a large category has an embedding of this width, under a ridge penalty that
    # counts as this many rows, so that rare levels stay near 0.
    embedding_width: int = 8
    embedding_penalty: float = 2.0

    # Initial weights are normal. A hidden layer's have the variance `hidden_gain` / inputs, close
    # to He's 2 / inputs, and the others have these standard deviations.
    hidden_gain: float = 1.5
    bias_sd: float = 0.5
    output_sd: float = 0.02
    embedding_sd: float = 0.1


NETWORK = NetworkParameters()
# Inputs are held as 16-bit multiples of 1/512, which saves memory and removes rounding errors.
_INPUT_RESOLUTION = np.float32(512)
_CHUNK_ROWS = 2**12  # This many rows are converted at a time, which bounds the temporary arrays.


@dataclass(frozen=True, slots=True)
class TrainingSchedule:
    """The sizes that the caller chooses to suit the table."""

    widths: tuple[int, ...]  # of the hidden layers
    batch: int
    steps: int


@dataclass(frozen=True, slots=True)
class QuantizedInputs:
    """A network's inputs, with the numbers rounded to 16 bits."""

    numbers: Ints  # (rows, inputs)
    places: Ints  # (embedded features, rows): each row's indices into the embeddings
    n_levels: int

    @classmethod
    def of(cls, inputs: Standardised, values: Floats) -> QuantizedInputs:
        numbers = np.empty((values.shape[1], len(inputs.atoms)), np.int16)
        for first in range(0, len(numbers), _CHUNK_ROWS):
            chunk = slice(first, first + _CHUNK_ROWS)
            numbers[chunk] = quantize(inputs.of(values[:, chunk]) * _INPUT_RESOLUTION, 1).T
        return cls(numbers, inputs.places(values), inputs.n_levels)

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Ints) -> QuantizedInputs:
        return QuantizedInputs(
            self.numbers.take(rows, axis=0), self.places.take(rows, axis=1), self.n_levels
        )

    def unpacked(self, embeddings: Floats) -> Floats:
        """Return the first layer's input, as (numbers and embeddings, rows)."""
        return embedded(self.numbers.T / _INPUT_RESOLUTION, embeddings, self.places)


@dataclass(frozen=True, slots=True)
class Trained:
    """The weights of a network."""

    embeddings: Floats
    layers: tuple[Layer, ...]  # the hidden ones
    head: Layer

    def outputs(self, inputs: QuantizedInputs) -> Floats:
        """Return the predictions of both targets, as (2, rows)."""
        chunks = np.split(np.arange(len(inputs)), range(_CHUNK_ROWS, len(inputs), _CHUNK_ROWS))
        units = (
            forward(self.layers, inputs.take(chunk).unpacked(self.embeddings)) for chunk in chunks
        )
        head = self.head.weights.astype(np.float32)
        return np.hstack([matmul(head, own) for own in units]) + self.head.biases


def train(
    inputs: QuantizedInputs, targets: Targets, n_train: int, schedule: TrainingSchedule, seed: int
) -> Trained:
    """Learn from the first `n_train` rows, and keep the weights that were best on the others."""
    means = np.average(targets.values, axis=1, weights=targets.weights.astype(np.float64))
    centred = Targets(targets.values - means[:, None], targets.weights)
    scale = np.sqrt(centred.mean_squares)[:, None] + 1e-30
    values = quantize(centred.values / scale)
    weights = quantize(
        targets.weights * np.array([[1.0], [NETWORK.indicator_loss_weight]]), FINE_RESOLUTION
    )
    rows = np.ascontiguousarray(np.vstack([values, weights])[:, :n_train].T)

    random = np.random.default_rng(seed)
    n_inputs = inputs.numbers.shape[1] + NETWORK.embedding_width * len(inputs.places)
    penalty = NETWORK.embedding_penalty * schedule.batch / n_train  # one batch's part of it
    optimiser = _Optimiser((n_inputs, *schedule.widths, 2), inputs.n_levels, penalty, random)
    held_out = inputs.take(np.arange(n_train, len(inputs)))
    order = np.empty(0, np.int64)  # the rows that this epoch has yet to visit
    losses = [np.inf]
    best = optimiser.averaged()
    for interval in np.array_split(np.arange(1, schedule.steps + 1), NETWORK.evaluations):
        for step in interval.tolist():
            if len(order) < schedule.batch:
                order = random.permutation(n_train)
            batch, order = order[: schedule.batch], order[schedule.batch :]
            decay = NETWORK.decay_slope * (1 - step / schedule.steps)
            rate_factor = min(step / NETWORK.warmup_steps, 1.0, decay)
            optimiser.step(inputs.take(batch), rows.take(batch, axis=0).T, rate_factor)
        trained = optimiser.averaged()
        errors = trained.outputs(held_out) - values[:, n_train:]
        losses.append(float((weights[:, n_train:] * errors**2).sum()))
        if losses[-1] == min(losses):
            best = trained
        elif len(losses) - np.argmin(losses) > NETWORK.patience:
            break
    head = Layer(best.head.weights * scale, best.head.biases * scale + means[:, None])
    return Trained(best.embeddings, best.layers, head)


class _Optimiser:
    """The weights in training, with their gradients and the optimisers' moment estimates.

    Each is one flat array, laid out as the embeddings, all the biases, and then the layers' weights
    from the output back. So what Adam updates comes first.
    """

    def __init__(
        self, sizes: tuple[int, ...], n_levels: int, penalty: float, random: np.random.Generator
    ) -> None:
        """`sizes` counts the units of each layer, from the input to the output."""
        self._sizes, self._penalty = sizes, penalty
        self._n_embedding = n_levels * NETWORK.embedding_width
        self._n_adam = self._n_embedding + sum(sizes[1:]) + sizes[-2] * sizes[-1]
        count = self._n_embedding + sum(
            outputs * (inputs + 1) for inputs, outputs in pairwise(sizes)
        )
        self._weights = random.standard_normal(count, np.float32)
        self._gradient, self._momentum, self._second_moment = np.zeros((3, count), np.float32)
        self._layers, self._gradients, self._momenta = (
            self._as_layers(flat) for flat in (self._weights, self._gradient, self._momentum)
        )
        *hidden, head = self._layers
        for layer in hidden:
            layer.weights[:] *= np.sqrt(NETWORK.hidden_gain / layer.weights.shape[1])
            layer.biases[:] *= NETWORK.bias_sd
        head.weights[:] *= NETWORK.output_sd
        head.biases[:] = 0.0
        self._weights[: self._n_embedding] *= NETWORK.embedding_sd
        self._average = self._weights.copy()

    def step(self, inputs: QuantizedInputs, rows: Floats, rate_factor: float) -> None:
        """Take one step on a batch. `rows` holds its two targets and then their two weights."""
        self._backpropagate(inputs, rows)
        first = slice(self._n_adam)
        adam(
            self._weights[first],
            self._gradient,
            self._momentum,
            self._second_moment,
            rate_factor * NETWORK.adam_learning_rate,
        )
        for layer, gradient, momentum in zip(
            self._layers[:-1], self._gradients, self._momenta, strict=False
        ):
            muon(
                layer.weights,
                gradient.weights,
                momentum.weights,
                rate_factor * NETWORK.muon_learning_rate,
                NETWORK.weight_decay,
            )
        self._average += NETWORK.averaging_rate * (self._weights - self._average)

    def averaged(self) -> Trained:
        flat = self._average.copy()
        *hidden, head = self._as_layers(flat)
        return Trained(self._as_embeddings(flat), tuple(hidden), head)

    def _backpropagate(self, inputs: QuantizedInputs, rows: Floats) -> None:
        embeddings = self._as_embeddings(self._weights)
        layers = self._layers
        units = [inputs.unpacked(embeddings)]
        derivatives = []
        for layer in layers[:-1]:
            units.append(matmul(layer.weights, units[-1]))
            derivatives.append(np.empty_like(units[-1]))
            activate_with_derivatives(units[-1], layer.biases, derivatives[-1])
        errors = (matmul(layers[-1].weights, units[-1]) + layers[-1].biases - rows[:2]) * rows[2:]
        for k in reversed(range(len(layers))):
            self._gradients[k].weights[:] = matmul(errors, units[k].T)
            self._gradients[k].biases[:, 0] = errors.sum(axis=1)
            if k:
                errors = matmul(layers[k].weights.T, errors)
                errors *= derivatives[k - 1]
        if len(embeddings):
            gradient = np.multiply(
                embeddings, self._penalty, out=self._as_embeddings(self._gradient)
            )
            of_levels = layers[0].weights[:, inputs.numbers.shape[1] :]
            add_embedding_gradients(matmul(of_levels.T, errors), inputs.places, gradient)

    def _as_embeddings(self, flat: Floats) -> Floats:
        return flat[: self._n_embedding].reshape(-1, NETWORK.embedding_width)

    def _as_layers(self, flat: Floats) -> list[Layer]:
        """Return the layers as views of a flat array."""
        shapes = [(outputs, inputs) for inputs, outputs in pairwise(self._sizes)]
        counts = [*self._sizes[1:], *(outputs * inputs for outputs, inputs in shapes[::-1])]
        parts = np.split(flat[self._n_embedding :], np.cumsum(counts)[:-1])
        return [
            Layer(parts[-1 - k].reshape(shape), parts[k][:, None]) for k, shape in enumerate(shapes)
        ]
