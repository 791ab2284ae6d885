"""Atoms, the functions of one feature that terms are made of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import inf
from typing import Any, NamedTuple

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

    @property
    def is_hinge(self) -> bool:
        return self.kind == RAMP and 0.0 in (self.low, self.high)


Term = tuple[Atom, ...]  # a product
CONSTANT: Term = ()


def times(term: Term, atom: Atom) -> Term:
    """The product, with its factors in the one order that makes equal terms equal."""
    return tuple(sorted((*term, atom)))


def without_each(term: Term) -> list[Term]:
    """The term less its first factor, less its second, and so on."""
    return [term[:k] + term[k + 1 :] for k in range(len(term))]


def ramp(feature: int, low: float, high: float) -> Atom:
    return Atom(feature, RAMP, 0.0, float(low), float(high))


def hinge(feature: int, knot: float, end: float) -> Atom:
    """0 on one side of the knot; x − knot from there to `end`; flat beyond."""
    reach = float(end - knot)
    return Atom(feature, RAMP, float(knot), min(reach, 0.0), max(reach, 0.0))


def box(feature: int, low: float, high: float) -> Atom:
    return Atom(feature, BOX, 0.0, float(low), float(high))


def step_between(below: Any, above: Any) -> Any:
    """Off the midpoint, where a value that the pilot lacks could sit and round either way."""
    return below + 0.4871 * (above - below)


def level(feature: int, code: int) -> Atom:
    return box(feature, code - 0.5, code + 0.5)


def wire(terms: Sequence[Term]) -> tuple[Ints, Floats]:
    """The steps of `fill_terms` for these terms, of which the first is the constant.

    A term is one step from an earlier term where there is such, and a step a factor otherwise.
    """
    rows: dict[Term, int] = {CONSTANT: 0}
    steps: list[tuple[float, ...]] = []
    for row, term in enumerate(terms[1:], 1):
        for k in reversed(range(len(term))):
            if (earlier := rows.get(term[:k] + term[k + 1 :])) is not None:
                steps.append((row, earlier, *term[k]))
                break
        else:
            steps += [(row, row if k else 0, *atom) for k, atom in enumerate(term)]
        rows[term] = row
    table = np.array(steps, dtype=np.float64).reshape(-1, 7)
    return table[:, :4].astype(np.int64), np.ascontiguousarray(table[:, 4:])


def singly(atoms: Iterable[Atom]) -> tuple[Term, ...]:
    """The constant, and each atom as a term."""
    return (CONSTANT, *((atom,) for atom in atoms))


def atom_values(atoms: Sequence[Atom], features: Floats) -> Floats:
    """(atoms, rows)."""
    values = np.empty((len(atoms) + 1, features.shape[1]))
    values[0] = 1.0
    fill_terms(features, 0, *wire(singly(atoms)), values)
    return values[1:]
