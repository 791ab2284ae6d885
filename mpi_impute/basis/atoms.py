"""Atoms, the functions of one feature that terms are made of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from impute_kernels.terms import BOX, RAMP, fill_terms
from mpi_impute.arrays import Floats, Ints

# A step lies just off the midpoint of two values, since a value that the pilot lacks could sit on
# the midpoint and be rounded to either side.
_STEP_POSITION = 0.4871


class Atom(NamedTuple):
    """A function of one feature x, which is a ramp or a box.

    A ramp is clip(x − shift, low, high). A box is 1 where low < x ≤ high, and 0 elsewhere.
    """

    feature: int
    kind: int = RAMP
    shift: float = 0.0
    low: float = -inf
    high: float = inf

    @property
    def is_hinge(self) -> bool:
        return self.kind == RAMP and 0.0 in (self.low, self.high)


Term = tuple[Atom, ...]  # A term is the product of its atoms.
CONSTANT: Term = ()


def times(term: Term, atom: Atom) -> Term:
    """Multiply a term by an atom. The factors are sorted, so that equal terms compare equal."""
    return tuple(sorted((*term, atom)))


def without_each(term: Term) -> list[Term]:
    """Return the term without its first factor, without its second, and so on."""
    return [term[:k] + term[k + 1 :] for k in range(len(term))]


def ramp(feature: int, low: float, high: float) -> Atom:
    """Return the atom clip(x, low, high)."""
    return Atom(feature, RAMP, 0.0, float(low), float(high))


def hinge(feature: int, knot: float, end: float) -> Atom:
    """Return the atom that is x − knot between `knot` and `end`, and constant outside."""
    reach = float(end - knot)
    return Atom(feature, RAMP, float(knot), min(reach, 0.0), max(reach, 0.0))


def box(feature: int, low: float, high: float) -> Atom:
    """Return the indicator of low < x ≤ high."""
    return Atom(feature, BOX, 0.0, float(low), float(high))


def step_between(below: Any, above: Any) -> Any:
    """Return the threshold of a step between two neighbouring values."""
    return below + _STEP_POSITION * (above - below)


def level(feature: int, code: int) -> Atom:
    """Return the dummy of one level of a category."""
    return box(feature, code - 0.5, code + 0.5)


def wire(terms: Sequence[Term]) -> tuple[Ints, Floats]:
    """Compile terms, of which the first is the constant, into instructions for `fill_terms`.

    Each instruction multiplies a row by an atom. Its integers are the row to write, the row to
    read, the feature and the kind; its floats are the shift and the two bounds. A term takes one
    instruction if it extends an earlier term by a factor, and otherwise one for each factor.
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
    """Return the constant, followed by each atom as a term of its own."""
    return (CONSTANT, *((atom,) for atom in atoms))


def atom_values(atoms: Sequence[Atom], features: Floats) -> Floats:
    """Evaluate the atoms, as an (atoms, rows) array."""
    values = np.empty((len(atoms) + 1, features.shape[1]))
    values[0] = 1.0
    fill_terms(features, 0, *wire(singly(atoms)), values)
    return values[1:]
