"""Which terms to put on trial next."""

from __future__ import annotations

from collections.abc import Iterable
from math import log

import numpy as np

from impute_kernels.scans import sharpest_step
from impute_kernels.terms import BOX
from mpi_impute.arrays import Floats, Ints
from mpi_impute.methods.adaptive.pool import Axis, Pool
from mpi_impute.methods.adaptive.selection import ranked
from mpi_impute.methods.bases.atoms import Atom, Term, atom_values
from mpi_impute.methods.bases.basis import Basis

_MOST_FACTORS = 4
_MOST_PAIRS = 40_000  # of a parent and an atom, in one screening
_PRODUCTS = 64
_HINGES = 56
_KNOT_SPACING = 0.8
_CODES = 96
_MOST_INTERACTIONS = 12
_STEP_T2 = 10.0
_GOLDEN = 0.6180339887


def parents_and_atoms(basis: Basis, pool: Pool, steps: list[Atom]) -> tuple[Ints, list[Atom]]:
    """The terms and the atoms whose products are screened."""
    first_chosen = 1 + len(pool.linear)
    chosen = [term.atom for term in basis.terms[first_chosen:]]
    common = set(pool.crossed)
    parents = [
        k
        for k, (_, atom) in enumerate(basis.terms)
        if (k >= first_chosen or atom == Atom(atom.feature) or atom in common)
        and len(basis.factors(k)) < _MOST_FACTORS
    ]
    atoms = list(dict.fromkeys([*pool.crossed, *chosen, *steps]))
    if len(parents) * len(atoms) > _MOST_PAIRS:
        # A wide table. Each covariate is tried whole; its hinges wait until it has shown promise.
        active = {atom.feature for atom in chosen}
        atoms = [a for a in atoms if a.feature in active or not (a.low == 0.0 or a.high == 0.0)]
    return np.array(parents), atoms


def best_products(screened: Floats, parents: Ints, atoms: list[Atom]) -> Iterable[Term]:
    sums, squares = screened.reshape(2, 2, -1)
    with np.errstate(invalid="ignore"):  # a product of wild atoms may have overflowed
        scores = np.nan_to_num(sums**2 / (squares + 1e-30)).sum(axis=0)
    for place in ranked(scores, 1.0):
        yield Term(int(parents[place // len(atoms)]), atoms[place % len(atoms)])


def hinges(basis: Basis, pool: Pool, turn: int) -> list[Term]:
    """Hinges along the axes that have shown curvature, on a grid that shifts at every turn.

    They are too close to the basis for screening to see what they add, so they skip it.
    """
    used = {term.atom.feature for term in basis.terms[1 + len(pool.linear) :]}
    curved = [axis for axis in pool.axes if axis.family & used] if turn else pool.axes[::-1]
    grid = _KNOT_SPACING * (np.arange(-4, 4) + turn * _GOLDEN % 1)
    per_turn = _HINGES // 7
    start = turn * per_turn % len(curved) if len(curved) > per_turn else 0
    axes = (curved[start:] + curved[:start])[:per_turn]
    return [Term(0, atom) for axis in axes for atom in axis.hinges(grid.tolist())]


def steps(newest: list[list[Atom]], pool: Pool, residuals: Floats) -> list[Atom]:
    """A step wherever one of the pilot's residuals jumps along an axis.

    A jump may show only within an interaction, so each factor of the newest products is looked
    along too, with the residuals multiplied by the other factors.
    """
    found = [atom for axis in pool.axes for atom in _jumps(axis, residuals)]
    for factors in [factors for factors in newest if len(factors) > 1][:_MOST_INTERACTIONS]:
        values = atom_values(factors, pool.values)
        for k, factor in enumerate(factors):
            if factor.kind != BOX and (axis := pool.axis_of(factor.feature)):
                others = np.delete(values, k, axis=0).prod(axis=0)
                found += _jumps(axis, residuals * (others - others.mean()))
    return list(dict.fromkeys(found))


def _jumps(axis: Axis, residuals: Floats) -> list[Atom]:
    """The residuals' one sharpest step, if it stands out."""
    count = residuals.shape[1]
    reach = max(count // 24, min(count // 8, 150))
    t_squared, place = max(sharpest_step(axis.values, axis.order, r, reach) for r in residuals)
    return [axis.step_below(place)] if t_squared > _STEP_T2 + log(count) else []


def codes(pool: Pool, residuals: Floats) -> list[Term]:
    """Single values of the numbers whose residuals differ from value to value, the worst first."""
    found: list[tuple[float, Atom]] = []
    for column in pool.codes:
        count = len(column.atoms)
        t_squared = sum(
            np.bincount(column.places, r) ** 2 / (np.bincount(column.places, r * r) + 1e-300)
            for r in residuals
        )
        if np.sum(t_squared) > 2 * count + 6 * np.sqrt(count):
            found += zip(np.round(t_squared, 6).tolist(), column.atoms, strict=True)
    return [Term(0, atom) for _, atom in sorted(found, key=lambda pair: -pair[0])[:_CODES]]


def handicaps(basis: Basis, terms: list[Term], steps: list[Atom]) -> Floats:
    """What each term's score must have in hand, for being the best of more of its kind."""
    return np.array([len(basis.factors(t.parent)) + 4.0 * (t.atom in steps) for t in terms])


def shortlist(basis: Basis, direct: list[Term], products: Iterable[Term]) -> list[Term]:
    """The direct terms and the best products, less those that are there in another order."""
    factors = [tuple(sorted(basis.factors(term))) for term in range(len(basis))]
    seen, listed = set(factors), []
    for source, room in (direct, len(direct)), (products, _PRODUCTS):
        for term in source:
            key = tuple(sorted((*factors[term.parent], term.atom)))
            if key not in seen:
                seen.add(key)
                listed.append(term)
                if not (room := room - 1):
                    break
    return listed
