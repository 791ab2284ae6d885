"""Every estimate of a result as a line, in lists that the summary, report and frame all show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from mpi_impute.results.records import Answer, Group, Interval


class Entry(Protocol):
    """Any record with an estimate, a standard error and an interval."""

    @property
    def estimate(self) -> float | None: ...

    @property
    def std_error(self) -> float | None: ...

    @property
    def ci(self) -> Interval | None: ...


@dataclass(frozen=True, slots=True)
class Line:
    """One estimate, and the labels that say what it is of."""

    entry: Entry
    group: str | None = None
    reference: str | None = None
    term: str | None = None  # a level, a quantile's share, or a term of the regression

    @property
    def label(self) -> str:
        compared = self.group if self.reference is None else f"{self.group} − {self.reference}"
        return ": ".join(part for part in (compared, self.term) if part is not None) or "all rows"


@dataclass(frozen=True, slots=True)
class Listing:
    """The estimates of one kind, which are shown as one table."""

    estimand: str
    title: str
    heading: str  # of the labels
    lines: list[Line]


def grouping(answer: Answer) -> str:
    """Name the grouping. An array passed as `by` has only that keyword for a name."""
    return "group" if answer.by == "by" else str(answer.by)


def listings(answer: Answer) -> list[Listing]:
    """List every estimate but the overall mean."""
    return [listing for listing in _listings(answer) if listing.lines]


def _listings(answer: Answer) -> Iterator[Listing]:
    name, groups, by = answer.response, answer.groups or [], f"by {grouping(answer)}"
    parts: list[tuple[str | None, Answer | Group]] = [
        (None, answer),
        *((g.group, g) for g in groups),
    ]
    shares = [(group, share) for group, part in parts for share in part.shares or ()]
    yield Listing(
        "share", f"Shares of {name}", "level",
        [Line(share, term=share.level) for group, share in shares if group is None],
    )  # fmt: skip
    yield Listing(
        "share", f"Shares of {name} {by}", "group: level",
        [Line(share, group, term=share.level) for group, share in shares if group is not None],
    )  # fmt: skip
    if answer.shares is None:
        yield Listing("mean", f"Mean of {name} {by}", "group", [Line(g, g.group) for g in groups])
    yield Listing(
        "difference", f"Differences in {name} {by}", "groups",
        [Line(own, own.group, own.reference, own.level) for own in answer.differences or ()],
    )  # fmt: skip
    totals = [Line(part.total, group) for group, part in parts if part.total]
    totals += [Line(share.total, group, term=share.level) for group, share in shares if share.total]
    yield Listing("total", f"Total of {name}", "of", totals)
    ratios = [Line(part.ratio, group) for group, part in parts if part.ratio]
    yield Listing("ratio", f"Ratio of {name} to {answer.ratio_to}", "in", ratios)
    quantiles = [Line(quantile, term=f"{quantile.q:g}") for quantile in answer.quantiles or ()]
    yield Listing("quantile", f"Quantiles of {name}", "quantile", quantiles)
    coefficients = [Line(found, term=found.term) for found in answer.coefficients or ()]
    yield Listing("coefficient", f"Regression of {name}", "term", coefficients)


def with_mean(answer: Answer) -> list[Listing]:
    """List every estimate, the overall mean first."""
    mean = Listing("mean", f"Mean of {answer.response}", "of", [Line(answer)])
    return listings(answer) if answer.estimate is None else [mean, *listings(answer)]
