"""A small neural network, whose last hidden units serve as terms of the basis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from impute_kernels.matmul import matmul
from impute_kernels.terms import fill_terms
from impute_kernels.units import activate
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import Atom, singly, wire

# An input is clipped to this many standard deviations, so that outliers do not extrapolate.
_INPUT_BOUND = 5.0
_TILE_ROWS = 256  # This many rows pass through all the layers at a time, and stay in the cache.


@dataclass(frozen=True, slots=True)
class Layer:
    weights: Floats  # (outputs, inputs)
    biases: Floats  # (outputs, 1)


def forward(layers: tuple[Layer, ...], inputs: Floats) -> Floats:
    """Return the last layer's units as (units, rows), computed in the precision of the inputs."""
    out = np.empty((len(layers[-1].weights), inputs.shape[1]), np.float32)
    weights = [layer.weights.astype(inputs.dtype) for layer in layers]
    multiply = matmul if inputs.dtype == np.float32 else np.matmul
    for first in range(0, inputs.shape[1], _TILE_ROWS):
        units = inputs[:, first : first + _TILE_ROWS]
        for layer, matrix in zip(layers, weights, strict=True):
            units = multiply(matrix, units)
            activate(units, layer.biases)
        out[:, first : first + _TILE_ROWS] = units
    return out


@dataclass(frozen=True)
class Standardised:
    """A network's inputs: standardised atoms, and features whose levels have embeddings."""

    atoms: tuple[Atom, ...]
    centre: Floats
    scale: Floats
    cuts: dict[int, Floats]  # These are the thresholds between each embedded feature's levels.

    @cached_property
    def _instructions(self) -> tuple[Ints, Floats]:
        return wire(singly(self.atoms))

    def of(self, values: Floats) -> Floats:
        """Return the numeric inputs, as an (atoms, rows) array."""
        terms = np.ones((len(self.atoms) + 1, values.shape[1]))
        fill_terms(np.ascontiguousarray(values, np.float64), 0, *self._instructions, terms)
        inputs = terms[1:]
        inputs -= self.centre[:, None]
        inputs /= self.scale[:, None]
        return np.clip(inputs, -_INPUT_BOUND, _INPUT_BOUND, out=inputs)

    @property
    def n_levels(self) -> int:
        return sum(len(cuts) + 1 for cuts in self.cuts.values())

    def places(self, values: Floats) -> Ints:
        """Return each row's indices into the table of embeddings, as (features, rows)."""
        places = np.empty((len(self.cuts), values.shape[1]), np.int32)
        first = 0
        for out, (source, cuts) in zip(places, self.cuts.items(), strict=True):
            out[:] = first + cuts.searchsorted(values[source])
            first += len(cuts) + 1
        return places


def embedded(numbers: Floats, embeddings: Floats, places: Ints) -> Floats:
    """Stack the numeric inputs on top of the embeddings of each row's levels."""
    return np.vstack([numbers, *(embeddings.take(own, axis=0).T for own in places)])


@dataclass(frozen=True, slots=True)
class Network:
    inputs: Standardised
    layers: tuple[Layer, ...]
    embeddings: Floats  # (levels, width)

    def __len__(self) -> int:
        return len(self.layers[-1].weights)

    def units(self, values: Floats) -> Floats:
        """Return the last hidden units, as a (units, rows) array.

        They are computed in double precision, since BLAS rounds a row by where it lies in its
        block.
        """
        inputs = embedded(self.inputs.of(values), self.embeddings, self.inputs.places(values))
        return forward(self.layers, inputs)
