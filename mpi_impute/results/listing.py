"""Every estimate of a result as a line, in lists that the summary, report and frame all show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from mpi_impute.results.records import Answer, Group, Interval, Share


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


def in_declared_order(answer: Answer) -> Answer:
    """Return the answer with its groups and levels as people should see them: low, medium, high.

    Where no order is declared, and for levels outside it, the result's own sorted order stands.
    """
    orders = [*answer._group_orders, answer._level_order]
    if not any(orders):
        return answer
    *by_places, level_places = ({level: k for k, level in enumerate(own)} for own in orders)
    for group in answer.groups or ():
        for places, level in zip(by_places, group.levels, strict=False):
            places.setdefault(level, len(places))

    def group_key(group: Group) -> list[int]:
        return [places[level] for places, level in zip(by_places, group.levels, strict=False)]

    def level_key(level: str | None) -> int:
        return level_places.get(level or "", len(level_places))

    def ordered(shares: list[Share] | None) -> list[Share] | None:
        return shares and sorted(shares, key=lambda share: level_key(share.level))

    groups = sorted(answer.groups or (), key=group_key)
    rank = {group.group: k for k, group in enumerate(groups)}
    differences = answer.differences and sorted(
        answer.differences, key=lambda own: (rank[own.group], level_key(own.level))
    )
    return replace(
        answer,
        groups=answer.groups and [replace(group, shares=ordered(group.shares)) for group in groups],
        shares=ordered(answer.shares),
        differences=differences,
    )


def shown_answers(result: Answer) -> list[Answer]:
    """Return the answer for each response, ready to be shown."""
    return [in_declared_order(answer) for answer in result.responses or [result]]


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
