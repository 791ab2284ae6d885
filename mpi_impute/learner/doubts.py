"""The bias that may be left after the learner, and the warning of it."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

from mpi_impute.errors import Notice

MATERIAL = 0.4  # standard errors of bias, for the learner to be worth its time
_WORTH_A_WARNING = 0.9  # standard errors
# What is left, as a share of the move from half the rows to all. It is from 0.1 on smooth tables
# to 1 on rough ones, and grows where the observed rows are few, as learning has hardly begun.
_LEFT_SHARE, _FEW_OBSERVED = (0.5, 1.25), 12_000
_CLEAR_MOVE, _CLEAR_IN_CELLS = 3.0, 2.0  # in their own errors
_ADVICE = "Some bias may remain, which the interval does not allow for."

TOO_FEW_TO_LEARN = Notice(
    "basis_limit",
    "The response and the chance of seeing it share structure that the basis lacks, and the "
    f"observed rows are too few to learn it. {_ADVICE}",
)


@dataclass(frozen=True, slots=True)
class Evidence:
    bias: float  # in standard errors of the estimate
    z: float  # in its own, so a z-score if there is none


@dataclass(frozen=True, slots=True)
class HeldOut:
    """The doubly robust estimate, less the offset, with each half scored by the other's fit."""

    estimate: float
    noise: float  # of its distance from another estimate on these rows, in standard errors


@dataclass(frozen=True, slots=True)
class Doubts:
    disagreement: float  # of the halves' fits, as a bias in standard errors
    is_cut_short: bool  # whether the trees were still gaining when they reached their limit
    held_out: HeldOut | None  # where the learner saw the whole table
    in_cells: Evidence | None  # on held-out rows, where a crossing showed the search's bias
    n_observed: int

    def weighed(self, estimate: float, std_error: float) -> tuple[float, list[Notice]]:
        """The bias of the wide sieve's `estimate` in standard errors, and any warning.

        The halves disagree by their noise, but share what neither could learn. That shows as an
        estimate that is still on the move between half of the rows and all of them.
        """
        bias, move = self.disagreement, 0.0
        seen = f"Fits to two halves of the rows disagree by {abs(bias):.1f} standard errors of bias"
        if self.held_out is not None:
            move = (estimate - self.held_out.estimate) / std_error
            least, most = _LEFT_SHARE
            share = min(least * sqrt(max(_FEW_OBSERVED / self.n_observed, 1)), most)
            if abs(move) > max(_CLEAR_MOVE * self.held_out.noise, abs(bias) / share):
                bias = -share * move
                seen = (
                    "Learning from all of them, and not from half, moved the estimate by "
                    f"{move:+.1f} standard errors, and more rows would move it on"
                )
        if self.in_cells is not None and abs(self.in_cells.z) > _CLEAR_IN_CELLS:
            left = self.in_cells.bias + move
            if left * self.in_cells.bias > 0 and abs(left) > abs(bias):
                bias = left
                seen = f"Rows that are alike still show a bias of {left:+.1f} standard errors"
        if self.is_cut_short:
            seen += "; the trees were still gaining when they reached their limit"
        elif abs(bias) <= _WORTH_A_WARNING:
            return bias, []
        cause = "The table has more structure than its rows can settle."
        return bias, [Notice("basis_limit", f"{cause} {seen}. {_ADVICE}")]
