"""A basis V, and the outcome regression and inverse propensity fitted on it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from impute_kernels.cells import add_cell_sums, add_cell_values
from impute_kernels.terms import add_term_moments, add_term_sums, add_term_values, fill_terms
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import Atom, Term, level, wire
from mpi_impute.basis.features import Features

MAX_TERMS = 4_000  # a Gram matrix of 128 MB
# Not a power of two, whose rows would compete for the same cache lines.
_CHUNK_ROWS = 1_016
_FEATURE_CELLS = 2**17


@dataclass(frozen=True)
class Basis:
    features: Features
    terms: tuple[Term, ...]  # the constant first

    @cached_property
    def _wired(self) -> tuple[Ints, Floats]:
        return wire(self.terms)

    @cached_property
    def _needed(self) -> list[int]:
        return self.features.needed_for(atom.feature for term in self.terms for atom in term)

    @cached_property
    def _coded(self) -> CodedTerms:
        return CodedTerms(self.features, self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def replacing(self, atoms: Mapping[Atom, Atom], features: Features | None = None) -> Basis:
        """The same terms with some atoms exchanged, which may need further `features`."""
        terms = (tuple(sorted(atoms.get(atom, atom) for atom in term)) for term in self.terms)
        return Basis(features or self.features, tuple(terms))

    def factors(self, term: int) -> Term:
        return self.terms[term]

    def chunks(
        self, x: Floats, scale: Floats | None = None, spare: int = 0
    ) -> Iterator[tuple[slice, Floats]]:
        """V(x) · scale as (terms + spare, rows), a cache-sized run of rows at a time.

        Each chunk overwrites the one before. Its `spare` last rows are the caller's to fill.
        """
        height = len(self) + spare
        storage = np.empty(height * min(_CHUNK_ROWS, x.shape[1]))
        for slab, features in self._slabs(x):
            for start in range(0, features.shape[1], _CHUNK_ROWS):
                width = min(_CHUNK_ROWS, features.shape[1] - start)
                rows = slice(slab.start + start, slab.start + start + width)
                chunk = storage[: height * width].reshape(height, width)
                chunk[0] = 1.0 if scale is None else scale[rows]
                fill_terms(features, start, *self._wired, chunk)
                yield rows, chunk

    def combine(self, coefficients: Floats, x: Floats) -> Floats:
        """`coefficients @ V(x)`, for coefficients of shape (functions, terms)."""
        coded, values = self._coded, np.empty((len(coefficients), x.shape[1]))
        for first in range(0, len(coefficients), 2):
            pair = coded.as_pair(coefficients[first : first + 2])
            for rows, features in self._slabs(x):
                both = coded.level_values(pair, x[:, rows])
                add_term_values(features, *coded.wired, pair[: coded.n_dense], both)
                values[first : first + 2, rows] = both[: len(values) - first]
        return values

    def total(self, x: Floats, weight: Floats) -> Floats:
        """Σ weight · V(x)."""
        coded, weight = self._coded, np.ascontiguousarray(weight)
        sums = np.zeros(coded.size)
        for rows, features in self._slabs(x):
            add_term_sums(features, *coded.wired, weight[rows], sums[: coded.n_dense])
        sums[coded.n_dense :] = coded.level_sums(x, weight, weight)[0]
        return sums[coded.places]

    def moments(self, vectors: Floats, x: Floats, y: Floats, weight: Floats) -> Moments:
        """With Λ = Σ weight · V Vᵀ, for one or two `vectors`. It costs K a row."""
        coded = self._coded
        pair, sums = coded.as_pair(vectors), np.zeros((5, coded.size))
        y, weight, dense = np.ascontiguousarray(y), np.ascontiguousarray(weight), coded.n_dense
        for rows, features in self._slabs(x):
            both, own = coded.level_values(pair, x[:, rows]), weight[rows]
            add_term_moments(features, *coded.wired, pair[:dense], both, y[rows], own, sums)
            sums[:2, dense:] += coded.level_sums(x[:, rows], *(both * own))
        sums[2:4, dense:] = coded.level_sums(x, weight * y, weight)
        sums[4, dense:] = sums[3, dense:]  # a level is its own square
        first, second, *others = sums[:, coded.places]
        return Moments(np.array([first, second][: len(vectors)]), *others)

    @property
    def n_dense(self) -> int:
        """The terms that are not held as codes."""
        return self._coded.n_dense

    def _slabs(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """The features, for as many rows at a time as suit the cache."""
        size = _CHUNK_ROWS * max(1, _FEATURE_CELLS // (_CHUNK_ROWS * max(len(self.features), 1)))
        for first in range(0, x.shape[1], size):
            rows = slice(first, min(first + size, x.shape[1]))
            yield rows, self.features.values(x[:, rows], self._needed)


@dataclass(frozen=True, slots=True)
class Moments:
    products: Floats  # Λ times each vector
    of_response: Floats  # Σ weight · y V
    total: Floats  # Σ weight · V
    diagonal: Floats  # Λ's


@dataclass(frozen=True, slots=True)
class Model:
    """m̂ = offset + Vᵀβ estimates E[Y | X], and ŵ = Vᵀγ estimates 1/π.

    The offset is a typical response. Sums are taken with it removed, to keep their digits.
    """

    basis: Basis
    coefficients: Floats  # the rows β and γ
    offset: float

    def evaluate(self, x: Floats) -> Floats:
        """The rows m̂ − offset and ŵ."""
        return self.basis.combine(self.coefficients, x)

    def predict(self, x: Floats) -> Floats:
        return self.offset + self.basis.combine(self.coefficients[:1], x)[0]


_MIN_CODED = 16  # levels with a term, for codes to be cheaper than dense columns


class CodedTerms:
    """The dense terms, followed by a place for every level of some categories."""

    def __init__(self, features: Features, terms: tuple[Term, ...]) -> None:
        found = _levels(features, terms)
        coded = {k for levels in found.values() for k in levels.values()}
        dense = [k for k in range(len(terms)) if k not in coded]
        self.n_dense, self.wired = len(dense), wire([terms[k] for k in dense])
        # The last place of each category is for all its later levels, which have no term.
        counts = np.array([max(levels) + 2 for levels in found.values()], np.int64)
        self._sources, self._starts = list(found), np.cumsum(counts) - counts
        self._last_codes = (counts[:, None] - 1).astype(np.int32)
        self.size = len(dense) + int(counts.sum())
        self.places = np.empty(len(terms), np.intp)  # of each term
        self.places[dense] = np.arange(len(dense))
        for start, levels in zip(self._starts, found.values(), strict=True):
            self.places[list(levels.values())] = len(dense) + start + np.array(list(levels))

    def as_pair(self, vectors: Floats) -> Floats:
        """One or two K-vectors, as (places, 2)."""
        pair = np.zeros((self.size, 2))
        pair[self.places, : len(vectors)] = vectors.T
        return pair

    def level_values(self, pair: Floats, x: Floats) -> Floats:
        """(2, rows): what the levels add."""
        if not self._sources:
            return np.zeros((2, x.shape[1]))
        values = np.zeros((x.shape[1], 2))
        add_cell_values(self._codes(x), self._starts, pair[self.n_dense :], values)
        return np.ascontiguousarray(values.T)

    def level_sums(self, x: Floats, first: Floats, second: Floats) -> Floats:
        """(2, the levels' places): the sums of both loads."""
        sums = np.zeros((self.size - self.n_dense, 2))
        if self._sources:
            add_cell_sums(self._codes(x), self._starts, np.column_stack([first, second]), sums)
        return sums.T

    def _codes(self, x: Floats) -> Ints:
        return np.minimum(x[self._sources].astype(np.int32, "C"), self._last_codes)


def _levels(features: Features, terms: tuple[Term, ...]) -> dict[int, dict[int, int]]:
    """For each category with many levels among the terms, each level's term."""
    found: dict[int, dict[int, int]] = {}
    for k, term in enumerate(terms):
        if len(term) == 1 and term[0].high - term[0].low == 1:
            j, code = term[0].feature, round(term[0].low + 0.5)
            is_code = j < features.n_inputs and (features.centre[j], features.scale[j]) == (0, 1)
            if is_code and term[0] == level(j, code):
                found.setdefault(j, {})[code] = k
    return {j: levels for j, levels in found.items() if len(levels) >= _MIN_CODED}
