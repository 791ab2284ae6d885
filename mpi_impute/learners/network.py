"""Training a small network on two targets at once, stopped on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from impute_kernels.matmul import matmul
from impute_kernels.units import activate_with_slopes, adam, add_by_level, muon
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.network import Layer, Standardised, embedded, forward
from mpi_impute.learners.boosting import Targets, quantize

_MUON_RATE, _DECAY = 0.05, 0.04  # for the hidden layers' weights
_ADAM_RATE = 0.02  # for the levels' vectors, the biases and the head
_LEVEL_WIDTH, _LEVEL_PRIOR = 8, 2.0  # of each level's vector, and the rows that shrink it
_WARM_STEPS = 15
_AVERAGED = 0.04  # the share of each step's weights in their running mean, which is what is kept
_LOOKS, _PATIENCE = 10, 4  # at the held-out rows: in all, and without a gain
_CHANCE_SHARE = 0.3  # of the second target in the loss: beside y, a row's δ is mostly noise
_GRID = np.float32(512)  # inputs are held in 16 bits, which also takes their rounding off
_RUN_ROWS = 2**12


@dataclass(frozen=True, slots=True)
class TrainingSchedule:
    widths: tuple[int, ...]  # of the hidden layers
    batch: int
    steps: int


@dataclass(frozen=True, slots=True)
class QuantizedInputs:
    """A network's inputs, with the numbers on a grid."""

    numbers: Ints  # (rows, inputs)
    places: Ints  # of `Standardised`
    n_levels: int

    @classmethod
    def of(cls, inputs: Standardised, values: Floats) -> QuantizedInputs:
        numbers = np.empty((values.shape[1], len(inputs.atoms)), np.int16)
        for first in range(0, len(numbers), _RUN_ROWS):
            run = slice(first, first + _RUN_ROWS)
            numbers[run] = quantize(inputs.of(values[:, run]) * _GRID, 1).T
        return cls(numbers, inputs.places(values), inputs.n_levels)

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Ints) -> QuantizedInputs:
        return QuantizedInputs(
            self.numbers.take(rows, axis=0), self.places.take(rows, axis=1), self.n_levels
        )

    def unpacked(self, vectors: Floats) -> Floats:
        return embedded(self.numbers.T / _GRID, vectors, self.places)


@dataclass(frozen=True, slots=True)
class Trained:
    embeddings: Floats
    layers: tuple[Layer, ...]  # the hidden ones
    head: Layer

    def outputs(self, inputs: QuantizedInputs) -> Floats:
        """(2, rows)."""
        runs = np.split(np.arange(len(inputs)), range(_RUN_ROWS, len(inputs), _RUN_ROWS))
        units = (forward(self.layers, inputs.take(run).unpacked(self.embeddings)) for run in runs)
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
    weights = quantize(targets.weights * np.array([[1.0], [_CHANCE_SHARE]]), 4096)
    rows = np.ascontiguousarray(np.vstack([values, weights])[:, :n_train].T)

    random = np.random.default_rng(seed)
    sizes = inputs.numbers.shape[1] + _LEVEL_WIDTH * len(inputs.places), *schedule.widths, 2
    optimiser = _Optimiser(sizes, inputs.n_levels, _LEVEL_PRIOR * schedule.batch / n_train, random)
    held_out = inputs.take(np.arange(n_train, len(inputs)))
    order, losses = np.empty(0, np.int64), [np.inf]
    best = optimiser.averaged()
    for look in np.array_split(np.arange(1, schedule.steps + 1), _LOOKS):
        for step in look.tolist():
            if len(order) < schedule.batch:
                order = random.permutation(n_train)
            batch, order = order[: schedule.batch], order[schedule.batch :]
            pace = min(step / _WARM_STEPS, 1.0, 1.25 * (1 - step / schedule.steps))
            optimiser.step(inputs.take(batch), rows.take(batch, axis=0).T, pace)
        trained = optimiser.averaged()
        errors = trained.outputs(held_out) - values[:, n_train:]
        losses.append(float((weights[:, n_train:] * errors**2).sum()))
        if losses[-1] == min(losses):
            best = trained
        elif len(losses) - np.argmin(losses) > _PATIENCE:
            break
    head = Layer(best.head.weights * scale, best.head.biases * scale + means[:, None])
    return Trained(best.embeddings, best.layers, head)


