"""Every estimate of a result as a line, in lists that the summary, report and frame all show."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from mpi_impute.results.records import Answer, Arm, Effect, Group, Interval, Share

P = TypeVar("P", Answer, Group)

_REGRESSIONS = {
    "binomial": ("Logistic regression", "odds ratio"),
    "poisson": ("Poisson regression", "rate ratio"),
}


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
    term: str | None = None  # a level, a quantile's share, a term of the regression, or an arm

    @property
    def label(self) -> str:
        group, term = self.group, self.term
        if isinstance(self.entry, Effect):
            term = f"{term} − {self.reference}"
        elif self.reference is not None:
            group = f"{group} − {self.reference}"
        return ": ".join(part for part in (group, term) if part is not None) or "all rows"


@dataclass(frozen=True, slots=True)
class Listing:
    """The estimates of one kind, which are shown as one table."""

    estimand: str
    title: str
    heading: str  # of the labels
    lines: list[Line]
    ratio: str | None = None  # what the exponential of each estimate is called, if it has a name


def grouping(answer: Answer) -> str:
    """Name the grouping. An array passed as `by` has only that keyword for a name."""
    return "group" if answer.by == "by" else str(answer.by)


def in_declared_order(answer: Answer) -> Answer:
    """Return the answer with its groups and levels as people should see them: low, medium, high.

    Where no order is declared, and for levels outside it, the result's own sorted order stands.
    """
    orders = [*answer._group_orders, answer._level_order, answer._arm_order]
    if not any(orders):
        return answer
    *by_places, level_places, arm_places = (
        {level: k for k, level in enumerate(own)} for own in orders
    )
    for group in answer.groups or ():
        for places, level in zip(by_places, group.levels, strict=False):
            places.setdefault(level, len(places))

    def group_key(group: Group) -> list[int]:
        return [places[level] for places, level in zip(by_places, group.levels, strict=False)]

    def level_key(level: str | None) -> int:
        return level_places.get(level or "", len(level_places))

    def ordered(shares: list[Share] | None) -> list[Share] | None:
        return shares and sorted(shares, key=lambda share: level_key(share.level))

    def with_arms_ordered(part: P) -> P:
        def key(own: Arm | Effect) -> int:
            return arm_places.get(own.level, len(arm_places))

        if part.arms is None or part.effects is None:
            return part
        return replace(part, arms=sorted(part.arms, key=key), effects=sorted(part.effects, key=key))

    groups = sorted(map(with_arms_ordered, answer.groups or ()), key=group_key)
    rank = {group.group: k for k, group in enumerate(groups)}
    differences = answer.differences and sorted(
        answer.differences, key=lambda own: (rank[own.group], level_key(own.level))
    )
    return replace(
        with_arms_ordered(answer),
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
    quantiles = [
        Line(own, group, term=f"{own.q:g}") for group, part in parts for own in part.quantiles or ()
    ]
    yield from _overall_and_by_group("quantile", f"Quantiles of {name}", by, quantiles)
    title, ratio = _REGRESSIONS.get(answer.family or "", ("Regression", None))
    coefficients = [Line(found, term=found.term) for found in answer.coefficients or ()]
    yield Listing("coefficient", f"{title} of {name}", "term", coefficients, ratio)

    among = ", among the treated" if answer.effect == "att" else ""
    arms = [Line(arm, group, term=arm.level) for group, part in parts for arm in part.arms or ()]
    title = f"Mean of {name} under each level of {answer.treatment}{among}"
    yield from _overall_and_by_group("arm", title, by, arms)
    effects = [
        Line(own, group, own.reference, own.level)
        for group, part in parts
        for own in part.effects or ()
    ]
    title = f"Effect of {answer.treatment} on {name}{among}"
    yield from _overall_and_by_group("effect", title, by, effects)


def _overall_and_by_group(
    estimand: str, title: str, by: str, lines: list[Line]
) -> Iterator[Listing]:
    yield Listing(estimand, title, estimand, [line for line in lines if line.group is None])
    in_groups = [line for line in lines if line.group is not None]
    yield Listing(estimand, f"{title} {by}", f"group: {estimand}", in_groups)


def with_mean(answer: Answer) -> list[Listing]:
    """List every estimate, the overall mean first."""
    mean = Listing("mean", f"Mean of {answer.response}", "of", [Line(answer)])
    return listings(answer) if answer.estimate is None else [mean, *listings(answer)]
