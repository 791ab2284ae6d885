"""The page's two kinds of chart.

They are placed in percentages and labelled in HTML, so they fill any width while their text
keeps its size. An image from a plotting library would shrink to nothing on a phone.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import ceil, floor, log10

from mpi_impute.report.markup import Content, Markup, tag
from mpi_impute.results.records import Interval, PropensityHistogram
from mpi_impute.results.summary import percent, round_number

_MAX_TICKS = 6
_AXIS_CHARACTERS = 36  # what fits across a phone


@dataclass(frozen=True, slots=True)
class Row:
    """A line of a dot chart: a solid dot with its interval, and a hollow one to compare it with."""

    label: str
    text: str
    point: float | None = None
    interval: Interval | None = None
    compared: float | None = None
    label_note: str | None = None
    text_note: str | None = None

    @property
    def values(self) -> list[float]:
        return [v for v in (self.point, self.compared, *(self.interval or ())) if v is not None]


@dataclass(frozen=True, slots=True)
class Scale:
    """An axis, which maps a value to a percentage of the chart's width."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Sequence[float]) -> Scale:
        low, high = min(values, default=0.0), max(values, default=0.0)
        size = max(abs(low), abs(high)) or 1.0
        margin = 0.08 * (high - low) if high - low > 1e-13 * size else size / 10
        return cls(low - margin, high + margin)

    def __call__(self, value: float) -> str:
        return f"{100 * (value - self.low) / (self.high - self.low):.2f}%"

    def ticks(self) -> list[tuple[float, str]]:
        step = round_number((self.high - self.low) / _MAX_TICKS)
        values = [k * step for k in range(ceil(self.low / step), floor(self.high / step) + 1)]
        places = max(0, -floor(log10(step)))
        is_plain = places < 7 and max(-self.low, self.high) < 1e7
        ticks = [(v, f"{v:z.{places}f}" if is_plain else f"{v:z.15g}") for v in values]
        longest = max(len(text) for _, text in ticks)
        return ticks[:: ceil(len(ticks) * (longest + 1) / _AXIS_CHARACTERS)]


def dot_chart(rows: Sequence[Row], rule: float | None = None, span: Iterable[float] = ()) -> Markup:
    """Draw the rows on one axis, with a line at `rule`. The axis reaches all of `span`."""
    ruled = [] if rule is None else [rule]
    scale = Scale.around([*(value for row in rows for value in row.values), *ruled, *span])
    ticks = scale.ticks()
    lines = [("grid", value) for value, _ in ticks] + [("rule", value) for value in ruled]
    backdrop = [tag(f"line.{c}", x1=scale(v), x2=scale(v), y1=0, y2="100%") for c, v in lines]
    labels = [tag("text", text, x=scale(value), y=16) for value, text in ticks]
    return tag(
        "div.dots",
        (
            tag(
                "div.row",
                tag("span.label", row.label, row.label_note and tag("small", row.label_note)),
                tag("span.strip", tag("svg", backdrop, _marks(row, scale), aria_hidden="true")),
                tag("span.text", row.text, row.text_note and tag("small", row.text_note)),
            )
            for row in rows
        ),
        tag("div.row.axis", tag("span.strip", tag("svg", labels, aria_hidden="true"))),
    )


def _marks(row: Row, scale: Scale) -> Iterable[Markup]:
    def line(kind: str, start: float, end: float) -> Markup:
        return tag(f"line.{kind}", x1=scale(start), x2=scale(end), y1="50%", y2="50%")

    if row.compared is not None and row.point is not None:
        yield line("link", row.compared, row.point)
    if row.interval is not None:
        yield line("interval", *row.interval)
    for kind, value in ("compared", row.compared), ("point", row.point):
        if value is not None:
            yield tag(f"circle.{kind}", cx=scale(value), cy="50%", r=4.5)


def legend(**entries: str | None) -> Markup:
    """Each keyword is the class of a mark, and its value says what the mark means."""
    keys = (tag("span", tag(f"i.{kind}"), text) for kind, text in entries.items() if text)
    return tag("p.legend", keys)


def propensity_chart(histogram: PropensityHistogram) -> Markup:
    """Draw stacked bars of the observed and the missing rows, by their estimated propensity."""
    bins = list(zip(histogram.observed, histogram.missing, strict=True))
    tallest = max(map(sum, bins)) / 0.86  # The rest of the height is room for the labels.
    width = 100 / len(bins)
    marks: list[Content] = []
    for k, (observed, missing) in enumerate(bins):
        top = 100.0
        for kind, share in ("observed", observed), ("missing", missing):
            height = 100 * share / tallest
            top -= height
            place = {"x": f"{(k + 0.06) * width:.2f}%", "width": f"{0.88 * width:.2f}%"}
            tip = tag("title", f"{kind}: {percent(share)} of all rows")
            marks.append(
                tag(f"rect.{kind}", tip, y=f"{top:.2f}%", height=f"{height:.2f}%", **place)
            )
        if total := observed + missing:
            text = f"{total:.0%}" if total >= 0.005 else "<1%"
            marks.append(tag("text", text, x=f"{(k + 0.5) * width:.2f}%", y=f"{top - 3:.2f}%"))
    labels = (tag("text", f"{k}%", x=f"{k}%", y=16) for k in range(0, 101, 20))
    title = "Share of rows, by their fitted chance of being observed"
    return tag(
        "div.bars",
        tag("svg.plot", marks, role="img", aria_label=title),
        tag("svg.scale", labels, aria_hidden="true"),
        tag("p.caption", title),
    )
