"""Atoms, the functions of one feature that terms are made of."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from impute_kernels.terms import BOX, RAMP, fill_terms
from mpi_impute.arrays import Floats, Ints


class Atom(NamedTuple):
    """A ramp is x − shift, held between low and high; a box is 1 where low < x ≤ high."""

    feature: int
    kind: int = RAMP
    shift: float = 0.0
    low: float = -inf
    high: float = inf


class Term(NamedTuple):
    """An earlier term times an atom. Term 0 is the constant."""

    parent: int
    atom: Atom


CONSTANT = Term(0, Atom(0))


def ramp(feature: int, low: float, high: float) -> Atom:
    return Atom(feature, RAMP, 0.0, float(low), float(high))


def hinge(feature: int, knot: float, end: float) -> Atom:
    """0 on one side of the knot; x − knot from there to `end`; flat beyond."""
    reach = float(end - knot)
    return Atom(feature, RAMP, float(knot), min(reach, 0.0), max(reach, 0.0))


def box(feature: int, low: float, high: float) -> Atom:
    return Atom(feature, BOX, 0.0, float(low), float(high))


def level(feature: int, code: int) -> Atom:
    return box(feature, code - 0.5, code + 0.5)


def wire(terms: Sequence[Term]) -> tuple[Ints, Floats]:
    """The terms as the two arrays that `fill_terms` takes."""
    table = np.array([(parent, *atom) for parent, atom in terms], dtype=np.float64)
    return table[:, :3].astype(np.int64), np.ascontiguousarray(table[:, 3:])


def atom_values(atoms: Sequence[Atom], features: Floats) -> Floats:
    """(atoms, rows)."""
    values = np.empty((len(atoms) + 1, features.shape[1]))
    values[0] = 1.0
    fill_terms(features, 0, *wire([CONSTANT, *(Term(0, atom) for atom in atoms)]), values)
    return values[1:]
