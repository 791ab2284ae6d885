"""The constants that decide where overlap is poor, and how far to trust a fit there."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class SupportParameters:
    """When rows count as outside the common support, and what follows from that."""

    # A propensity below this is next to none: one observed row would stand for over 50. In a table
    # that is less than half observed, it is scaled down in proportion.
    min_propensity: float = 0.02
    # A tail of the propensity has no sharp edge, and a regression on few rows is already unsteady
    # on the way in. So a tail ends at this multiple of the limit, and may average half of that.
    # The multiple falls as 1/√N above `small_table` rows, until it is 1.
    tail_edge: float = 3.0
    small_table: int = 5_000
    # A tail must be significantly emptier than it would be at its edge plus this multiple.
    tail_margin: float = 2.0

    # The evidence for a region is −ln of its p-value, to which each search adds −ln of the number
    # of places that it tried. A false alarm then comes in under 1% of tables.
    min_evidence: float = 6.0
    min_level_evidence: float = 3.0
    # A region from the pilot stands if the whole table has at most this multiple of its limit.
    confirmation: float = 2.0

    # Unsupported rows matter if they are this share of the missing rows, or of those of one group.
    min_share: float = 0.01
    min_group_share: float = 0.05
    # A region with this many observed rows in its less often observed half is left to the
    # regression, since a small share of a large table is still enough to fit a curve to.
    enough_observed: int = 30

    # Under this fraction of the limit, a column is taken to rule the response out. The table is
    # refused if that holds for these shares of the missing rows. A trend can be followed some way
    # along a range, but not into a level.
    structural: float = 0.25
    refused_in_levels: float = 1 / 2
    refused_in_range: float = 2 / 3


@dataclass(frozen=True, slots=True)
class ExtrapolationParameters:
    """How the imputations outside the support are blended, and how their error is judged."""

    # This share of the observed rows, those of lowest propensity, is held out to compare the fits.
    edge_share: float = 0.12
    # A fit by trees rests on about this many rows at the end of the data.
    last_leaf_rows: int = 20
    # Outside the support, the sieve errs by at least this multiple of its own standard error.
    understatement: float = 2.0
    # The sieve earns half its share with this many observed rows outside the support: the first if
    # it beat a linear trend on the held-out rows, and the second if no trend held there.
    few_rows: int = 5
    many_rows: int = 60
    # Near a slanting border, a regression can run off in rows that a region just misses. They show
    # by a weight ŵ beyond that of all but this many of the pilot's observed rows.
    extreme_rows: int = 3
    # The cap keeps a leave-one-out residual finite for a row that a term fits exactly.
    max_leverage: float = 0.99


SUPPORT = SupportParameters()
EXTRAPOLATION = ExtrapolationParameters()
