"""A basis as it grows on one sample after another. This runs on the root alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import log, sqrt
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block, Rows
from mpi_impute.methods.adaptive import boundaries, candidates
from mpi_impute.methods.adaptive.passes import Cross, Screen, Spread, Summed, Trial
from mpi_impute.methods.adaptive.pool import Pool
from mpi_impute.methods.adaptive.pursuit import NOISE_FLOOR
from mpi_impute.methods.adaptive.selection import Shortlist, worth_keeping
from mpi_impute.methods.bases.atoms import CONSTANT, Atom, Term, atom_values
from mpi_impute.methods.bases.basis import Basis, Model
from mpi_impute.methods.gram import Inverse, Sums, block_sums


@dataclass(frozen=True, slots=True)
class Sample:
    size: int
    run: Callable[[Callable[[Rows], Any]], Any]  # a job, on every rank's part

    def sum(self, sweep: Callable[[Block], Floats]) -> Floats:
        return self.run(Summed(sweep))


@dataclass(frozen=True, slots=True)
class Gain:
    """What a pass did."""

    n_terms: int = 0
    shift: float = 0.0  # of the estimate, in standard errors


class Growth:
    def __init__(self, pool: Pool, pilot: Block, offset: float, n_rows: int) -> None:
        self.pool, self.pilot, self.offset, self.n_rows = pool, pilot, offset, n_rows
        self.basis = Basis(pool.features, (CONSTANT, *(Term(0, atom) for atom in pool.linear)))
        self.n_fixed = len(self.basis)
        self._unit = float(np.nanstd(pilot.y)) or 1.0
        self._turn, self._newest = 0, list[list[Atom]]()

    def move_to(self, sample: Sample) -> None:
        self._sample = sample
        self._refit(self.basis)

    def add_terms(self, room: int) -> Gain:
        """Screen all products roughly, orthogonalise the best exactly, and choose among those."""
        basis, pool, sample = self.basis, self.pool, self._sample
        steps = candidates.steps(self._newest, pool, self._residuals)
        parents, atoms = candidates.parents_and_atoms(basis, pool, steps)
        if not atoms:
            return Gain()
        means = atom_values(atoms, np.ascontiguousarray(pool.values[:, ::8])).mean(axis=1)
        screened = sample.sum(Screen(self._trial([Term(0, a) for a in atoms]), parents, means))
        direct = [
            *candidates.hinges(basis, pool, self._turn),
            *(Term(0, atom) for atom in steps),
            *candidates.codes(pool, self._residuals),
        ]
        products = candidates.best_products(screened, parents, atoms)
        self._turn += 1
        if not (terms := candidates.shortlist(basis, direct, products)):
            return Gain()

        cross = sample.sum(Cross(self._trial(terms)))
        shortlist = Shortlist(self.sums, self._inverse, cross, self._noise)
        if not len(finalists := shortlist.finalists()):
            return Gain()
        tried = [terms[k] for k in finalists]
        spread = sample.sum(Spread(self._trial(tried), shortlist.projection[finalists]))
        spread[0] *= self._unit**2
        cuts = self._cut() + candidates.handicaps(basis, tried, steps)
        choice = shortlist.choose(finalists, spread, cuts, room)
        if choice.terms:
            self._refit(
                basis.plus(terms[k] for k in choice.terms), shortlist.sums_with(choice.terms)
            )
        self._newest = [self.basis.factors(k) for k in range(len(basis), len(self.basis))]
        return Gain(len(choice.terms), choice.shift / self._std_error())

    def move_steps(self) -> bool:
        """Say whether any moved."""
        model, pool = Model(self.basis, self._coefficients, self.offset), self.pool
        if not (steps := boundaries.movable_steps(model, pool)):
            return False
        share = len(self.pilot) / self._sample.size
        blocks = self._sample.run(boundaries.Neighbourhoods.around(steps, pool, share))
        moves = {
            atom: new
            for atom, near in zip(steps, blocks, strict=True)
            if (new := boundaries.moved(atom, near, model, self._noise, pool)) != atom
        }
        if moves:
            self._refit(self.basis.replacing(moves, pool.features))
        return bool(moves)

    def prune(self) -> None:
        kept = worth_keeping(self.basis, self.sums, self._noise, self.n_fixed)
        if len(kept) < len(self.basis):
            self._refit(self.basis.only(kept), Sums(self.sums.packed[[*kept, -2, -1]][:, kept]))

    def _refit(self, basis: Basis, sums: Sums | None = None) -> None:
        sweep = partial(block_sums, basis, offset=self.offset)
        self.basis, self.sums = basis, sums or Sums(self._sample.sum(sweep))
        self._inverse = Inverse.of(self.sums.gram)
        self._coefficients = self._inverse(self.sums.targets)
        fitted = basis.combine(self._coefficients, self.pilot.x)
        self._residuals = self._trial([]).residuals(self.pilot, slice(None), fitted)

        # Per observed row of the present sample, whose rows weigh less the more there are.
        weight = self.pilot.weight[self.pilot.observed]
        floor = 3 * NOISE_FLOOR * (weight @ weight)
        noise = np.maximum((self._residuals**2).sum(axis=1), [floor, floor / 100]) / weight.sum()
        self._noise = noise * [self._unit**2, 1.0] * min(len(self.pilot) / self._sample.size, 1)

    def _trial(self, terms: list[Term]) -> Trial:
        basis = self.basis.plus(terms) if terms else self.basis
        return Trial(basis, len(self.basis), self._coefficients, self.offset, self._unit)

    def _cut(self) -> float:
        """The best of many useless terms reaches about 2 ln(their number) by chance."""
        cut = 2 * log(10 * max(len(self.pool.crossed), 20))
        # A term chosen by chance costs next to nothing where there are plenty of rows.
        return 0.8 * cut if self._sample.size > 1.5 * len(self.pilot) else cut

    def _std_error(self) -> float:
        """Roughly: var ψ is var Y plus the product of the two residuals' variances."""
        variances = self._noise * self._sample.size / self.sums.targets[1, 0]
        return sqrt((self._unit**2 + variances.prod()) / self.n_rows)
