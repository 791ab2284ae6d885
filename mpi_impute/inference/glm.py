"""Newton's method for a generalised linear model with a canonical link, over a table on many ranks.

The coefficients solve Σ w U μ(Uᵀβ) = b, for a given b = Σ w U y. That maximises the concave
function bᵀβ − Σ w A(Uᵀβ), where A is the family's cumulant function and μ = A′. Each iteration is
one pass over the regressors' columns and one Reduce. Several right-hand sides share those passes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.normal_equations import CholeskySolver
from mpi_impute.parallel.communicator import Additive, Communicator

_TOLERANCE = 1e-8  # The iteration ends once a step is this small, relative to the coefficients.
_MAX_ITERATIONS = 60
# Coefficients are running off to infinity once some direction keeps less than this share of its
# information. That happens when the rows along it have a linear predictor near ±28.
_VANISHED = 1e-12
_MAX_STEP = 10.0  # No step moves a coefficient by more than this plus its own size.
_MAX_EXPONENT = 300.0  # The exponential of anything larger would overflow when it is added up.


@dataclass(frozen=True, slots=True)
class Family:
    """A response's distribution, through functions of the linear predictor."""

    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    cumulant: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]  # of the mean; it is also the mean's derivative
    bounds: tuple[float, float]  # of the response

    @property
    def is_linear(self) -> bool:
        return self is FAMILIES["gaussian"]


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, _MAX_EXPONENT))


FAMILIES = {
    "gaussian": Family(
        np.positive, np.positive, lambda eta: eta**2 / 2, np.ones_like, (-np.inf, np.inf)
    ),
    "binomial": Family(
        lambda mu: np.log(mu / (1 - mu)),
        lambda eta: 1 / (1 + _exp(-eta)),
        lambda eta: np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta))),
        lambda mu: mu * (1 - mu),
        (0.0, 1.0),
    ),
    "poisson": Family(np.log, _exp, _exp, np.positive, (0.0, np.inf)),
}


@dataclass(frozen=True, slots=True)
class Expansion(Additive):
    """Σ w A(Uᵀβ) and its first two derivatives, for each of several β."""

    value: Floats
    gradient: Floats
    hessian: Floats

    @classmethod
    def of(cls, family: Family, betas: Floats, terms: Floats, weight: Floats) -> Expansion:
        eta = betas @ terms
        mu = family.mean(eta)
        hessians = [(terms * own) @ terms.T for own in weight * family.variance(mu)]
        return cls(family.cumulant(eta) @ weight, (mu * weight) @ terms.T, np.array(hessians))


@dataclass(slots=True)
class Solution:
    """The state of Newton's method for each right-hand side."""

    betas: Floats  # the best so far
    trials: Floats  # where to evaluate next
    objectives: Floats
    hessians: Floats
    is_running: Mask
    is_solved: Mask
    weakest: Floats  # where it failed, the direction in which the coefficients ran off


def newton(
    comm: Communicator,
    expand: Callable[[Floats], Expansion],
    rhs: Floats,
    start: Floats,
    gram: Floats,
) -> Solution:
    """Solve for each row of `rhs`. Every rank must call it.

    `expand` makes one pass over all ranks' rows, and `gram` is Σ w U Uᵀ over those rows. A term
    that is collinear there keeps its value in `start`.
    """
    count = len(rhs)
    betas = np.tile(start, (count, 1))
    state = Solution(
        betas=betas,
        trials=betas.copy(),
        objectives=np.full(count, -np.inf),
        hessians=np.tile(gram, (count, 1, 1)),
        is_running=np.ones(count, bool),
        is_solved=np.zeros(count, bool),
        weakest=np.zeros(betas.shape),
    )
    for _ in range(_MAX_ITERATIONS):
        running = np.flatnonzero(state.is_running)
        if not len(running):
            break
        expansion = expand(state.trials[running])
        state = comm.on_root(_advance, state, running, expansion, rhs, gram)
    return state


def _advance(
    state: Solution, running: Ints, expansion: Expansion, rhs: Floats, gram: Floats
) -> Solution:
    """Take one step for each running problem, or halve its last step if that overshot."""
    kept = CholeskySolver.of(gram).kept
    among = np.ix_(kept, kept)
    for place, k in enumerate(running):
        trial = state.trials[k]
        objective = rhs[k] @ trial - expansion.value[place]
        rounding = 1e-11 * (np.abs(rhs[k]) @ np.abs(trial) + abs(expansion.value[place]))
        if not objective >= state.objectives[k] - rounding:
            state.trials[k] = (state.betas[k] + trial) / 2
            continue

        hessian = expansion.hessian[place]
        state.betas[k] = trial
        state.objectives[k] = objective
        state.hessians[k] = hessian
        information, directions = eigh(hessian[among], gram[among])
        state.weakest[k, kept] = directions[:, 0] * np.sqrt(np.diag(gram)[kept])
        if not information[0] > _VANISHED * information[-1]:
            state.is_running[k] = False
            continue

        step = np.zeros(len(trial))
        gradient = (rhs[k] - expansion.gradient[place])[kept]
        step[kept] = directions @ (gradient @ directions / information)
        size = np.abs(trial).max()
        longest = np.abs(step).max()
        if longest <= _TOLERANCE * (1 + size):
            state.betas[k] += step
            state.is_running[k] = False
            state.is_solved[k] = True
        state.trials[k] = trial + step * min(1.0, (_MAX_STEP + size) / (longest or 1.0))
    return state
