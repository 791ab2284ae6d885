"""Oblique directions as further features: contrasts, single indices, and the logistic odds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.methods.adaptive.pool import Pool
from mpi_impute.methods.adaptive.pursuit import Pursuit, linear_direction
from mpi_impute.methods.bases.atoms import Atom, atom_values
from mpi_impute.methods.bases.features import Direction, Odds

_MOST_COORDINATES = 128
_ROWS_PER_COORDINATE = 30
_SAME_DIRECTION = 0.98


@dataclass(frozen=True, slots=True)
class Question:
    """One response, y or δ, on the coordinates that directions may combine."""

    points: Floats
    n_plain: int
    curved: list[int]
    y: Floats
    weight: Floats

    def answer(self) -> list[Floats]:
        """The linear direction, and then those of projection pursuit."""
        if self.y.min() == self.y.max():
            return [np.zeros(len(self.points))]
        pursuit = Pursuit(self.points, self.n_plain, self.curved, self.y, self.weight)
        return [linear_direction(self.points, self.y, self.weight), *pursuit.directions()]


class Coordinates:
    """The pool's tame atoms on the pilot, standardised; the most telling, if there are too many."""

    def __init__(self, pool: Pool, pilot: Block) -> None:
        self.pool, self.pilot = pool, pilot
        self.seen = pilot.observed & (pilot.weight > 0)
        atoms = [*pool.plain, *pool.alternative]
        points = atom_values(atoms, pool.values) if atoms else np.empty((0, len(pilot)))
        usable = np.flatnonzero(np.ptp(points[:, self.seen], axis=1) > 0)
        centre, scale = points.mean(axis=1), points.std(axis=1)
        points = (points[usable] - centre[usable, None]) / scale[usable, None]
        room = min(_MOST_COORDINATES, int(self.seen.sum()) // _ROWS_PER_COORDINATE)
        best = np.sort(np.argsort(-self._relevance(points))[:room]) if len(usable) > room else ...
        kept = usable[best]
        self.atoms: list[Atom] = [atoms[k] for k in kept]
        self.points, self.centre, self.scale = points[best], centre[kept], scale[kept]
        self.n_plain = int((kept < len(pool.plain)).sum())

    def questions(self) -> list[Question]:
        if self.n_plain < 2:
            return []
        continuous = {axis.smooth for axis in self.pool.axes}
        curved = [k for k, atom in enumerate(self.atoms) if atom.feature in continuous]
        pilot, seen = self.pilot, self.seen
        y = pilot.y[seen] - np.median(pilot.y[seen])
        return [
            Question(
                self.points.compress(seen, axis=1), self.n_plain, curved, y, pilot.weight[seen]
            ),
            Question(self.points, self.n_plain, curved, 1.0 * pilot.observed, pilot.weight),
        ]

    def add_to_pool(self, answers: list[list[Floats]]) -> None:
        if not answers:
            return
        (linear, *ridges), (logit, *missing_ridges) = answers
        known = list(self.points)
        # In order of precision, since of two that are nearly the same only the first stays.
        for weights in [*ridges, logit, *missing_ridges, linear]:
            along = weights @ self.points
            if not (length := along.std()) > 0:
                continue
            along = along / length
            is_new = all(abs(along @ other) < _SAME_DIRECTION * len(along) for other in known)
            if not (is_new or weights is logit):
                continue
            used = np.flatnonzero(weights)
            # The sign is arbitrary; fix it, as hinges and steps are not symmetric.
            sign = np.sign(weights[used[0]])
            slopes = sign * weights[used] / self.scale[used] / length
            atoms = tuple(self.atoms[k] for k in used)
            feature = self.pool.derive(Direction(atoms, slopes, -float(slopes @ self.centre[used])))
            if is_new:
                known.append(along)
                self.pool.add_direction(feature)
            if weights is logit:
                cap = min(float((-length * along[self.seen]).max()), 20.0)
                self.pool.crossed.append(Atom(self.pool.derive(Odds(feature, -sign * length, cap))))

    def _relevance(self, points: Floats) -> Floats:
        """How strongly y or δ follows each coordinate or its square."""
        pilot, relevance = self.pilot, np.zeros(len(points))
        for y, rows in (pilot.y, self.seen), (1.0 * pilot.observed, pilot.weight > 0):
            y = y[rows] - y[rows].mean()
            given = points.compress(rows, axis=1)
            for shape in given, np.minimum(given * given, 9.0):
                relevance += (shape @ y) ** 2 / (y @ y + 1e-300) / (shape.var(axis=1) + 1e-9)
        return relevance
