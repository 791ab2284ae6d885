"""Projection pursuit regression (Friedman and Stuetzle, 1981), and sparse linear indices.

The model is y = additive part + Σ gₖ(θₖᵀx), where each ridge function gₖ is a linear spline.
Moments of the residual suggest a starting θ, and Gauss–Newton refines all the directions together.
`points` are always standardised, as (coordinates, rows).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.normal_equations import CholeskySolver


@dataclass(frozen=True, slots=True)
class PursuitParameters:
    """How directions are started, refined and made sparse. The values are empirical."""

    # The knots of a ridge function, in standard deviations along its direction.
    knots: tuple[float, ...] = (-1.7, -1.0, -0.45, 0.0, 0.45, 1.0, 1.7)
    max_directions: int = 3
    # The residual variance counts as at least this fraction of y's. Finer detail is not pursued.
    noise_floor: float = 0.01
    # A coordinate needs this t² to stay in a direction.
    min_t2: float = 6.0

    # How many starting directions come from the residual's second and third moments.
    second_moment_starts: int = 4
    third_moment_starts: int = 2
    # Whitening takes eigenvalues as at least this, so that it does not magnify collinear noise.
    min_eigenvalue: float = 0.02
    # Whitened coordinates, and projections of them, are clipped at these standard deviations.
    coordinate_clip: float = 4.0
    projection_clip: float = 3.0
    # Moments of pure noise suggest directions too, whose χ² grows with the dimension d. So a start
    # must gain `min_start_chi2` + `start_chi2_per_coordinate` d.
    min_start_chi2: int = 20
    start_chi2_per_coordinate: int = 4

    # Gauss–Newton tries these step lengths in order. It stops once a step gains less than one σ²
    # for each coordinate, which noise would, or less than `tolerance` of the gain so far.
    max_steps: int = 6
    step_lengths: tuple[float, ...] = (1.0, 0.3)
    tolerance: float = 0.02
    # A logistic regression stops once no coefficient moves by more than `logistic_tolerance`.
    max_logistic_steps: int = 8
    logistic_tolerance: float = 0.03


PURSUIT = PursuitParameters()
_TIE = 1e-6  # Values this close are tied and the first wins, so that rounding decides nothing.


@dataclass(frozen=True, slots=True)
class _Regression:
    """A least-squares fit of some columns, beside the additive part."""

    coefficients: Floats
    inverse_gram: Floats
    on_additive: Floats  # the columns' products with the additive part's orthonormal basis
    gain: float  # the fall in the residual sum of squares


@dataclass(frozen=True, slots=True)
class _RidgeFunctions:
    directions: Floats  # (directions, coordinates), each giving a projection of variance 1
    splines: Floats  # (directions × knots, rows), weighted
    fit: _Regression


class ProjectionPursuit:
    """Ridge functions beside an additive part, which is a constant and the rows of `additive`.

    Every vector over the rows is held multiplied by the roots of their weights.
    """

    def __init__(self, points: Floats, additive: list[Floats], y: Floats, weight: Floats) -> None:
        self.points = points
        self.root_weight = np.sqrt(weight / weight.mean())
        self.covariance = np.atleast_2d(np.cov(points))
        columns = np.vstack([np.ones(len(y)), *additive]) * self.root_weight
        eigenvalues, eigenvectors = np.linalg.eigh(columns @ columns.T)
        nonzero = eigenvalues > 1e-9 * eigenvalues[-1]
        # The additive part is held as an orthonormal basis, so projecting it out is one product.
        self.additive = (eigenvectors[:, nonzero] / np.sqrt(eigenvalues[nonzero])).T @ columns
        self.centred = (y - np.average(y, weights=weight)) * self.root_weight
        self.residual = self.centred - self.additive @ self.centred @ self.additive
        self._splines: Floats = np.empty((0, len(y)))

    def directions(self, n_main: int) -> list[Floats]:
        """Add directions one by one, each started within the first `n_main` coordinates."""
        ridges: _RidgeFunctions | None = None
        sparse: list[Floats] = []
        for _ in range(PURSUIT.max_directions):
            start = self._best_start(ridges, n_main)
            if start is None:
                break
            earlier = [] if ridges is None else list(ridges.directions)
            ridges, sparse = self._gauss_newton(np.array([*earlier, start]))
            self._splines = ridges.splines
        return sparse

    def refined(self, direction: Floats) -> Floats:
        """Return the direction of a single-index model, starting from this one."""
        return self._gauss_newton(direction[None])[1][0]

    def chi_squared(self, index: Floats, beside: Floats) -> float:
        """Return the χ² of a spline along `index`, given the model so far and `beside`."""
        known = np.vstack([self._splines, beside * self.root_weight])
        splines = _hinges(index / index.std()) * self.root_weight
        gain = self._regress(np.vstack([known, splines])).gain
        return (gain - self._regress(known).gain) / self._noise(gain)

    def _noise(self, gain: float) -> float:
        """Return the residual variance σ² of a fit that has this gain."""
        squares = self.residual @ self.residual - gain
        floor = PURSUIT.noise_floor * (self.centred @ self.centred)
        return float(max(squares, floor) / len(self.residual))

    def _regress(self, columns: Floats) -> _Regression:
        """Regress y on these weighted columns and the additive part, by Frisch–Waugh–Lovell."""
        on_additive = columns @ self.additive.T
        gram = columns @ columns.T
        jitter = np.diag(1e-7 * np.diag(gram) + 1e-9)
        inverse = np.linalg.inv(gram - on_additive @ on_additive.T + jitter)
        rhs = columns @ self.residual
        coefficients = inverse @ rhs
        return _Regression(coefficients, inverse, on_additive, float(coefficients @ rhs))

    def _fit_splines(self, directions: Floats) -> _RidgeFunctions:
        lengths = np.sqrt(np.einsum("ki,ij,kj->k", directions, self.covariance, directions))
        directions = directions / lengths[:, None]
        splines = _hinges((directions @ self.points)[:, None])
        splines *= self.root_weight
        splines = splines.reshape(-1, len(self.root_weight))
        return _RidgeFunctions(directions, splines, self._regress(splines))

    def _best_start(self, ridges: _RidgeFunctions | None, n_main: int) -> Floats | None:
        """Return a further direction to start from, or None if none beats noise.

        With x whitened and r the residual, the candidates are the principal Hessian directions
        (Li, 1992), which are eigenvectors of Σ r x xᵀ and find even ridge functions; the singular
        vectors of Σ r x² xᵀ, which find odd ones; and the linear slope Σ y x. The best is that
        along which a quartic explains the most.
        """
        residual, gain = self.residual, 0.0
        if ridges is not None:
            coefficients, gain = ridges.fit.coefficients, ridges.fit.gain
            additive_part = coefficients @ ridges.fit.on_additive @ self.additive
            residual = residual - coefficients @ ridges.splines + additive_part
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance[:n_main, :n_main])
        root_eigenvalues = np.sqrt(np.maximum(eigenvalues, PURSUIT.min_eigenvalue))
        whitening = eigenvectors / root_eigenvalues @ eigenvectors.T
        clip = PURSUIT.coordinate_clip
        x = np.clip(whitening @ self.points[:n_main], -clip, clip)

        scores = x * (residual * self.root_weight)
        curvatures, principal = np.linalg.eigh(scores @ x.T)
        even = principal.T[np.argsort(-np.abs(curvatures), kind="stable")]
        odd = np.linalg.svd((x * x) @ scores.T)[2]
        slope = x @ (self.centred * self.root_weight)
        starts = np.vstack(
            [even[: PURSUIT.second_moment_starts], odd[: PURSUIT.third_moment_starts], slope]
        )
        starts /= np.linalg.norm(starts, axis=1, keepdims=True) + 1e-300

        clip = PURSUIT.projection_clip
        gains = [self._quartic_gain(index, residual) for index in np.clip(starts @ x, -clip, clip)]
        min_chi2 = PURSUIT.min_start_chi2 + PURSUIT.start_chi2_per_coordinate * n_main
        if max(gains) < min_chi2 * self._noise(gain):
            return None
        best = next(k for k, found in enumerate(gains) if found >= max(gains) * (1 - _TIE))
        return np.pad(starts[best] @ whitening, (0, len(self.points) - n_main))

    def _quartic_gain(self, index: Floats, residual: Floats) -> float:
        """Return the sum of squares that the second to fourth powers of the index explain."""
        square = index * index
        powers = np.array([square, square * index, square * square]) * self.root_weight
        on_additive = powers @ self.additive.T
        gram = powers @ powers.T
        gram = gram - on_additive @ on_additive.T + 1e-6 * np.diag(np.diag(gram) + 1)
        rhs = powers @ residual
        return float(rhs @ np.linalg.solve(gram, rhs))

    def _gauss_newton(self, directions: Floats) -> tuple[_RidgeFunctions, list[Floats]]:
        """Refine the directions. Return the fit, and them without insignificant coordinates.

        Since g((θ + Δ)ᵀx) ≈ g(θᵀx) + g′(θᵀx) xᵀΔ, a step regresses y on g′x and the splines.
        """
        ridges = self._fit_splines(directions)
        count, width = directions.shape
        for _ in range(PURSUIT.max_steps):
            coefficients = ridges.fit.coefficients.reshape(count, 1, -1)
            is_active = (ridges.splines > 0).reshape(count, len(PURSUIT.knots), -1)
            derivatives = coefficients @ is_active * self.root_weight
            jacobian = (derivatives * self.points).reshape(count * width, -1)
            linearised = self._regress(np.vstack([jacobian, ridges.splines]))
            moves = linearised.coefficients[: count * width].reshape(count, width)
            # A move along the direction itself would only rescale it.
            parallel = np.einsum("ki,ij,kj->k", moves, self.covariance, ridges.directions)
            moves = moves - parallel[:, None] * ridges.directions
            for length in PURSUIT.step_lengths:
                moved = self._fit_splines(ridges.directions + length * moves)
                if moved.fit.gain > ridges.fit.gain:
                    break
            improvement = moved.fit.gain - ridges.fit.gain
            if improvement > 0:
                ridges = moved
            gain = ridges.fit.gain
            if improvement < max(width * self._noise(gain), PURSUIT.tolerance * gain):
                break

        sparse = []
        for k, direction in enumerate(ridges.directions):
            block = slice(k * width, (k + 1) * width)
            across = np.eye(width) - np.outer(direction, self.covariance @ direction)
            covariance = across @ linearised.inverse_gram[block, block] @ across.T
            sparse.append(_drop_insignificant(direction, covariance * self._noise(ridges.fit.gain)))
        return ridges, sparse


def linear_index(points: Floats, y: Floats, weight: Floats) -> Floats:
    """Return the significant slopes of a linear regression, or a logistic one if y is binary."""
    design = np.vstack([np.ones(len(y)), points])
    weight = weight / weight.mean()
    if ((y == y.min()) | (y == y.max())).all():
        coefficients, covariance = _logistic_regression(design, 1.0 * (y == y.max()), weight)
    else:
        weighted = design * np.sqrt(weight)
        inverse = CholeskySolver.of(weighted @ weighted.T)(np.eye(len(design)))
        coefficients = inverse @ (design @ (weight * y))
        variance = np.mean(weight * (y - coefficients @ design) ** 2)
        covariance = inverse * max(variance, PURSUIT.noise_floor * y.var())
    return _drop_insignificant(coefficients[1:], covariance[1:, 1:])


def _logistic_regression(design: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients and their covariance, by Newton's method.

    A unit ridge penalty keeps the coefficients finite where the two classes are separable.
    """
    coefficients = np.zeros(len(design))
    for _ in range(PURSUIT.max_logistic_steps):
        probability = 1 / (1 + np.exp(-np.clip(coefficients @ design, -30, 30)))
        weighted = design * np.sqrt(weight * probability * (1 - probability))
        covariance = np.linalg.inv(weighted @ weighted.T + np.eye(len(design)))
        move = covariance @ (design @ (weight * (y - probability)) - coefficients)
        coefficients += move
        if np.abs(move).max() < PURSUIT.logistic_tolerance:
            break
    return coefficients, covariance


def _drop_insignificant(coefficients: Floats, covariance: Floats) -> Floats:
    """Backward elimination: set the weakest coefficient to 0 and refit, while its t² is too low."""
    coefficients, covariance = coefficients.copy(), covariance.copy()
    kept = np.flatnonzero(coefficients)
    while len(kept):
        variances = np.maximum(np.diag(covariance)[kept], 1e-30)
        t_squared = coefficients[kept] ** 2 / variances
        weakest = int(np.argmax(t_squared <= t_squared.min() * (1 + _TIE)))
        if t_squared[weakest] >= PURSUIT.min_t2:
            break
        slopes = covariance[kept[weakest]] / variances[weakest]
        coefficients -= slopes * coefficients[kept[weakest]]
        covariance -= np.outer(slopes, covariance[kept[weakest]])
        kept = np.delete(kept, weakest)
    return np.where(np.isin(np.arange(len(coefficients)), kept), coefficients, 0.0)


def _hinges(index: Floats) -> Floats:
    """Return max(index − knot, 0), with the knots along the last axis but one."""
    return np.maximum(index - np.array(PURSUIT.knots)[:, None], 0.0)
