"""Oblique directions as further features: contrasts, single indices, straight or bent, and odds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, atom_values
from mpi_impute.basis.features import Direction, Odds, Product
from mpi_impute.nuisance.search.candidates.proposer import Proposer
from mpi_impute.nuisance.search.candidates.pursuit import Pursuit, linear_direction
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.selection import ranked
from mpi_impute.table.blocks import Block

_MAX_COORDINATES = 128
_ROWS_PER_COORDINATE = 30
_SAME_DIRECTION = 0.98
_MAX_PRODUCTS = 12
_PRODUCT_T2 = 20.0
_BENT_CHI2 = 35.0


class Directions(Proposer):
    """Adds the pilot's directions to the pool as axes, for other proposers to place terms on."""

    def enter(self, fit: SampleFit) -> None:
        if not fit.stage:
            coordinates = Coordinates(fit.dictionary, fit.pilot)
            projections = coordinates.projections()
            coordinates.add_to_pool(
                fit.workers.map([projection.indices for projection in projections])
            )


@dataclass(frozen=True, slots=True)
class Indices:
    linear: Floats
    ridges: list[Floats]
    # A single index that bends: weights of the coordinates, and then of the pairs' products.
    pairs: Sequence[tuple[int, int]] = ()
    bent: Floats | None = None


@dataclass(frozen=True, slots=True)
class Projection:
    """One response, y or δ, on the coordinates that directions may combine."""

    points: Floats
    n_plain: int
    curved: list[int]
    y: Floats
    weight: Floats

    def indices(self) -> Indices:
        points, y, weight = self.points, self.y, self.weight
        if y.min() == y.max():
            return Indices(np.zeros(len(points)), [])
        curved = np.clip(points[self.curved], -3.5, 3.5)
        pursuit = Pursuit(points, [points, curved**2, curved**2 * curved], y, weight)
        straight = Indices(linear_direction(points, y, weight), pursuit.directions(self.n_plain))
        if not (pairs := self._telling_products(straight.linear)):
            return straight
        products = np.array([points[a] * points[b] for a, b in pairs])
        products -= products.mean(axis=1, keepdims=True)
        wider = np.vstack([points, products])
        bent = linear_direction(wider, y, weight)
        if (
            not bent[len(points) :].any()
            or pursuit.chi_squared(bent @ wider, products) < _BENT_CHI2
        ):
            return straight
        used = np.flatnonzero(bent)
        bent[used] = Pursuit(wider[used], [], y, weight).refined(bent[used])
        return Indices(straight.linear, straight.ridges, pairs, bent)

    def _telling_products(self, linear: Floats) -> list[tuple[int, int]]:
        """The squares and products of coordinates that the response follows most."""
        plain, along = np.clip(self.points[: self.n_plain], -4, 4), linear @ self.points
        along, residual = along - along.mean(), self.y - self.y.mean()
        residual -= along * (along @ residual) / (along @ along + 1e-300)
        loaded = plain * residual
        t_squared = np.triu((loaded @ plain.T) ** 2 / (loaded**2 @ (plain**2).T + 1e-300))
        best = ranked(t_squared.ravel(), _PRODUCT_T2)[:_MAX_PRODUCTS]
        return [divmod(place, self.n_plain) for place in sorted(best.tolist())]


class Coordinates:
    """The pool's tame atoms on the pilot, standardised; the most telling, if there are too many."""

    def __init__(self, dictionary: Dictionary, pilot: Block) -> None:
        self.dictionary, self.pilot = dictionary, pilot
        self.seen = pilot.observed & (pilot.weight > 0)
        atoms = [*dictionary.main_effects, *dictionary.other_scales]
        points = atom_values(atoms, dictionary.values) if atoms else np.empty((0, len(pilot)))
        usable = np.flatnonzero(np.ptp(points[:, self.seen], axis=1) > 0)
        centre, scale = points.mean(axis=1), points.std(axis=1)
        points = (points[usable] - centre[usable, None]) / scale[usable, None]
        room = min(_MAX_COORDINATES, int(self.seen.sum()) // _ROWS_PER_COORDINATE)
        best = np.sort(ranked(self._relevance(points), 0.0)[:room]) if len(usable) > room else ...
        kept = usable[best]
        self.atoms: list[Atom] = [atoms[k] for k in kept]
        self.points, self.centre, self.scale = points[best], centre[kept], scale[kept]
        self.n_plain = int((kept < len(dictionary.main_effects)).sum())
        self._known = list(self.points)

    def projections(self) -> list[Projection]:
        if self.n_plain < 2:
            return []
        continuous = {axis.smooth for axis in self.dictionary.axes}
        curved = [k for k, atom in enumerate(self.atoms) if atom.feature in continuous]
        pilot, seen = self.pilot, self.seen
        y = pilot.y[seen] - np.median(pilot.y[seen])
        return [
            Projection(
                self.points.compress(seen, axis=1), self.n_plain, curved, y, pilot.weight[seen]
            ),
            Projection(self.points, self.n_plain, curved, 1.0 * pilot.observed, pilot.weight),
        ]

    def add_to_pool(self, found: list[Indices]) -> None:
        if not found:
            return
        response, missing = found
        # In order of precision, since of two that are nearly the same only the first stays.
        for ridge in response.ridges:
            self._add(self.atoms, ridge / self.scale)
        self._add(self.atoms, missing.linear / self.scale, with_odds=True)
        for direction in [*missing.ridges, response.linear]:
            self._add(self.atoms, direction / self.scale)
        for indices in found:
            if indices.bent is not None:
                count = len(self.atoms)
                products = [
                    Atom(self.dictionary.derive(self._product(*pair))) for pair in indices.pairs
                ]
                scales = [self.scale[a] * self.scale[b] for a, b in indices.pairs]
                slopes = np.append(indices.bent[:count] / self.scale, indices.bent[count:] / scales)
                self._add([*self.atoms, *products], slopes)

    def _product(self, a: int, b: int) -> Product:
        return Product((self.atoms[a], self.atoms[b]), (self.centre[a], self.centre[b]))

    def _add(self, atoms: list[Atom], slopes: Floats, with_odds: bool = False) -> None:
        if not len(used := np.flatnonzero(slopes)):
            return
        atoms, slopes = [atoms[k] for k in used], slopes[used]
        along = slopes @ atom_values(atoms, self.dictionary.values)
        middle, length = along.mean(), along.std()
        if not length > 0:
            return
        along = (along - middle) / length
        is_new = all(abs(along @ other) < _SAME_DIRECTION * len(along) for other in self._known)
        if not (is_new or with_odds):
            return
        length *= np.sign(slopes[0])  # which is arbitrary, while hinges are not symmetric
        feature = self.dictionary.derive(Direction(tuple(atoms), slopes / length, -middle / length))
        if is_new:
            self._known.append(along)
            self.dictionary.add_direction(feature)
        if with_odds:
            cap = min(float((-abs(length) * along[self.seen]).max()), 20.0)
            self.dictionary.interaction_atoms.append(
                Atom(self.dictionary.derive(Odds(feature, -length, cap)))
            )

    def _relevance(self, points: Floats) -> Floats:
        """How strongly y or δ follows each coordinate or its square."""
        pilot, relevance = self.pilot, np.zeros(len(points))
        for y, rows in (pilot.y, self.seen), (1.0 * pilot.observed, pilot.weight > 0):
            y = y[rows] - y[rows].mean()
            given = points.compress(rows, axis=1)
            for shape in given, np.minimum(given * given, 9.0):
                relevance += (shape @ y) ** 2 / (y @ y + 1e-300) / (shape.var(axis=1) + 1e-9)
        return relevance
