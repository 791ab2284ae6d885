"""Interactions: products of a term of the basis and one more atom."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import inf

import numpy as np

from impute_kernels.terms import BOX
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import CONSTANT, Atom, Term, atom_values, singly, times, without_each
from mpi_impute.basis.basis import Basis
from mpi_impute.nuisance.search.candidates.boundaries import movable_steps
from mpi_impute.nuisance.search.candidates.proposer import Candidates, Proposer, rotated
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.selection import ranked
from mpi_impute.nuisance.search.sweeps import Trial
from mpi_impute.table.blocks import Block

_MAX_FACTORS = 4
_MAX_PAIRS = 40_000  # of a parent and an atom, in one screening
_MAX_PARENTS = 120
_MAX_SWAPPED = 24
_MAX_PAIRED = 20
_SIMPLER = 24
_PRODUCTS = 64


class Products(Proposer):
    """Screens all products roughly, and offers the best."""

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        steps = [atom for atom in offer.placed if atom.high == inf]
        parents, atoms = _parents_and_atoms(fit.basis, fit.dictionary, steps, offer.turn)
        if not atoms:
            return
        known, best = {*fit.basis.terms, *offer.terms}, set[Term]()
        for term in _best_first(_screened(fit, parents, atoms), parents, atoms):
            if term not in known:
                best.add(term)
            if len(best) == _PRODUCTS:
                break
        # Not in the order of the screening, which carries the rounding of single precision.
        offer.terms += sorted(best, key=lambda term: (len(term), term))


class Simpler(Proposer):
    """The newest products, each less one factor. The atoms are centred when they are screened,
    so a product often needs these beside it."""

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        offer.terms += [rest for term in offer.newest for rest in without_each(term)][:_SIMPLER]


class Sharpened(Proposer):
    """Products of the basis with a smooth factor swapped for a step that its axis has."""

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        present, found = set(fit.basis.terms), list[Term]()
        steps = movable_steps(fit.basis.terms, fit.dictionary)
        for term in rotated(fit.basis.terms, offer.turn):
            for atom, rest in zip(term, without_each(term), strict=True):
                if rest and atom.kind != BOX and (axis := fit.dictionary.axis_of(atom.feature)):
                    found += [times(rest, s) for s in steps if s.feature == axis.feature]
        offer.terms += [term for term in dict.fromkeys(found) if term not in present][:_SIMPLER]


@dataclass(frozen=True, slots=True)
class _Screen:
    """A rough t-statistic for every parent times every atom. It only ranks, so it is float32."""

    trial: Trial  # of the parents that the basis lacks, and then of the atoms
    parents: Ints
    atom_means: Floats

    def __call__(self, block: Block) -> Floats:
        """(sum, sum of squares) × (residual, parent) × atom."""
        trial = self.trial
        sums = np.zeros((2, 2 * len(self.parents), len(self.atom_means)))
        means = self.atom_means[:, None]
        for rows, chunk in trial.basis.chunks(block.x):
            residuals = trial.residuals(block, rows, trial.fitted(chunk)).astype(np.float32)
            atoms = np.subtract(chunk[-len(means) :], means, dtype=np.float32)
            parents = chunk[self.parents].astype(np.float32)
            first = 0 if residuals[0].any() else 1  # missing rows have no residual of y
            loaded = (residuals[first:, None] * parents).reshape(-1, parents.shape[1])
            sums[0, -len(loaded) :] += loaded @ atoms.T
            sums[1, -len(loaded) :] += np.square(loaded, out=loaded) @ np.square(atoms, out=atoms).T
        return sums


def _screened(fit: SampleFit, parents: list[Term], atoms: list[Atom]) -> Floats:
    rows = {term: row for row, term in enumerate(fit.basis.terms)}
    lacking = [parent for parent in parents if parent not in rows]
    rows |= {term: row for row, term in enumerate(lacking, len(fit.basis))}
    trial = fit.trial([*lacking, *singly(atoms)[1:]])
    means = atom_values(atoms, np.ascontiguousarray(fit.dictionary.values[:, ::8])).mean(axis=1)
    return fit.sum(_Screen(trial, np.array([rows[parent] for parent in parents]), means))


def _parents_and_atoms(
    basis: Basis, dictionary: Dictionary, steps: list[Atom], turn: int
) -> tuple[list[Term], list[Atom]]:
    """The terms and the atoms whose products are screened.

    A term less one factor is a parent too, so that a factor can be swapped for a better one.
    """
    chosen = basis.terms[1 + len(dictionary.linear) :]
    common = set(dictionary.interaction_atoms)
    parents = [CONSTANT, *((a,) for a in dictionary.linear if a == Atom(a.feature) or a in common)]
    parents += [term for term in chosen if len(term) < _MAX_FACTORS][-_MAX_PARENTS:]
    parents += [rest for term in chosen[-_MAX_SWAPPED:] for rest in without_each(term)]
    if (
        turn == 1 and len(dictionary.main_effects) <= _MAX_PAIRED
    ):  # three may matter where no two do
        parents += combinations(sorted(dictionary.main_effects), 2)
    parents = list(dict.fromkeys(parents))
    used = [atom for term in chosen for atom in term]
    atoms = list(dict.fromkeys([*dictionary.interaction_atoms, *used[-_MAX_PARENTS:], *steps]))
    if len(parents) * len(atoms) > _MAX_PAIRS:
        # A wide table. Each covariate is tried whole; its hinges wait until it has shown promise.
        active = {atom.feature for atom in used}
        atoms = [a for a in atoms if a.feature in active or not a.is_hinge]
    return parents, atoms


def _best_first(screened: Floats, parents: list[Term], atoms: list[Atom]) -> Iterator[Term]:
    sums, squares = screened.reshape(2, 2, -1)
    with np.errstate(invalid="ignore"):  # a product of wild atoms may have overflowed
        scores = np.nan_to_num(sums**2 / (squares + 1e-30)).sum(axis=0)
    for place in ranked(scores, 1.0):
        yield times(parents[place // len(atoms)], atoms[place % len(atoms)])
