"""A small network, whose last hidden units are terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from impute_kernels.matmul import matmul
from impute_kernels.terms import fill_terms
from impute_kernels.units import activate
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import Atom, singly, wire

_REACH = 5.0  # standard deviations, beyond which an input counts for no more
_TILE = 256


@dataclass(frozen=True, slots=True)
class Layer:
    weights: Floats  # (outputs, inputs)
    biases: Floats  # (outputs, 1)


def forward(layers: tuple[Layer, ...], inputs: Floats) -> Floats:
    """The units of the last of these layers, as (units, rows), in the precision of the inputs."""
    out = np.empty((len(layers[-1].weights), inputs.shape[1]), np.float32)
    weights = [layer.weights.astype(inputs.dtype) for layer in layers]
    multiply = matmul if inputs.dtype == np.float32 else np.matmul
    for first in range(0, inputs.shape[1], _TILE):
        units = inputs[:, first : first + _TILE]
        for layer, matrix in zip(layers, weights, strict=True):
            units = multiply(matrix, units)
            activate(units, layer.biases)
        out[:, first : first + _TILE] = units
    return out


@dataclass(frozen=True)
class Standardised:
    """A network's inputs: numbers, and sources that are cut into levels, each with a vector."""

    atoms: tuple[Atom, ...]
    centre: Floats
    scale: Floats
    cuts: dict[int, Floats]  # between a source's levels

    @cached_property
    def _wired(self) -> tuple[Ints, Floats]:
        return wire(singly(self.atoms))

    def of(self, values: Floats) -> Floats:
        terms = np.ones((len(self.atoms) + 1, values.shape[1]))
        fill_terms(np.ascontiguousarray(values, np.float64), 0, *self._wired, terms)
        inputs = terms[1:]
        inputs -= self.centre[:, None]
        inputs /= self.scale[:, None]
        return np.clip(inputs, -_REACH, _REACH, out=inputs)

    @property
    def n_levels(self) -> int:
        return sum(len(cuts) + 1 for cuts in self.cuts.values())

    def places(self, values: Floats) -> Ints:
        """(sources, rows): each row's levels, numbered on from one source to the next."""
        places, first = np.empty((len(self.cuts), values.shape[1]), np.int32), 0
        for out, (source, cuts) in zip(places, self.cuts.items(), strict=True):
            out[:] = first + cuts.searchsorted(values[source])
            first += len(cuts) + 1
        return places


def embedded(numbers: Floats, embeddings: Floats, places: Ints) -> Floats:
    """The numbers, and below them the vector of each of the rows' levels."""
    return np.vstack([numbers, *(embeddings.take(own, axis=0).T for own in places)])


@dataclass(frozen=True, slots=True)
class Network:
    inputs: Standardised
    layers: tuple[Layer, ...]
    embeddings: Floats  # (levels, width)

    def __len__(self) -> int:
        return len(self.layers[-1].weights)

    def units(self, values: Floats) -> Floats:
        """From double precision, as BLAS rounds a row by where it lies in its block."""
        inputs = embedded(self.inputs.of(values), self.embeddings, self.inputs.places(values))
        return forward(self.layers, inputs)
