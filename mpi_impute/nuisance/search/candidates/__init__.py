"""A file for each kind of term that the search may try."""

from __future__ import annotations

from mpi_impute.nuisance.search.candidates.boundaries import Boundaries
from mpi_impute.nuisance.search.candidates.cycles import Cycles
from mpi_impute.nuisance.search.candidates.directions import Directions
from mpi_impute.nuisance.search.candidates.products import Products, Sharpened, Simpler
from mpi_impute.nuisance.search.candidates.proposer import Proposer
from mpi_impute.nuisance.search.candidates.slopes import Slopes
from mpi_impute.nuisance.search.candidates.splines import Hinges, SingleValues, Steps

# In the order in which they are asked. Products come last, as they multiply what others offer.
PROPOSERS: tuple[type[Proposer], ...] = (
    Directions, Cycles, Slopes, Hinges, Steps, SingleValues, Sharpened, Simpler, Products,
    Boundaries,
)  # fmt: skip
