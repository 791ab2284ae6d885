"""The greedy search for a basis. The root decides; every rank sums over its part of the sample."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import log

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block, Rows
from mpi_impute.data.sampling import Samples
from mpi_impute.data.table import Table
from mpi_impute.errors import Notice
from mpi_impute.methods.adaptive import candidates
from mpi_impute.methods.adaptive.directions import Coordinates, Question
from mpi_impute.methods.adaptive.passes import Cross, Screen, Spread, Trial
from mpi_impute.methods.adaptive.pool import Pool
from mpi_impute.methods.adaptive.pursuit import NOISE_FLOOR
from mpi_impute.methods.adaptive.selection import Shortlist
from mpi_impute.methods.bases.atoms import CONSTANT, Term, atom_values
from mpi_impute.methods.bases.basis import Basis
from mpi_impute.methods.gram import Inverse, Sums, block_sums
from mpi_impute.methods.sieve import Sieve
from mpi_impute.parallel.team import Team
from mpi_impute.parallel.threads import ordered_map

_MOST_PASSES = 10, 5  # on the pilot, and on the larger sample
_TERMS_A_PASS = 24
_MOST_CHOSEN = 300
_OBSERVED_PER_TERM = 12
Sweep = Callable[[Block], Floats]


def choose_basis(table: Table, samples: Samples, offset: float) -> tuple[Sieve, list[Notice]]:
    """Collective."""
    team, pilot = table.team, samples.pilot
    pool = Pool.of(table.inputs, pilot.x) if team.is_root else None
    searching = table.n_observed < table.n_rows and bool(table.inputs)
    if searching:
        coordinates = Coordinates(pool, pilot) if pool else None
        answers = _answered(coordinates.questions() if coordinates else [], team)
        if coordinates:
            coordinates.add_to_pool(answers)
    if pool is None:
        # Serve the root's sweeps until it sends the outcome instead.
        while not isinstance((order := team.bcast(None))[0], Sieve):
            team.reduce(_swept(samples.stages[order[0]], order[1]))
        return order

    def sweep_stage(stage: int, sweep: Sweep) -> Floats:
        team.bcast((stage, sweep))
        return team.reduce(_swept(samples.stages[stage], sweep))

    search = _Search(pool, samples, offset, min(table.n_observed, samples.sizes[-1]), sweep_stage)
    for stage, most_passes in enumerate(_MOST_PASSES[: len(samples.stages)]):
        search.run(stage, most_passes if searching else 0, samples.sizes[stage] / table.n_rows)
    notices = search.notices()
    team.bcast((Sieve(search.basis, offset), notices))
    return Sieve(search.basis, offset, search.sums), notices


def _swept(rows: Rows, sweep: Sweep) -> Floats:
    return rows.sum(sweep, "choosing the basis")


def _answered(questions: list[Question], team: Team) -> list[list[Floats]]:
    """The root's questions, answered side by side: on a second rank if there is one."""
    if team.size == 1:
        return list(ordered_map(Question.answer, questions))
    parcels = [questions[rank : rank + 1] for rank in range(team.size)]
    mine = [question.answer() for question in team.alltoall(parcels)[0]]
    return [answer for answers in team.gather(mine) for answer in answers]


class _Search:
    def __init__(
        self,
        pool: Pool,
        samples: Samples,
        offset: float,
        n_observed: int,
        sweep: Callable[[int, Sweep], Floats],
    ) -> None:
        self.pool, self.offset, self.sweep = pool, offset, sweep
        self.pilot, self.sizes = samples.pilot, samples.sizes
        self.basis = Basis(pool.features, (CONSTANT, *(Term(0, atom) for atom in pool.linear)))
        self.limit = len(self.basis) + min(_MOST_CHOSEN, n_observed // _OBSERVED_PER_TERM)
        self.unit = float(np.nanstd(self.pilot.y)) or 1.0
        self.matrix = pool.matrix()
        self.turn = 0

    def run(self, stage: int, most_passes: int, share: float) -> None:
        """Add terms on the sample of this stage, which holds about this share of the table."""
        self.sums = Sums(self.sweep(stage, partial(block_sums, self.basis, offset=self.offset)))
        # The best of many useless terms reaches about 2 ln(their number) by chance.
        cut = 2 * log(10 * max(len(self.pool.crossed), 20))
        if stage and share < 0.25:
            cut *= 0.8  # a term chosen by chance on a small part of the table costs next to nothing
        for _ in range(most_passes):
            room = min(_TERMS_A_PASS, self.limit - len(self.basis))
            if not room or self._add_terms(stage, cut, room) <= stage:
                break

    def notices(self) -> list[Notice]:
        if self.limit - 1 - len(self.pool.linear) < _MOST_CHOSEN or len(self.basis) < self.limit:
            return []
        message = (
            f"The basis reached its limit of {self.limit:,} terms while more still helped. "
            "Some bias may remain, which the interval does not allow for."
        )
        return [Notice("basis_limit", message)]

    def _add_terms(self, stage: int, cut: float, room: int) -> int:
        basis, pool = self.basis, self.pool
        inverse = Inverse.of(self.sums.gram)
        coefficients = inverse(self.sums.targets)

        def trial(terms: list[Term]) -> Trial:
            return Trial(basis.plus(terms), len(basis), coefficients, self.offset, self.unit)

        parents, atoms = candidates.parents_and_atoms(basis, pool)
        if not atoms:
            return 0
        means = atom_values(atoms, np.ascontiguousarray(self.matrix[:, ::8])).mean(axis=1)
        screened = self.sweep(stage, Screen(trial([Term(0, a) for a in atoms]), parents, means))
        bare = trial([])
        chunks = basis.chunks(self.pilot.x)
        residuals = np.hstack([bare.residuals(self.pilot, *chunk) for chunk in chunks])
        direct = [*candidates.hinges(basis, pool, self.turn), *candidates.steps(pool, residuals)]
        terms = candidates.shortlist(
            basis, direct, candidates.best_products(screened, parents, atoms)
        )
        self.turn += 1
        if not terms:
            return 0

        # Per observed row of this stage's sample, whose rows weigh less the more there are.
        weight = self.pilot.weight[self.pilot.observed]
        floor = 3 * NOISE_FLOOR * (weight @ weight)
        noise = np.maximum((residuals**2).sum(axis=1), [floor, floor / 100]) / weight.sum()
        noise *= np.array([self.unit**2, 1.0]) * self.sizes[0] / self.sizes[stage]
        shortlist = Shortlist(self.sums, inverse, self.sweep(stage, Cross(trial(terms))), noise)
        if not len(finalists := shortlist.finalists(cut)):
            return 0
        sweep = Spread(trial([terms[k] for k in finalists]), shortlist.projection[finalists])
        spread = self.sweep(stage, sweep)
        spread[0] *= self.unit**2
        chosen = shortlist.choose(finalists, spread, cut, room)
        self.basis, self.sums = basis.plus(terms[k] for k in chosen), shortlist.sums_with(chosen)
        return len(chosen)
