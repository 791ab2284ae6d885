"""From an estimate and its standard error to an interval."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from statistics import NormalDist

from mpi_impute.results.records import Interval

_FEW_ONES = 10


def multiplier(level: float, degrees_of_freedom: float) -> float:
    """Half an interval, in standard errors."""
    if degrees_of_freedom == inf:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, (1 + level) / 2))


def wald(estimate: float, std_error: float, level: float, degrees_of_freedom: float) -> Interval:
    reach = multiplier(level, degrees_of_freedom) * std_error
    return estimate - reach, estimate + reach


def clopper_pearson(share: float, count: float, level: float) -> Interval:
    """For a share of `count` independent rows, which need not be a whole number."""
    from scipy.special import betaincinv

    ones, zeros, tail = count * share, count * (1 - share), (1 - level) / 2
    low = float(betaincinv(ones, zeros + 1, tail)) if ones > 0 else 0.0
    high = float(betaincinv(ones + 1, zeros, 1 - tail)) if zeros > 0 else 1.0
    return min(low, share), max(high, share)


@dataclass(frozen=True, slots=True)
class SampleSize:
    """How much a mean rests on."""

    degrees_of_freedom: float  # of the design
    n_rows: int
    effective_responses: float  # Kish's count of the observed rows
    is_complete: bool
    is_constant: bool  # whether all its observed responses are the same


@dataclass(frozen=True, slots=True)
class Intervals:
    """The rule for the intervals of a response's means."""

    level: float
    bounds: Interval = (-inf, inf)
    is_share: bool = False  # whether the response is 0 or 1

    def possible(self, value: float) -> float:
        return min(max(value, self.bounds[0]), self.bounds[1])

    def of_mean(
        self, mean: float, std_error: float, size: SampleSize, degrees_of_freedom: float
    ) -> Interval:
        if self.is_share:
            share = min(max(mean, 0.0), 1.0)
            low, high = clopper_pearson(share, self._count(share, std_error, size), self.level)
        else:
            low, high = wald(mean, std_error, self.level, degrees_of_freedom)
        return self.possible(low), self.possible(high)

    def _count(self, share: float, std_error: float, size: SampleSize) -> float:
        """Korn and Graubard's effective sample size, with their correction for few clusters.

        With responses missing, a few ones can leave the error far too small by chance. So a rare
        outcome is credited with no more than its effective responses.
        """
        count, spread = size.effective_responses, share * (1 - share)
        if spread > 0 and std_error > 0 and not size.is_constant:
            is_rare = not size.is_complete and count * spread < _FEW_ONES
            count = min(spread / std_error**2, count if is_rare else inf)
        if size.degrees_of_freedom == inf:
            return count
        plain = multiplier(self.level, max(size.n_rows - 1, 1))
        return count * (plain / multiplier(self.level, size.degrees_of_freedom)) ** 2
