"""The kinds of term that the search may try. A `Proposer` offers the candidates of each kind."""

from __future__ import annotations

from mpi_impute.nuisance.search.candidates.boundaries import Boundaries
from mpi_impute.nuisance.search.candidates.cycles import Cycles
from mpi_impute.nuisance.search.candidates.directions import Directions
from mpi_impute.nuisance.search.candidates.products import Marginals, Products, StepProducts
from mpi_impute.nuisance.search.candidates.proposer import Proposer
from mpi_impute.nuisance.search.candidates.slopes import Slopes
from mpi_impute.nuisance.search.candidates.splines import Hinges, SingleValues, Steps

# They are asked in this order. `Products` follows the others, as it multiplies what they offer.
PROPOSERS: tuple[type[Proposer], ...] = (
    Directions, Cycles, Slopes, Hinges, Steps, SingleValues, StepProducts, Marginals, Products,
    Boundaries,
)  # fmt: skip
