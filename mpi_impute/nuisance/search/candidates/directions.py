"""Linear combinations of covariates as further features, found once, on the pilot.

For the response y and for the indicator δ there are three kinds: the index of a linear or logistic
regression, the directions of projection pursuit, and an index that includes a few quadratic terms.
The logistic index for δ also gives the odds of being missing, in which 1/π is linear if that model
is right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.atoms import Atom, atom_values
from mpi_impute.basis.features import Direction, Odds, Product
from mpi_impute.nuisance.search.candidates.proposer import Proposer
from mpi_impute.nuisance.search.candidates.pursuit import ProjectionPursuit, linear_index
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.nuisance.search.selection import ranked
from mpi_impute.table.blocks import Block


@dataclass(frozen=True, slots=True)
class DirectionParameters:
    """Which coordinates a direction may combine, and which directions are kept."""

    # The cost grows as the square of the coordinates, and each needs observed rows to be estimated.
    max_coordinates: int = 128
    rows_per_coordinate: int = 30
    # A direction that correlates this well with a coordinate or an earlier direction adds nothing.
    max_correlation: float = 0.98
    # A quadratic index takes at most `max_products` products of two coordinates. Their t² must
    # exceed `min_product_t2`, which is about 2 ln p for the p pairs of the widest table.
    max_products: int = 12
    min_product_t2: float = 20.0
    # The index is kept if a spline along it gains this χ², on seven degrees of freedom.
    min_quadratic_chi2: float = 35.0
    # Coordinates are clipped at these standard deviations before they are raised to powers, so
    # that outliers decide nothing: in the additive part, in products, and in screening.
    additive_clip: float = 3.5
    product_clip: float = 4.0
    screening_clip: float = 3.0
    # The log odds of being missing are capped at the observed rows' largest, and at this.
    max_log_odds: float = 20.0


DIRECTIONS = DirectionParameters()


class Directions(Proposer):
    """Adds the pilot's directions to the dictionary as axes, for other proposers to use."""

    def start_sample(self, fit: SampleFit) -> None:
        if fit.stage == 0:
            coordinates = _Coordinates(fit.dictionary, fit.pilot)
            tasks = [problem.solve for problem in coordinates.problems()]
            coordinates.add_directions(fit.workers.map(tasks))


@dataclass(frozen=True, slots=True)
class _Indices:
    """The directions found for one response, as weights of the standardised coordinates."""

    linear: Floats
    pursued: list[Floats]
    pairs: Sequence[tuple[int, int]] = ()
    quadratic: Floats | None = None  # weights of the coordinates, and then of the pairs' products


@dataclass(frozen=True, slots=True)
class _IndexProblem:
    """The regression of one response, y or δ, on the coordinates. It can be sent to a rank."""

    points: Floats  # (coordinates, rows)
    n_main: int  # The first coordinates are main effects, and the rest their other scales.
    continuous: list[int]  # the coordinates whose additive effects are cubic, and not linear
    y: Floats
    weight: Floats

    def solve(self) -> _Indices:
        points, y, weight = self.points, self.y, self.weight
        if y.min() == y.max():
            return _Indices(np.zeros(len(points)), [])
        clip = DIRECTIONS.additive_clip
        clipped = np.clip(points[self.continuous], -clip, clip)
        pursuit = ProjectionPursuit(points, [points, clipped**2, clipped**2 * clipped], y, weight)
        found = _Indices(linear_index(points, y, weight), pursuit.directions(self.n_main))

        pairs = self._significant_pairs(found.linear)
        if not pairs:
            return found
        products = np.array([points[a] * points[b] for a, b in pairs])
        products -= products.mean(axis=1, keepdims=True)
        extended = np.vstack([points, products])
        quadratic = linear_index(extended, y, weight)
        if not quadratic[len(points) :].any():
            return found
        if pursuit.chi_squared(quadratic @ extended, products) < DIRECTIONS.min_quadratic_chi2:
            return found
        used = np.flatnonzero(quadratic)
        quadratic[used] = ProjectionPursuit(extended[used], [], y, weight).refined(quadratic[used])
        return _Indices(found.linear, found.pursued, pairs, quadratic)

    def _significant_pairs(self, linear: Floats) -> list[tuple[int, int]]:
        """Return the pairs (a, b) with the largest robust t² = (Σ r xₐ x_b)² / Σ (r xₐ x_b)².

        r is the residual from the linear index, and a may equal b.
        """
        main = np.clip(
            self.points[: self.n_main], -DIRECTIONS.product_clip, DIRECTIONS.product_clip
        )
        index = linear @ self.points
        index = index - index.mean()
        residual = self.y - self.y.mean()
        residual -= index * (index @ residual) / (index @ index + 1e-300)
        scores = main * residual
        t_squared = np.triu((scores @ main.T) ** 2 / (scores**2 @ (main**2).T + 1e-300))
        best = ranked(t_squared.ravel(), DIRECTIONS.min_product_t2)[: DIRECTIONS.max_products]
        return [divmod(cell, self.n_main) for cell in sorted(best.tolist())]


