"""Finding the directions along which a response varies more than covariates do one at a time.

Projection pursuit: response = additive part + Σ g_k(θ_kᵀx), with each g_k a linear spline. Second
and third moments of the residual suggest a θ, and Gauss–Newton refines all of them together.
Points are (coordinates, rows), standardised.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.normal_equations import CholeskySolver

_KNOTS = np.array([-1.7, -1.0, -0.45, 0.0, 0.45, 1.0, 1.7])[:, None]
_MAX_DIRECTIONS = 3
_MAX_STEPS = 6
_KEEP_T2 = 6.0  # what a coordinate needs to stay in a direction
NOISE_FLOOR = 0.01  # of the variance: residuals finer than this are not worth chasing


@dataclass(frozen=True, slots=True)
class _Regression:
    coefficients: Floats
    inverse_gram: Floats
    cross: Floats
    gain: float  # the fall in the residual sum of squares


@dataclass(frozen=True, slots=True)
class _Ridges:
    directions: Floats
    splines: Floats
    fit: _Regression


class Pursuit:
    """Ridges beside an additive part, which is a constant and the rows of `additive`."""

    def __init__(self, points: Floats, additive: list[Floats], y: Floats, weight: Floats) -> None:
        self.points, self.root = points, np.sqrt(weight / weight.mean())
        self.covariance = np.atleast_2d(np.cov(points))
        base = np.vstack([np.ones(len(y)), *additive]) * self.root
        spread, axes = np.linalg.eigh(base @ base.T)
        real = spread > 1e-9 * spread[-1]
        self.base = (axes[:, real] / np.sqrt(spread[real])).T @ base
        self.centred = (y - np.average(y, weights=weight)) * self.root
        self.residual = self.centred - self.base @ self.centred @ self.base
        self._splines: Floats = np.empty((0, len(y)))

    def directions(self, n_plain: int) -> list[Floats]:
        """Seeds come from the first `n_plain` coordinates, which are tame and distinct."""
        ridges: _Ridges | None = None
        found: list[Floats] = []
        for _ in range(_MAX_DIRECTIONS):
            seed = self._best_seed(ridges, n_plain)
            if seed is None:
                break
            earlier = [] if ridges is None else list(ridges.directions)
            ridges, found = self._refine(np.array([*earlier, seed]))
            self._splines = ridges.splines
        return found

    def refined(self, direction: Floats) -> Floats:
        return self._refine(direction[None])[1][0]

    def chi_squared(self, along: Floats, beside: Floats) -> float:
        """What a ridge explains beyond the additive part, the ridges found, and `beside`."""
        known = np.vstack([self._splines, beside * self.root])
        splines = np.maximum(along / along.std() - _KNOTS, 0.0) * self.root
        gain = self._regress(np.vstack([known, splines])).gain
        return (gain - self._regress(known).gain) / self._noise(gain)

    def _noise(self, gain: float) -> float:
        left = self.residual @ self.residual - gain
        return float(max(left, NOISE_FLOOR * (self.centred @ self.centred)) / len(self.residual))

    def _regress(self, columns: Floats) -> _Regression:
        """The response on these columns, already weighted, and the additive part."""
        cross = columns @ self.base.T
        gram = columns @ columns.T
        ridge = np.diag(1e-7 * np.diag(gram) + 1e-9)
        inverse = np.linalg.inv(gram - cross @ cross.T + ridge)
        moments = columns @ self.residual
        coefficients = inverse @ moments
        return _Regression(coefficients, inverse, cross, float(coefficients @ moments))

    def _ridges(self, directions: Floats) -> _Ridges:
        lengths = np.sqrt(np.einsum("ki,ij,kj->k", directions, self.covariance, directions))
        directions = directions / lengths[:, None]
        splines = np.maximum((directions @ self.points)[:, None] - _KNOTS, 0.0)
        splines = np.multiply(splines, self.root, out=splines).reshape(-1, len(self.root))
        return _Ridges(directions, splines, self._regress(splines))

    def _best_seed(self, ridges: _Ridges | None, n_plain: int) -> Floats | None:
        residual, gain = self.residual, 0.0
        if ridges is not None:
            weights, gain = ridges.fit.coefficients, ridges.fit.gain
            residual = residual - weights @ ridges.splines + weights @ ridges.fit.cross @ self.base
        plain = self.points[:n_plain]
        spread, axes = np.linalg.eigh(self.covariance[:n_plain, :n_plain])
        whiten = axes / np.sqrt(np.maximum(spread, 0.02)) @ axes.T
        white = np.clip(whiten @ plain, -4, 4)
        loaded = white * (residual * self.root)
        curvature, principal = np.linalg.eigh(loaded @ white.T)
        odd = np.linalg.svd((white * white) @ loaded.T)[2]
        slope = white @ (self.centred * self.root)
        seeds = np.vstack(
            [principal.T[np.argsort(-np.abs(curvature), kind="stable")[:4]], odd[:2], slope]
        )
        seeds /= np.linalg.norm(seeds, axis=1, keepdims=True) + 1e-300

        def explained(along: Floats) -> float:
            square = along * along
            powers = np.array([square, square * along, square * square]) * self.root
            cross, gram = powers @ self.base.T, powers @ powers.T
            moments = powers @ residual
            left = gram - cross @ cross.T + 1e-6 * np.diag(np.diag(gram) + 1)
            return float(moments @ np.linalg.solve(left, moments))

        gains = [explained(along) for along in np.clip(seeds @ white, -3, 3)]
        # Moments of pure noise suggest directions too, whose gain grows with the dimension.
        if max(gains) < (20 + 4 * n_plain) * self._noise(gain):
            return None
        best = next(k for k, found in enumerate(gains) if found >= max(gains) * (1 - 1e-6))
        return np.pad(seeds[best] @ whiten, (0, len(self.points) - n_plain))

    def _refine(self, directions: Floats) -> tuple[_Ridges, list[Floats]]:
        """The refined ridges, and their directions without the coordinates that are noise."""
        ridges = self._ridges(directions)
        count, width = directions.shape
        for _ in range(_MAX_STEPS):
            weights = ridges.fit.coefficients.reshape(count, 1, -1)
            slopes = weights @ (ridges.splines > 0).reshape(count, len(_KNOTS), -1) * self.root
            gradients = (slopes * self.points).reshape(count * width, -1)
            linearised = self._regress(np.vstack([gradients, ridges.splines]))
            moves = linearised.coefficients[: count * width].reshape(count, width)
            # A move along the direction itself only rescales it.
            along = np.einsum("ki,ij,kj->k", moves, self.covariance, ridges.directions)
            moves = moves - along[:, None] * ridges.directions
            for length in 1.0, 0.3:
                moved = self._ridges(ridges.directions + length * moves)
                if moved.fit.gain > ridges.fit.gain:
                    break
            improvement = moved.fit.gain - ridges.fit.gain
            ridges = moved if improvement > 0 else ridges
            if improvement < max(width * self._noise(ridges.fit.gain), 0.02 * ridges.fit.gain):
                break

        pruned = []
        for k, direction in enumerate(ridges.directions):
            own = slice(k * width, (k + 1) * width)
            across = np.eye(width) - np.outer(direction, self.covariance @ direction)
            variance = across @ linearised.inverse_gram[own, own] @ across.T
            pruned.append(without_noise(direction, variance * self._noise(ridges.fit.gain)))
        return ridges, pruned


def linear_direction(points: Floats, y: Floats, weight: Floats) -> Floats:
    """The slopes of a linear fit, or of a logistic one if y takes two values, less the noise."""
    design = np.vstack([np.ones(len(y)), points])
    weight = weight / weight.mean()
    if ((y == y.min()) | (y == y.max())).all():
        y, coefficients = y == y.max(), np.zeros(len(design))
        for _ in range(8):
            chance = 1 / (1 + np.exp(-np.clip(coefficients @ design, -30, 30)))
            scaled = design * np.sqrt(weight * chance * (1 - chance))
            # A unit ridge keeps the slopes finite where the two values can be told apart exactly.
            variance = np.linalg.inv(scaled @ scaled.T + np.eye(len(design)))
            move = variance @ (design @ (weight * (y - chance)) - coefficients)
            coefficients += move
            if np.abs(move).max() < 0.03:
                break
    else:
        scaled = design * np.sqrt(weight)
        variance = CholeskySolver.of(scaled @ scaled.T)(np.eye(len(design)))
        coefficients = variance @ (design @ (weight * y))
        variance *= max(np.mean(weight * (y - coefficients @ design) ** 2), NOISE_FLOOR * y.var())
    return without_noise(coefficients[1:], variance[1:, 1:])


def without_noise(coefficients: Floats, variance: Floats) -> Floats:
    """Set the least significant coefficient to 0 and refit the rest, while one is insignificant."""
    coefficients, variance = coefficients.copy(), variance.copy()
    kept = np.flatnonzero(coefficients)
    while len(kept):
        spread = np.maximum(np.diag(variance)[kept], 1e-30)
        evidence = coefficients[kept] ** 2 / spread
        weakest = int(np.argmax(evidence <= evidence.min() * (1 + 1e-6)))
        if evidence[weakest] >= _KEEP_T2:
            break
        pull = variance[kept[weakest]] / spread[weakest]
        coefficients -= pull * coefficients[kept[weakest]]
        variance -= np.outer(pull, variance[kept[weakest]])
        kept = np.delete(kept, weakest)
    return np.where(np.isin(np.arange(len(coefficients)), kept), coefficients, 0.0)