class _Optimiser:
    """The weights, their gradients and their histories. Each is one flat array, in which what Adam
    updates comes first."""

    def __init__(
        self, sizes: tuple[int, ...], n_levels: int, prior: float, random: np.random.Generator
    ) -> None:
        self._sizes, self._first, self._prior = sizes, n_levels * _LEVEL_WIDTH, prior
        self._n_adam = self._first + sum(sizes[1:]) + sizes[-2] * sizes[-1]
        count = self._first + sum(outputs * (inputs + 1) for inputs, outputs in pairwise(sizes))
        self._weights = random.standard_normal(count, np.float32)
        self._gradient, self._mean, self._square = np.zeros((3, count), np.float32)
        self._layers, self._gradients, self._means = (
            self._as_layers(flat) for flat in (self._weights, self._gradient, self._mean)
        )
        *hidden, head = self._layers
        for layer in hidden:
            layer.weights[:] *= np.sqrt(1.5 / layer.weights.shape[1])
            layer.biases[:] *= 0.5
        head.weights[:] *= 0.02
        head.biases[:] = 0.0
        self._weights[: self._first] *= 0.1
        self._average = self._weights.copy()

    def step(self, inputs: QuantizedInputs, rows: Floats, pace: float) -> None:
        """`rows` holds the two targets and their weights."""
        self._backpropagate(inputs, rows)
        first = slice(self._n_adam)
        adam(self._weights[first], self._gradient, self._mean, self._square, pace * _ADAM_RATE)
        for layer, gradient, mean in zip(
            self._layers[:-1], self._gradients, self._means, strict=False
        ):
            muon(layer.weights, gradient.weights, mean.weights, pace * _MUON_RATE, _DECAY)
        self._average += _AVERAGED * (self._weights - self._average)

    def averaged(self) -> Trained:
        *hidden, head = self._as_layers(flat := self._average.copy())
        return Trained(self._as_vectors(flat), tuple(hidden), head)

    def _backpropagate(self, inputs: QuantizedInputs, rows: Floats) -> None:
        vectors = self._as_vectors(self._weights)
        layers, units, slopes = self._layers, [inputs.unpacked(vectors)], []
        for layer in layers[:-1]:
            units.append(matmul(layer.weights, units[-1]))
            slopes.append(np.empty_like(units[-1]))
            activate_with_slopes(units[-1], layer.biases, slopes[-1])
        errors = (matmul(layers[-1].weights, units[-1]) + layers[-1].biases - rows[:2]) * rows[2:]
        for k in reversed(range(len(layers))):
            self._gradients[k].weights[:] = matmul(errors, units[k].T)
            self._gradients[k].biases[:, 0] = errors.sum(axis=1)
            if k:
                errors = matmul(layers[k].weights.T, errors)
                errors *= slopes[k - 1]
        if len(vectors):
            gradient = np.multiply(vectors, self._prior, out=self._as_vectors(self._gradient))
            of_levels = layers[0].weights[:, inputs.numbers.shape[1] :]
            add_by_level(matmul(of_levels.T, errors), inputs.places, gradient)

    def _as_vectors(self, flat: Floats) -> Floats:
        return flat[: self._first].reshape(-1, _LEVEL_WIDTH)

    def _as_layers(self, flat: Floats) -> list[Layer]:
        """Views: all the biases, and then the weights from the head back."""
        shapes = [(outputs, inputs) for inputs, outputs in pairwise(self._sizes)]
        counts = [*self._sizes[1:], *(outputs * inputs for outputs, inputs in shapes[::-1])]
        parts = np.split(flat[self._first :], np.cumsum(counts)[:-1])
        return [
            Layer(parts[-1 - k].reshape(shape), parts[k][:, None]) for k, shape in enumerate(shapes)
        ]
