"""The section that sets the drawn values beside the observed ones."""

from __future__ import annotations

from mpi_impute.report.charts import Row, Scale, dot_chart, legend
from mpi_impute.report.markup import Content, Markup, section, tag
from mpi_impute.results.completing import Distribution, Draws
from mpi_impute.results.summary import format_to_show, percent


def comparison(response: str, draws: Draws | None) -> Content:
    if draws is None or draws.drawn is None:
        return None
    observed, drawn = draws.observed, draws.drawn
    if draws.edges is not None:
        chart = _histograms(draws.edges, observed, drawn)
        key = _moments(observed, drawn)
    else:
        shares = zip(draws.levels or (), observed.shares, drawn.shares, strict=True)
        rows = [
            Row(level, f"{percent(a)} and {percent(b)}", point=100 * a, compared=100 * b)
            for level, a, b in shares
        ]
        chart = dot_chart(rows, span=[0])
        key = legend(point="Observed, in %", compared="Drawn, in %")
    times = "once" if draws.count == 1 else f"{draws.count:,} times"
    return section(
        "The observed and the drawn values",
        tag(
            "p",
            f"Each missing value of {response} was drawn {times}. The two kinds need not "
            "look alike: they differ as far as the rows with gaps differ from the others. Check "
            "that the drawn values are plausible for those rows.",
        ),
        chart,
        key,
    )


def _moments(observed: Distribution, drawn: Distribution) -> Markup:
    show = format_to_show(abs(observed.mean or 0.0), [observed.sd])
    first, second = (
        f"mean {show(values.mean)}, standard deviation {show(values.sd)}"
        for values in (observed, drawn)
    )
    return legend(observed=f"Observed: {first}", missing=f"Drawn: {second}")


def _histograms(edges: list[float], observed: Distribution, drawn: Distribution) -> Markup:
    """Draw a pair of bars for each bin."""
    tallest = max(*observed.shares, *drawn.shares)
    width = 100 / (len(edges) - 1)
    bars = []
    for side, (kind, values) in enumerate([("observed", observed), ("missing", drawn)]):
        for k, share in enumerate(values.shares):
            height = 100 * share / tallest
            tip = tag("title", f"{edges[k]:,.6g} to {edges[k + 1]:,.6g}: {percent(share)}")
            place = {"x": (k + 0.1 + 0.4 * side) * width, "y": 100 - height}
            size = {"width": 0.4 * width, "height": height}
            shape = {name: f"{value:.2f}%" for name, value in (place | size).items()}
            bars.append(tag(f"rect.{kind}", tip, **shape))
    scale = Scale(edges[0], edges[-1])
    labels = [tag("text", text, x=scale(value), y=16) for value, text in scale.ticks()]
    title = "A bar's height is its share of the values of its colour; the outermost hold the tails"
    return tag(
        "div.bars",
        tag("svg.plot", bars, role="img", aria_label=title),
        tag("svg.scale", labels, aria_hidden="true"),
        tag("p.caption", title),
    )
