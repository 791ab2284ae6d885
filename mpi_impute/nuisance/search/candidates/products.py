"""Interactions: the product of a parent term and one more atom, as in the forward pass of MARS."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from math import inf

import numpy as np

from impute_kernels.terms import BOX
from mpi_impute.arrays import Floats, Ints
from mpi_impute.basis.atoms import CONSTANT, Atom, Term, atom_values, singly, times, without_each
from mpi_impute.nuisance.search.candidates.boundaries import movable_steps
from mpi_impute.nuisance.search.candidates.proposer import Candidates, Proposer, rotated
from mpi_impute.nuisance.search.sample_fit import SampleFit, Trial
from mpi_impute.nuisance.search.selection import ranked
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class ProductParameters:
    """How many products are screened and offered. Each limit bounds the time of a sweep."""

    max_factors: int = 4
    # The most recent terms that serve as parents, and the most recent factors that serve as atoms.
    max_parents: int = 120
    # This many recent terms are also parents without each factor, so that it can be replaced.
    max_reduced_parents: int = 24
    # With no more main effects than this, all their pairs are parents in the second iteration,
    # since three covariates may matter together where no two do.
    max_paired_effects: int = 20
    # Beyond this many pairs of a parent and an atom, a covariate's hinges are left out until it
    # is in some chosen term.
    max_screened: int = 40_000
    # The candidates that `Products` offers, and that `Marginals` and `StepProducts` each offer.
    max_products: int = 64
    max_variants: int = 24


PRODUCTS = ProductParameters()
_CENTRING_STRIDE = 8  # Screening needs only rough means, so they come from every eighth pilot row.


class Products(Proposer):
    """Screens every parent times every atom by a marginal t², and offers the best products."""

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        parents = _parents(fit, candidates.iteration)
        new_steps = [atom for atom in candidates.adaptive if atom.high == inf]
        atoms = _atoms(fit, new_steps, len(parents))
        if not atoms:
            return
        known = {*fit.basis.terms, *candidates.terms}
        best: set[Term] = set()
        for term in _screen(fit, parents, atoms):
            if term not in known:
                best.add(term)
            if len(best) == PRODUCTS.max_products:
                break
        # They are sorted, since the screening's order depends on single-precision rounding.
        candidates.terms += sorted(best, key=lambda term: (len(term), term))


class Marginals(Proposer):
    """Offers the lower-order terms of the newest products: each product less one factor.

    Screening centres the atoms and the basis does not, so a product often needs these beside it.
    """

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        marginals = [rest for term in candidates.newest for rest in without_each(term)]
        candidates.terms += marginals[: PRODUCTS.max_variants]


class StepProducts(Proposer):
    """Offers the basis's products with a continuous factor replaced by a known step on its axis."""

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        steps = movable_steps(fit.basis.terms, fit.dictionary)
        variants: list[Term] = []
        for term in rotated(fit.basis.terms, candidates.iteration):
            for atom, rest in zip(term, without_each(term), strict=True):
                axis = fit.dictionary.axis_of(atom.feature) if rest and atom.kind != BOX else None
                if axis is not None:
                    variants += [times(rest, s) for s in steps if s.feature == axis.feature]
        present = set(fit.basis.terms)
        new = [term for term in dict.fromkeys(variants) if term not in present]
        candidates.terms += new[: PRODUCTS.max_variants]


def _parents(fit: SampleFit, iteration: int) -> list[Term]:
    """Return the terms that may gain a factor."""
    dictionary, chosen = fit.dictionary, fit.chosen
    interacting = set(dictionary.interaction_atoms)
    # Of the starting terms, every number is a parent, but only the common levels are.
    linear = [(a,) for a in dictionary.linear if a == Atom(a.feature) or a in interacting]
    parents = [CONSTANT, *linear]
    parents += [t for t in chosen if len(t) < PRODUCTS.max_factors][-PRODUCTS.max_parents :]
    parents += [rest for t in chosen[-PRODUCTS.max_reduced_parents :] for rest in without_each(t)]
    if iteration == 1 and len(dictionary.main_effects) <= PRODUCTS.max_paired_effects:
        parents += combinations(sorted(dictionary.main_effects), 2)
    return list(dict.fromkeys(parents))


def _atoms(fit: SampleFit, new_steps: list[Atom], n_parents: int) -> list[Atom]:
    """Return the atoms that may be that factor."""
    used = [atom for term in fit.chosen for atom in term]
    recent = used[-PRODUCTS.max_parents :]
    atoms = list(dict.fromkeys([*fit.dictionary.interaction_atoms, *recent, *new_steps]))
    if n_parents * len(atoms) <= PRODUCTS.max_screened:
        return atoms
    active = {atom.feature for atom in used}
    return [atom for atom in atoms if atom.feature in active or not atom.is_hinge]


def _screen(fit: SampleFit, parents: list[Term], atoms: list[Atom]) -> Iterator[Term]:
    """Yield the products in the order of t₁² + t₂², down to 1.

    For a residual r and c = parent · (atom − its mean), t² = (Σ r c)² / Σ (r c)². That ignores the
    projection of c on the basis, and so takes only two matrix products for all the pairs.
    """
    indices = {term: k for k, term in enumerate(fit.basis.terms)}
    absent = [parent for parent in parents if parent not in indices]
    indices |= {term: k for k, term in enumerate(absent, len(fit.basis))}
    trial = fit.trial([*absent, *singly(atoms)[1:]])
    some_rows = np.ascontiguousarray(fit.dictionary.values[:, ::_CENTRING_STRIDE])
    means = atom_values(atoms, some_rows).mean(axis=1)
    parent_indices = np.array([indices[parent] for parent in parents])
    packed = fit.sum(partial(_screening_sums, trial, parent_indices, means))
    sums, squares = packed.reshape(2, 2, -1)
    with np.errstate(invalid="ignore"):  # A product of heavy-tailed atoms may have overflowed.
        t_squared = np.nan_to_num(sums**2 / (squares + 1e-30)).sum(axis=0)
    for pair in ranked(t_squared, 1.0):
        yield times(parents[pair // len(atoms)], atoms[pair % len(atoms)])


def _screening_sums(trial: Trial, parent_indices: Ints, means: Floats, block: Block) -> Floats:
    """Return Σ r c and Σ (r c)², as (2, residuals × parents, atoms).

    The atoms are the trial's last terms. The sums only rank, so single precision is enough.
    """
    sums = np.zeros((2, 2 * len(parent_indices), len(means)))
    for rows, chunk in trial.basis.chunks(block.x):
        residuals = trial.residuals(block, rows, trial.fitted(chunk)).astype(np.float32)
        atoms = np.subtract(chunk[-len(means) :], means[:, None], dtype=np.float32)
        parents = chunk[parent_indices].astype(np.float32)
        first = 0 if residuals[0].any() else 1  # A chunk of missing rows has no residual of y.
        scores = (residuals[first:, None] * parents).reshape(-1, parents.shape[1])
        sums[0, -len(scores) :] += scores @ atoms.T
        sums[1, -len(scores) :] += np.square(scores, out=scores) @ np.square(atoms, out=atoms).T
    return sums
