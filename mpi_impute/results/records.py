"""The records of a result. Their attributes are the keys of the JSON."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi_impute.errors import Notice
from mpi_impute.results.completing import Draws

Interval = tuple[float, float]


class _Record:
    """Lets a part of the result be read as `part["key"]` too, as in the JSON."""

    __slots__ = ()

    def __getitem__(self, key: str) -> Any:
        if key not in self.__dataclass_fields__:  # type: ignore[attr-defined]
            raise KeyError(key)
        return getattr(self, key)


@dataclass(frozen=True, slots=True)
class Candidate(_Record):
    """A tuning constant that cross-validation tried, and its error."""

    c: float
    error: float | None


@dataclass(frozen=True, slots=True)
class Tuning(_Record):
    """What the method chose. A field that does not apply to it is None."""

    c: float | None = None
    bandwidth: float | None = None
    basis_size: int | None = None
    alpha: float | None = None
    iterations: int | None = None
    candidates: list[Candidate] | None = None
    terms: list[str] | None = None


@dataclass(frozen=True, slots=True)
class Balance(_Record):
    """A covariate's standardised mean difference, observed rows less all, by weighting."""

    covariate: str
    before: float
    after: float | None


@dataclass(frozen=True, slots=True)
class PropensityHistogram(_Record):
    """Shares of all rows, by their estimated propensity: 0 to 0.1, 0.1 to 0.2, ..."""

    observed: list[float]
    missing: list[float]


@dataclass(frozen=True, slots=True)
class Diagnostics(_Record):
    """The figures that say how far to trust the estimate."""

    effective_sample_size: float | None
    unsupported_share: float
    empty_window_share: float | None
    balance: list[Balance]
    missing_share: float  # weighted: the estimate moves by this times any error in the imputations
    n_clusters: int | None
    response_chances: PropensityHistogram
    observed_sd: float  # of the observed responses
    design_effect: float | None
    residual_bias: float | None  # as measured on held-out rows, in standard errors
    extrapolation_error: float  # the part of the standard error that poor overlap adds
    bias_error: float  # the part of the standard error that allows for the measured bias


@dataclass(frozen=True, slots=True)
class Communication(_Record):
    """The MPI traffic of the estimator itself, and apart from it that of everything else."""

    rounds: int
    bytes: int
    setup_rounds: int
    setup_bytes: int


@dataclass(frozen=True, slots=True)
class Stage(_Record):
    """The time of one stage of a run, without that of the stages inside it."""

    name: str
    seconds: float  # of the slowest rank
    waiting: float  # the mean share of those seconds that the ranks spent waiting for each other


@dataclass(frozen=True, slots=True)
class Timings(_Record):
    """Wall-clock times, in seconds."""

    read: float
    fit: float
    total: float
    stages: list[Stage]


@dataclass(frozen=True, slots=True)
class Estimate(_Record):
    estimate: float
    std_error: float | None
    ci: Interval | None


@dataclass(frozen=True, slots=True)
class Share(_Record):
    """The share of one level of a categorical response."""

    level: str
    estimate: float
    std_error: float | None
    ci: Interval | None
    complete_case_mean: float
    total: Estimate | None


@dataclass(frozen=True, slots=True)
class Group(_Record):
    """The estimates within one group of `--by`."""

    group: str
    estimate: float | None
    std_error: float | None
    ci: Interval | None
    n_rows: int
    n_observed: int
    complete_case_mean: float | None
    levels: list[str]
    total: Estimate | None = None
    ratio: Estimate | None = None
    shares: list[Share] | None = None
    quantiles: list[Quantile] | None = None
    arms: list[Arm] | None = None
    effects: list[Effect] | None = None


@dataclass(frozen=True, slots=True)
class Difference(_Record):
    """The mean of one group less that of the reference group."""

    group: str
    reference: str
    estimate: float | None
    std_error: float | None
    ci: Interval | None
    level: str | None = None  # whose shares differ, for a response of levels
    p_value: float | None = None
    tipping_point: float | None = None


@dataclass(frozen=True, slots=True)
class Coefficient(_Record):
    """A coefficient of the regression, on the scale of its link."""

    term: str
    estimate: float
    std_error: float
    ci: Interval
    p_value: float | None
    tipping_point: float | None


@dataclass(frozen=True, slots=True)
class Arm(_Record):
    """The mean had every row, or every treated row, got this level of the treatment."""

    level: str
    estimate: float | None
    std_error: float | None
    ci: Interval | None
    n_observed: int
    effective_sample_size: float
    # These two are given for the whole table, and not in a group.
    unsupported_share: float | None = None
    balance: list[Balance] | None = None  # of each covariate's whole distribution


@dataclass(frozen=True, slots=True)
class Effect(_Record):
    """The mean of one arm less that of the reference arm."""

    level: str
    reference: str
    estimate: float | None
    std_error: float | None = None
    ci: Interval | None = None
    p_value: float | None = None
    tipping_point: float | None = None


@dataclass(frozen=True, slots=True)
class Shifted(_Record):
    """An estimate, were the missing responses higher than their imputations by `shift`."""

    shift: float
    estimate: float
    ci: Interval


@dataclass(frozen=True, slots=True)
class Sensitivity(_Record):
    """One estimate under a few shifts."""

    estimand: str
    label: str
    in_log_odds: bool
    tipping_point: float | None
    points: list[Shifted]


@dataclass(frozen=True, slots=True)
class Target(_Record):
    """The table of `--target`, whose rows are the population."""

    name: str
    n_rows: int
    weights: str | None
    exact: bool


@dataclass(frozen=True, slots=True)
class Quantile(_Record):
    q: float
    estimate: float
    std_error: float | None
    ci: Interval | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    """All that a result holds, apart from its fitted model."""

    schema_version: int = 1
    version: str
    # These three and the complete-case mean are None for a response of levels: see `shares`.
    estimate: float | Any
    std_error: float | Any
    ci: Interval | Any
    degrees_of_freedom: float | None  # None for the normal distribution
    n_rows: int
    n_observed: int
    complete_case_mean: float | Any
    method: str
    paper: bool
    basis: str | None
    level: float
    seed: int
    shards: int
    ranks: int
    response: str
    covariates: list[str]
    weights: str | None
    cluster: str | None
    by: str | None
    where: str | None
    strata: str | None
    fpc: str | None
    replicate_weights: list[str] | None
    replicate_type: str | None
    ratio_to: str | None
    treatment: str | None
    shift: float | None
    shift_where: str | None
    target: Target | None
    tuning: Tuning
    diagnostics: Diagnostics
    communication: Communication
    timings: Timings
    warnings: list[Notice]
    groups: list[Group] | None = None
    quantiles: list[Quantile] | None = None
    total: Estimate | None = None
    ratio: Estimate | None = None
    differences: list[Difference] | None = None
    coefficients: list[Coefficient] | None = None
    family: str | None = None
    effect: str | None = None
    arms: list[Arm] | None = None
    effects: list[Effect] | None = None
    sensitivity: list[Sensitivity] | None = None
    shares: list[Share] | None = None
    draws: Draws | None = None
    responses: Sequence[Answer] | None = None
    # The order of levels that the input declares: for each column of `by`, for the response, and
    # for the treatment.
    _group_orders: Sequence[Sequence[str]] = field(default=(), repr=False, compare=False)
    _level_order: Sequence[str] = field(default=(), repr=False, compare=False)
    _arm_order: Sequence[str] = field(default=(), repr=False, compare=False)

    @property
    def is_complete(self) -> bool:
        """Whether nothing had to be imputed."""
        return self.n_observed == self.n_rows and self.target is None
