"""What people read: the report and the summary."""

import os
import re
import shlex
import shutil
import subprocess
from html import escape
from html.parser import HTMLParser

import numpy as np
import pytest

import mpi_impute
from analyst_support import ALL_FLAGS, ALL_OPTIONS, columns_of, survey_frame
from support import estimate_json

TRICKY = """<script>x</script>"'&amp;<img src=x>"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.open, self.texts = path.read_text(encoding="utf-8"), [], [], []
        self.feed(self.source)
        assert not self.open
        self.text = " ".join(text for _, text in self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.open += [tag] * (tag != "meta")

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        if self.open and self.open[-1] != "style":
            self.texts.append((self.open[-1], data))

    def within(self, name):
        return [text for tag, text in self.texts if tag == name]

    def places(self, kind):
        """Of the dots of this kind, in percent of their chart's width."""
        return [float(a["cx"][:-1]) for t, a in self.tags if t == "circle" and a["class"] == kind]

    def check(self):
        """Self-contained, with every number finite and every mark inside its chart."""
        assert not {"script", "link", "img", "iframe", "a"} & {tag for tag, _ in self.tags}
        assert not re.search(r"url\(|@import|https?:|\b(nan|inf)\b", self.source)
        for _, attributes in self.tags:
            for value in attributes.values():
                assert not value.endswith("%") or -0.01 <= float(value[:-1]) <= 100.01


@pytest.fixture(scope="module")
def frame():
    return survey_frame(2_000)


def report(tmp_path, X, y, **keywords):
    result = mpi_impute.estimate(X, y, report=tmp_path / "r.html", **keywords)
    page = Page(tmp_path / "r.html")
    page.check()
    return result, page


def test_the_page_of_a_job_on_two_ranks_shows_its_result_and_runs_again(tmp_path, frame):
    source, path = tmp_path / "a table.csv", tmp_path / "r.html"
    frame.drop(columns="full").to_csv(source, index=False)
    result = estimate_json(source, "--response", "y", *ALL_FLAGS, "--report", path, ranks=2)
    page = Page(path)
    page.check()
    assert len(page.within("h2")) == 8
    for entry in result, *result["groups"], *result["quantiles"]:
        assert any(f"{entry['estimate']:.{digits}f}" in page.text for digits in (2, 3, 4))
    assert f"{result['complete_case_mean']:.4f}"[:-2] in page.text
    assert set(result["tuning"]["terms"]) <= set(page.within("li"))
    assert f"mpi-impute {mpi_impute.__version__}" in page.text
    assert f"{source.stat().st_size:,} bytes" in page.text

    command, listed = page.within("code")
    assert listed == str(source)
    again = estimate_json(*shlex.split(command)[2:])
    assert again["estimate"] == pytest.approx(result["estimate"], rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("sdi", "kdi", "sieve", "kernel")),
        *({"method": m, "paper": True, "shards": 2} for m in ("sdi", "kdi", "sieve", "kernel")),
        {"basis": "linear"},
        {"c": "auto", "level": 0.9},
    ],
    ids=str,
)
def test_every_method(tmp_path, frame, options):
    result, page = report(tmp_path, frame[["a", "b"]], frame.y, **options)
    assert float(page.within("strong")[0]) == pytest.approx(result.estimate, abs=1e-4)
    assert f"{round(100 * result.level)}% interval" in page.text
    assert ("→" in page.text) == (result.method in ("sdi", "sieve"))
    is_fixed = result.paper or result.basis in ("linear", "polynomial")
    for text in page.text, str(result):
        assert ("does not allow for the bias" in text) == is_fixed
    assert all(notice.message in page.within("p") for notice in result.warnings)


def test_names_and_levels_stay_text(tmp_path, frame):
    X = {
        f"number {TRICKY}": frame.a,
        f"constant {TRICKY}": np.ones(len(frame)),
        f"weights {TRICKY}": frame.w,
        f"cluster {TRICKY}": frame.school,
        f"by {TRICKY}": frame.region + TRICKY + "\x1b[31m",
        f"response {TRICKY}": frame.y,
    }
    roles = {role: f"{role} {TRICKY}" for role in ("weights", "cluster", "by")}
    result, page = report(tmp_path, X, f"response {TRICKY}", **roles)
    assert page.within("title")[0] == f"Mean of response {TRICKY}"
    assert f"east{TRICKY}\\x1b[31m" in page.within("span")
    assert f"number {TRICKY}" in page.within("li")
    assert "\x1b" not in page.source + str(result)


def test_dots_are_placed_in_proportion(tmp_path, frame):
    result, page = report(tmp_path, columns_of(frame), frame.y, quantiles=[0.1, 0.2, 0.9])
    low, middle, high = (quantile.estimate for quantile in result.quantiles)
    first, second, third = page.places("point")[1:4]
    assert (second - first) / (third - first) == pytest.approx(
        (middle - low) / (high - low), abs=1e-3
    )


