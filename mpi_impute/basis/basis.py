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

MAX_TERMS = 4_000  # The Gram matrix of this many terms takes 128 MB.
# This is not a power of two, whose rows would compete for the same cache lines.
_CHUNK_ROWS = 1_016
_FEATURE_CELLS = 2**17  # Features are computed 1 MB at a time, so that they stay in the cache.
_MIN_CODED_LEVELS = 16  # From this many levels on, codes are cheaper than a dense column for each.


@dataclass(frozen=True)
class Basis:
    """The K functions V(x) of a sieve, each a product of atoms of the `features`."""

    features: Features
    terms: tuple[Term, ...]  # The first is the constant.

    @cached_property
    def _instructions(self) -> tuple[Ints, Floats]:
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
        """Return the same terms with some atoms exchanged, which may need further `features`."""
        terms = (tuple(sorted(atoms.get(atom, atom) for atom in term)) for term in self.terms)
        return Basis(features or self.features, tuple(terms))

    def factors(self, term: int) -> Term:
        return self.terms[term]

    def chunks(
        self, x: Floats, scale: Floats | None = None, spare: int = 0
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield V(x) · scale as (terms + spare, rows), for a cache-sized chunk of rows at a time.

        Each chunk overwrites the one before. Its last `spare` rows are free for the caller's use.
        """
        height = len(self) + spare
        storage = np.empty(height * min(_CHUNK_ROWS, x.shape[1]))
        for slab, features in self._slabs(x):
            for start in range(0, features.shape[1], _CHUNK_ROWS):
                width = min(_CHUNK_ROWS, features.shape[1] - start)
                rows = slice(slab.start + start, slab.start + start + width)
                chunk = storage[: height * width].reshape(height, width)
                chunk[0] = 1.0 if scale is None else scale[rows]
                fill_terms(features, start, *self._instructions, chunk)
                yield rows, chunk

    def combine(self, coefficients: Floats, x: Floats) -> Floats:
        """Return `coefficients @ V(x)`, for coefficients of shape (functions, terms)."""
        coded = self._coded
        values = np.empty((len(coefficients), x.shape[1]))
        for first in range(0, len(coefficients), 2):
            pair = coded.as_pair(coefficients[first : first + 2])
            for rows, features in self._slabs(x):
                both = coded.level_values(pair, x[:, rows])
                add_term_values(features, *coded.instructions, pair[: coded.n_dense], both)
                values[first : first + 2, rows] = both[: len(values) - first]
        return values

    def total(self, x: Floats, weight: Floats) -> Floats:
        """Return Σ weight · V(x)."""
        coded = self._coded
        weight = np.ascontiguousarray(weight)
        sums = np.zeros(coded.size)
        for rows, features in self._slabs(x):
            add_term_sums(features, *coded.instructions, weight[rows], sums[: coded.n_dense])
        sums[coded.n_dense :] = coded.level_sums(x, weight, weight)[0]
        return sums[coded.places]

    def moments(self, vectors: Floats, x: Floats, y: Floats, weight: Floats) -> Moments:
        """Multiply one or two `vectors` by G = Σ weight · V Vᵀ, without forming G.

        This costs O(K) a row. The other sums of `Moments` come from the same pass.
        """
        coded = self._coded
        pair = coded.as_pair(vectors)
        # The rows are the two products, Σ weight · y V, Σ weight · V, and the diagonal of G.
        sums = np.zeros((5, coded.size))
        y, weight = np.ascontiguousarray(y), np.ascontiguousarray(weight)
        dense = coded.n_dense
        for rows, features in self._slabs(x):
            both = coded.level_values(pair, x[:, rows])
            own = weight[rows]
            add_term_moments(features, *coded.instructions, pair[:dense], both, y[rows], own, sums)
            sums[:2, dense:] += coded.level_sums(x[:, rows], *(both * own))
        sums[2:4, dense:] = coded.level_sums(x, weight * y, weight)
        sums[4, dense:] = sums[3, dense:]  # A dummy equals its own square.
        first, second, *others = sums[:, coded.places]
        return Moments(np.array([first, second][: len(vectors)]), *others)

    @property
    def n_dense(self) -> int:
        """The number of terms that are not held as codes."""
        return self._coded.n_dense

    def _slabs(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield the features, for as many rows at a time as suit the cache."""
        size = _CHUNK_ROWS * max(1, _FEATURE_CELLS // (_CHUNK_ROWS * max(len(self.features), 1)))
        for first in range(0, x.shape[1], size):
            rows = slice(first, min(first + size, x.shape[1]))
            yield rows, self.features.values(x[:, rows], self._needed)


@dataclass(frozen=True, slots=True)
class Moments:
    """The weighted sums from one pass of `Basis.moments`."""

    products: Floats  # G times each vector
    of_response: Floats  # Σ weight · y V
    total: Floats  # Σ weight · V
    diagonal: Floats  # The diagonal of G


@dataclass(frozen=True, slots=True)
class Model:
    """The outcome regression m̂ = offset + Vᵀβ, and the inverse propensity ŵ = Vᵀγ.

    They estimate E[Y | X] and 1/π(X). The offset is a typical response, which is subtracted before
    any sum is taken so that no digits are lost.
    """

    basis: Basis
    coefficients: Floats  # The two rows are β and γ.
    offset: float

    def evaluate(self, x: Floats) -> Floats:
        """Return m̂ − offset and ŵ, as a (2, rows) array."""
        return self.basis.combine(self.coefficients, x)

    def extrapolated(self, x: Floats) -> Floats:
        """Return the share of each row's imputation that does not come from the basis."""
        return np.zeros(x.shape[1])

    def predict(self, x: Floats) -> Floats:
        return self.offset + self.basis.combine(self.coefficients[:1], x)[0]


class CodedTerms:
    """A layout of the terms in which the dummies of large categories are looked up by code.

    The dense terms come first, and then there is a place for every level of those categories. A row
    then costs one look-up for each category, however many levels it has.
    """

    def __init__(self, features: Features, terms: tuple[Term, ...]) -> None:
        found = _levels(features, terms)
        coded = {k for levels in found.values() for k in levels.values()}
        dense = [k for k in range(len(terms)) if k not in coded]
        self.n_dense = len(dense)
        self.instructions = wire([terms[k] for k in dense])
        # The last place of each category is for all its later levels, which have no term.
        counts = np.array([max(levels) + 2 for levels in found.values()], np.int64)
        self._sources = list(found)
        self._starts = np.cumsum(counts) - counts
        self._last_codes = (counts[:, None] - 1).astype(np.int32)
        self.size = len(dense) + int(counts.sum())
        self.places = np.empty(len(terms), np.intp)  # This is each term's place in the layout.
        self.places[dense] = np.arange(len(dense))
        for start, levels in zip(self._starts, found.values(), strict=True):
            self.places[list(levels.values())] = len(dense) + start + np.array(list(levels))

    def as_pair(self, vectors: Floats) -> Floats:
        """Lay out one or two K-vectors as a (places, 2) array."""
        pair = np.zeros((self.size, 2))
        pair[self.places, : len(vectors)] = vectors.T
        return pair

    def level_values(self, pair: Floats, x: Floats) -> Floats:
        """Return what the coded levels add to both functions, as a (2, rows) array."""
        if not self._sources:
            return np.zeros((2, x.shape[1]))
        values = np.zeros((x.shape[1], 2))
        add_cell_values(self._codes(x), self._starts, pair[self.n_dense :], values)
        return np.ascontiguousarray(values.T)

    def level_sums(self, x: Floats, first: Floats, second: Floats) -> Floats:
        """Sum two vectors over the rows of each coded level, into a (2, places) array."""
        sums = np.zeros((self.size - self.n_dense, 2))
        if self._sources:
            add_cell_sums(self._codes(x), self._starts, np.column_stack([first, second]), sums)
        return sums.T

    def _codes(self, x: Floats) -> Ints:
        return np.minimum(x[self._sources].astype(np.int32, "C"), self._last_codes)


def _levels(features: Features, terms: tuple[Term, ...]) -> dict[int, dict[int, int]]:
    """Find the categories with many dummies, and map each of their codes to its term's index."""
    found: dict[int, dict[int, int]] = {}
    for k, term in enumerate(terms):
        if len(term) == 1 and term[0].high - term[0].low == 1:
            j, code = term[0].feature, round(term[0].low + 0.5)
            is_code = j < features.n_inputs and (features.centre[j], features.scale[j]) == (0, 1)
            if is_code and term[0] == level(j, code):
                found.setdefault(j, {})[code] = k
    return {j: levels for j, levels in found.items() if len(levels) >= _MIN_CODED_LEVELS}
