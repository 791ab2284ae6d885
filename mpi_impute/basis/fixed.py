"""The bases that are not chosen from the responses: linear, polynomial, and the paper's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement, count, islice

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, atom_values, level, ramp
from mpi_impute.basis.basis import MAX_TERMS, Basis
from mpi_impute.basis.features import Features, Lookup
from mpi_impute.encoding.inputs import Category, Clusters, Input
from mpi_impute.errors import InputError
from mpi_impute.phrases import flag

_CHUNK_ROWS = 4_000  # The intermediate arrays of this many rows stay in the cache.


@dataclass(frozen=True, slots=True)
class Variables:
    """The paper's d covariates: each number, and a dummy for all but one level of a category."""

    features: Features
    atoms: tuple[Atom, ...]

    def __len__(self) -> int:
        return len(self.atoms)

    def values(self, x: Floats) -> Floats:
        values = np.empty((len(self), x.shape[1]))
        for start in range(0, x.shape[1], _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            values[:, rows] = atom_values(self.atoms, self.features.values(x[:, rows]))
        return values

    def monomials(self, size: int) -> Basis:
        """Return the constant and the first `size` monomials, in graded lexicographic order."""
        if size >= MAX_TERMS:
            raise InputError(
                f"a basis of {size + 1:,} terms is more than the limit of {MAX_TERMS:,}; "
                f"lower {flag('c')}, or use the adaptive basis"
            )
        by_degree = (combinations_with_replacement(self.atoms, degree) for degree in count())
        terms = islice(chain.from_iterable(by_degree), size + 1 if self.atoms else 1)
        return Basis(self.features, tuple(terms))


def standardising(inputs: Sequence[Input], pilot_x: Floats) -> Features:
    """Scale numbers to mean 0 and variance 1 in the pilot. Categories keep their codes."""
    centre, scale = np.zeros(len(inputs)), np.ones(len(inputs))
    for j, (covariate, values) in enumerate(zip(inputs, pilot_x, strict=True)):
        if isinstance(covariate, Category | Clusters):
            continue
        if values.min() < values.max():
            centre[j], scale[j] = values.mean(), values.std()
        else:  # The column's other values are so rare that the pilot missed them.
            centre[j], scale[j] = values[0], covariate.high - covariate.low
    return Features(centre, scale)


def dummy_levels(category: Category) -> list[int]:
    """Return every level but the most often observed, which is the reference."""
    reference = int(np.argmax(category.observed))
    return [code for code in range(len(category.labels)) if code != reference]


def standardised(inputs: Sequence[Input], pilot_x: Floats) -> Variables:
    """Return the standardised numbers and the 0/1 dummies."""
    atoms = []
    for j, covariate in enumerate(inputs):
        if isinstance(covariate, Category):
            atoms += [level(j, code) for code in dummy_levels(covariate)]
        else:
            atoms.append(Atom(j))
    _check_count(len(atoms))
    return Variables(standardising(inputs, pilot_x), tuple(atoms))


def clipped(inputs: Sequence[Input], bound: float) -> Variables:
    """Scale as the paper does: clip to ±bound, then map the remaining range to [−1, 1]."""
    _check_count(sum(len(c.labels) - 1 if isinstance(c, Category) else 1 for c in inputs))
    centre, scale = np.zeros(len(inputs)), np.ones(len(inputs))
    atoms: list[Atom] = []
    dummies: list[Lookup] = []
    for j, covariate in enumerate(inputs):
        if isinstance(covariate, Category):
            for code in dummy_levels(covariate):
                signs = np.where(np.arange(len(covariate.labels)) == code, 1.0, -1.0)
                atoms.append(Atom(len(inputs) + len(dummies)))
                dummies.append(Lookup(j, signs, f"{covariate.name} = {covariate.labels[code]}"))
            continue
        assert not isinstance(covariate, Clusters)
        low, high = np.clip([covariate.low, covariate.high], -bound, bound)
        if low == high:
            raise InputError(
                f"column {covariate.name!r} runs from {covariate.low:g} to {covariate.high:g}, so "
                f"the paper's clipping to ±{bound:.2f} leaves it constant; standardise the "
                f"column first, or drop {flag('paper', True)}"
            )
        centre[j], scale[j] = (low + high) / 2, (high - low) / 2
        atoms.append(ramp(j, -1, 1))
    return Variables(Features(centre, scale, tuple(dummies)), tuple(atoms))


def _check_count(variables: int) -> None:
    if variables >= MAX_TERMS:
        raise InputError(
            f"with a dummy for each level there are {variables:,} covariates, more than the "
            f"limit of {MAX_TERMS:,}; the default method and basis pool rare levels"
        )
