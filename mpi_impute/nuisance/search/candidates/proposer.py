"""The interface between the search and each kind of candidate term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from mpi_impute.basis.atoms import Atom, Term
from mpi_impute.nuisance.search.sample_fit import SampleFit

T = TypeVar("T")
_GOLDEN_RATIO = 0.6180339887


@dataclass(slots=True)
class Candidates:
    """The terms for one iteration to try. Each proposer adds its own."""

    iteration: int  # counted from 0, across both samples
    newest: list[Term]  # the terms that the previous iteration chose
    terms: list[Term] = field(default_factory=list)
    # The atoms that were positioned by looking at the residuals. They face a higher threshold.
    adaptive: list[Atom] = field(default_factory=list)


class Proposer(Protocol):
    """A source of candidates, made anew for each search. It overrides the hooks that it needs."""

    def start_sample(self, fit: SampleFit) -> None:
        """Prepare for a new sample, to which the basis has just been fitted."""
        return

    def propose(self, fit: SampleFit, candidates: Candidates) -> None:
        """Add to the candidates, at the start of an iteration."""
        return

    def revise(self, fit: SampleFit, newest: list[Term]) -> None:
        """Adjust the basis, after an iteration that chose the terms `newest`."""
        return


def golden_offset(iteration: int) -> float:
    """Return a number in [0, 1) that lies far from those of all earlier iterations."""
    return iteration * _GOLDEN_RATIO % 1


def rotated(items: Sequence[T], iteration: int) -> list[T]:
    """Rotate the items anew in each iteration, for callers that only try the first few."""
    start = int(len(items) * golden_offset(iteration))
    return [*items[start:], *items[:start]]