class _Coordinates:
    """The standardised atoms that directions may combine, screened if there are too many."""

    def __init__(self, dictionary: Dictionary, pilot: Block) -> None:
        self.dictionary, self.pilot = dictionary, pilot
        self.observed = pilot.observed & (pilot.weight > 0)
        atoms = [*dictionary.main_effects, *dictionary.other_scales]
        points = atom_values(atoms, dictionary.values) if atoms else np.empty((0, len(pilot)))
        kept = np.flatnonzero(np.ptp(points[:, self.observed], axis=1) > 0)
        centre, scale = points.mean(axis=1), points.std(axis=1)
        points = (points[kept] - centre[kept, None]) / scale[kept, None]
        supported = int(self.observed.sum()) // DIRECTIONS.rows_per_coordinate
        limit = min(DIRECTIONS.max_coordinates, supported)
        if len(kept) > limit:
            best = np.sort(ranked(self._relevance(points), 0.0)[:limit])
            kept, points = kept[best], points[best]
        self.atoms: list[Atom] = [atoms[k] for k in kept]
        self.points, self.centre, self.scale = points, centre[kept], scale[kept]
        self.n_main = int((kept < len(dictionary.main_effects)).sum())
        self._known = list(self.points)  # the coordinates, and then the directions added so far

    def problems(self) -> list[_IndexProblem]:
        """Return the regressions of y and of δ, or none if there is nothing to combine."""
        if self.n_main < 2:
            return []
        with_hinges = {axis.hinge_feature for axis in self.dictionary.axes}
        continuous = [k for k, atom in enumerate(self.atoms) if atom.feature in with_hinges]
        pilot, observed = self.pilot, self.observed
        y = pilot.y[observed] - np.median(pilot.y[observed])
        observed_points = self.points.compress(observed, axis=1)
        return [
            _IndexProblem(observed_points, self.n_main, continuous, y, pilot.weight[observed]),
            _IndexProblem(self.points, self.n_main, continuous, 1.0 * pilot.observed, pilot.weight),
        ]

    def add_directions(self, solutions: list[_Indices]) -> None:
        """Add the solutions of `problems` to the dictionary."""
        if not solutions:
            return
        response, propensity = solutions
        # The most precise go first, since of two that are nearly the same only the first stays.
        for direction in response.pursued:
            self._add(self.atoms, direction / self.scale)
        self._add(self.atoms, propensity.linear / self.scale, with_odds=True)
        for direction in [*propensity.pursued, response.linear]:
            self._add(self.atoms, direction / self.scale)
        for found in solutions:
            if found.quadratic is not None:
                products = [self._product(a, b) for a, b in found.pairs]
                product_scales = [self.scale[a] * self.scale[b] for a, b in found.pairs]
                slopes = found.quadratic / np.append(self.scale, product_scales)
                self._add([*self.atoms, *products], slopes)

    def _product(self, a: int, b: int) -> Atom:
        product = Product((self.atoms[a], self.atoms[b]), (self.centre[a], self.centre[b]))
        return Atom(self.dictionary.derive(product))

    def _add(self, atoms: list[Atom], slopes: Floats, with_odds: bool = False) -> None:
        """Add Σ slope · atom, standardised, as an axis. `with_odds` also adds exp(−that sum)."""
        used = np.flatnonzero(slopes)
        if not len(used):
            return
        atoms, slopes = [atoms[k] for k in used], slopes[used]
        dictionary = self.dictionary
        index = slopes @ atom_values(atoms, dictionary.values)
        mean, sd = index.mean(), index.std()
        if not sd > 0:
            return
        index = (index - mean) / sd
        limit = DIRECTIONS.max_correlation * len(index)
        is_new = all(abs(index @ other) < limit for other in self._known)
        if not (is_new or with_odds):
            return
        # A direction's sign is arbitrary but its hinges depend on it, so the first slope is made +.
        scale = sd * np.sign(slopes[0])
        feature = dictionary.derive(Direction(tuple(atoms), slopes / scale, -mean / scale))
        if is_new:
            self._known.append(index)
            dictionary.add_direction(feature)
        if with_odds:
            cap = min(float((-sd * index[self.observed]).max()), DIRECTIONS.max_log_odds)
            dictionary.interaction_atoms.append(Atom(dictionary.derive(Odds(feature, -scale, cap))))

    def _relevance(self, points: Floats) -> Floats:
        """Return the sum of n r² over the correlations r of y and δ with each x and x²."""
        pilot = self.pilot
        relevance = np.zeros(len(points))
        for y, rows in (pilot.y, self.observed), (1.0 * pilot.observed, pilot.weight > 0):
            y = y[rows] - y[rows].mean()
            x = points.compress(rows, axis=1)
            for power in x, np.minimum(x * x, DIRECTIONS.screening_clip**2):
                relevance += (power @ y) ** 2 / (y @ y + 1e-300) / (power.var(axis=1) + 1e-9)
        return relevance
