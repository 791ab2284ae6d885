"""What the search asks of each kind of term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from mpi_impute.basis.atoms import Atom, Term
from mpi_impute.nuisance.search.sample_fit import SampleFit

T = TypeVar("T")
GOLDEN = 0.6180339887


@dataclass(slots=True)
class Candidates:
    """The terms for one pass to try. Each proposer adds to it."""

    turn: int  # how many passes came before
    newest: list[Term]  # those that the pass before chose
    terms: list[Term] = field(default_factory=list)
    # Atoms that were put where the residuals pointed, and must therefore show more to be chosen.
    placed: list[Atom] = field(default_factory=list)


class Proposer(Protocol):
    """One is made for each search, on the root. It overrides the steps that it has a part in."""

    def enter(self, fit: SampleFit) -> None:
        """On each new sample."""
        return

    def propose(self, fit: SampleFit, offer: Candidates) -> None:
        """At the start of each pass."""
        return

    def revise(self, fit: SampleFit, newest: list[Term]) -> None:
        """After each pass that chose some terms."""
        return


def rotated(items: Sequence[T], turn: int) -> list[T]:
    """From another start at each turn, for callers that have time for the first few only."""
    start = int(len(items) * (turn * GOLDEN % 1))
    return [*items[start:], *items[:start]]