def test_sensitivity_is_the_mean_with_shifted_imputations(tmp_path, frame):
    result, page = report(tmp_path, columns_of(frame), frame.y, weights="w")
    label, value = re.search(r"([\d.]+) higher ([\d.]+)", page.text).groups()
    completed = np.where(frame.y.isna(), result.predict(frame) + float(label), frame.y)
    assert float(value) == pytest.approx(np.average(completed, weights=frame.w), abs=1e-4)


def test_propensities_are_the_groups_response_rates():
    kind, place = np.repeat(["a", "b"], [300, 100]), np.arange(400)
    y = np.where(np.where(kind == "a", place % 4 > 0, place % 4 == 0), np.sin(place), np.nan)
    chances = mpi_impute.estimate(kind, y).diagnostics.response_chances
    assert np.multiply(chances.observed, 400) == pytest.approx([0, 0, 25, 0, 0, 0, 0, 225, 0, 0])
    assert np.multiply(chances.missing, 400) == pytest.approx([0, 0, 75, 0, 0, 0, 0, 75, 0, 0])


def test_warnings_come_first_in_plain_words(tmp_path, frame):
    y = frame.y.mask(frame.region == "north")
    X = columns_of(frame).assign(
        region=frame.region.mask((frame.region == "north") & (frame.w > 2), "east")
    )
    _, page = report(tmp_path, X, y, by="region")
    assert page.within("h2")[0] == "Before you use this"
    assert "Some groups have no estimate" in page.within("h3")
    assert "Some missing rows are unlike any observed row" in page.within("h3")
    assert "no estimate" in page.within("span")


def test_nothing_missing(tmp_path, frame):
    _, page = report(tmp_path, columns_of(frame), frame.full, **ALL_OPTIONS)
    assert page.within("h2") == [
        "By region",
        "Quantiles",
        "Quantiles of y by region",
        "Run it again",
    ]
    assert "nothing was imputed" in page.text


def test_many_groups_and_covariates_keep_the_page_short(tmp_path):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(6_000, 20)), random.normal(size=6_000)
    y[::3] = np.nan
    result, page = report(tmp_path, X, y, by=random.integers(250, size=6_000), basis="linear")
    assert "the 200 largest of 250 groups" in page.text
    assert "6 more, with smaller gaps" in page.within("summary")
    assert "and 200 more in the JSON result" in str(result)


@pytest.mark.parametrize(
    ("scale", "origin"), [(1e-20, 0), (1e30, 0), (1e-3, 1e9), (1e6, 0), (0, 0), (0, -5.5)]
)
def test_any_size_of_number_is_short_and_precise(tmp_path, frame, scale, origin):
    result, page = report(tmp_path, columns_of(frame), frame.y * scale + origin, **ALL_OPTIONS)
    (shown,) = page.within("strong")
    assert len(shown) < 20
    assert abs(float(shown) - result.estimate) <= result.std_error / 100
    assert f"estimate            {shown}\n" in str(result)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_nothing_runs_off_the_side_of_a_phone_or_a_desktop(tmp_path, frame):
    X = columns_of(frame).rename(columns={"a": "a_long_name_" * 8}).replace("east", "E" * 90)
    _, page = report(tmp_path, X, frame.y * 1e7, **ALL_OPTIONS)
    source = escape(page.source.replace("<details>", "<details open>"))
    (tmp_path / "frames.html").write_text(
        "<meta charset=utf-8>"
        + "".join(f'<iframe width={width} srcdoc="{source}"></iframe>' for width in (320, 1200))
        + "<script>onload = () => document.body.textContent = 'widths ' + Array.from(window, "
        "frame => frame.document.documentElement.scrollWidth)</script>",
        encoding="utf-8",
    )
    flags = "--headless --hide-scrollbars --disable-background-networking --dump-dom"
    if os.geteuid() == 0:  # Chromium has no sandbox for root, and will not start unless told so
        flags += " --no-sandbox"
    places = [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frames.html").as_uri()]
    done = subprocess.run(
        ["chromium", *flags.split(), *places], capture_output=True, text=True, timeout=120
    )
    assert "widths 320,1200" in done.stdout


def test_the_summary_lines_up():
    group = np.repeat(["東京", "Zürich"], 40)
    result = mpi_impute.estimate(None, np.arange(80.0) ** 2, by=group, quantiles=[0.5, 0.999])
    assert str(result).split("\n\n")[1:3] == [
        "Mean of y by group\n"
        "  group   estimate  std. error        95% interval  rows  observed\n"
        "  Zürich   3673.50      219.39  3243.51 to 4103.49    40        40\n"
        "  東京      513.50       74.09   368.28 to  658.72    40        40",
        "Quantiles of y\n"
        "  quantile  estimate  std. error       95% interval\n"
        "  0.5        1521.00      342.61  961.00 to 2304.00\n"
        "  0.999      6241.00           -                  -",
    ]
