"""The sections that say how far to trust the answers: warnings, balance and overlap."""

from __future__ import annotations

from collections.abc import Sequence

from mpi_impute.errors import Notice
from mpi_impute.report.charts import Row, dot_chart, legend, propensity_chart
from mpi_impute.report.markup import Content, folded, section, tag
from mpi_impute.results.records import Answer, Arm, Balance
from mpi_impute.results.summary import distinct_warnings, percent

_FIRST_COVARIATES = 15  # Any further covariates are folded away.
_SMALL_DIFFERENCE = 0.1  # in standard deviations; the usual rule of thumb

# These are the headings of the warnings, by code.
_WARNINGS = {
    "basis_limit": "The table is more intricate than the model could follow",
    "clipped": "The paper's rules flattened a column",
    "constant_response": "Responses that are all the same give no interval",
    "draws_held_in_range": "Draws could not follow the fit past the observed range",
    "dropout": "Earlier responses of those who dropped out were not used",
    "empty_group": "Some groups have no estimate",
    "empty_windows": "Some missing rows had no observed neighbour",
    "extreme_quantile": "Some quantiles are too far out to have an interval",
    "few_clusters": "There are too few clusters for a dependable interval",
    "groups_disagree": "The groups do not add up to the overall estimate",
    "lonely_cluster": "Some strata have a single cluster",
    "missing_together": "Other columns go missing along with the response",
    "no_covariates": "There was nothing to impute from",
    "not_converged": "The calculation stopped before it had settled",
    "poor_balance": "Weighting left an arm unlike the other rows",
    "poor_overlap": "Some missing rows are unlike any observed row",
    "repeated_id": "Rows with the same id are not independent",
    "repeated_rows": "Many rows are copies of others",
    "replicate_scale": "The replicate weights are unlike the weights",
    "absent_column": "A part of the input lacks a column",
    "censored_values": "Values beyond a limit were imputed",
    "coded_answers": "The estimate is a mean of codes",
    "compared_by_code": "The condition compares codes, not labels",
    "labels_differ": "The files label a code differently",
    "not_applicable": "Answers were imputed where the question did not apply",
    "saved_weight": "The file's weight was not used",
    "small_group": "Some groups rest on few responses",
    "small_sample": "The estimate rests on few responses",
    "suspect_code": "A value may be a code for missing",
    "target_level": "The target has levels that the sample lacks",
    "too_many_columns": "There were too many columns for the responses",
    "undecided_rows": "Gaps left some rows out of the subpopulation",
    "unmatched_level": "The condition names a level that no row has",
    "wild_imputation": "A few far-out rows sway the answer",
}
# These say how the table was read, and cast no doubt on the answer by themselves.
_REMARKS = {
    "column_not_kept": "A column was not copied",
    "dropped_column": "A column was not used",
    "infinite_values": "Infinite values were taken for gaps",
    "merged_levels": "Spellings were merged",
    "missing_covariates": "Other columns have gaps too",
    "renamed_column": "A column was renamed",
    "unseen_values": "New rows have values that the fit never saw",
    "unused_option": "An option had no effect",
}


def warnings(result: Answer) -> Content:
    """Show each warning once, however many responses it concerns."""
    found = [
        Notice(notice.code, f"For {names}: {notice.message}") if names else notice
        for notice, names in distinct_warnings(result)
    ]
    return notices(found, "Before you use this")


def notices(warnings: Sequence[Notice], title: str) -> Content:
    if not warnings:
        return None
    messages: dict[str, list[str]] = {}
    for notice in sorted(warnings, key=lambda notice: notice.code in _REMARKS):
        messages.setdefault(notice.code, []).append(notice.message)
    titles = _WARNINGS | _REMARKS
    return section(
        title,
        (
            tag(
                "div.notice" if code in _REMARKS else "div.notice.serious",
                tag("h3", titles.get(code, code.replace("_", " ").capitalize())),
                (tag("p", text) for text in texts),
            )
            for code, texts in messages.items()
        ),
    )


def balance(result: Answer) -> Content:
    differences = sorted(result.diagnostics.balance, key=lambda own: -abs(own.before))
    if result.is_complete or not differences:
        return None
    reach = max(
        _SMALL_DIFFERENCE, *(max(abs(own.before), abs(own.after or 0.0)) for own in differences)
    )

    def chart(part: list[Balance]) -> Content:
        return dot_chart([*map(_balance_row, part)], rule=0.0, span=(-reach, reach))

    is_weighted = differences[0].after is not None
    rest = differences[_FIRST_COVARIATES:]
    if is_weighted:
        worst = max(differences, key=lambda own: abs(own.after or 0.0))
        left = abs(worst.after or 0.0)
        outcome = "The estimate reweights the observed rows to close the gaps" + (
            ", and none is left."
            if left < 0.005
            else f". The widest one left is {left:.2f}, in {worst.covariate}."
        )
    else:
        outcome = "This method imputes from neighbours, and has no weights to show an “after” for."
    return section(
        "Balance: are the observed rows typical?",
        tag(
            "p",
            "How far the observed rows are from all rows in each column, in standard deviations. "
            f"A gap under {_SMALL_DIFFERENCE} is usually called small. ",
            outcome,
        ),
        legend(compared="before", point="after" if is_weighted else None),
        chart(differences[:_FIRST_COVARIATES]),
        folded(f"{len(rest):,} more, with smaller gaps", chart(rest)) if rest else None,
        tag("p.note", "A column of categories shows its worst level."),
    )


def arms(result: Answer) -> Content:
    """Show each arm's balance, on the covariates' whole distributions."""
    if not any(arm.balance for arm in result.arms or ()):
        return None
    whom = "the treated" if result.effect == "att" else "all rows"

    def chart(arm: Arm) -> Content:
        worst = sorted(
            arm.balance or (), key=lambda own: -max(abs(own.before), abs(own.after or 0))
        )
        rows = [*map(_balance_row, worst[:_FIRST_COVARIATES])]
        share = percent(arm.unsupported_share or 0.0)
        return (
            tag("h3", tag("bdi", arm.level)),
            tag("p", f"Of the rows that it stands for, {share} have next to none like them in it.")
            if arm.unsupported_share
            else None,
            dot_chart(rows, rule=0.0, span=(-_SMALL_DIFFERENCE, _SMALL_DIFFERENCE)),
        )

    return section(
        f"Balance: can each arm stand for {whom}?",
        tag(
            "p",
            "The weights match each column's mean by construction, so that would prove nothing. "
            "This compares the share of rows below each decile of a column instead, and shows the "
            f"widest gap between the arm's observed rows and {whom}, in standard deviations.",
        ),
        legend(compared="before weighting", point="after"),
        map(chart, result.arms or ()),
    )


def _balance_row(own: Balance) -> Row:
    text = f"{own.before:z.2f}" + ("" if own.after is None else f" → {own.after:z.2f}")
    return Row(own.covariate, text, own.after, compared=own.before)


def overlap(result: Answer) -> Content:
    found = result.diagnostics
    if result.is_complete:
        return None
    outcome = "The search for such rows found none."
    if found.unsupported_share:
        outcome = f"That is the case for {percent(found.unsupported_share)} of the missing rows."
    if found.empty_window_share:
        share = percent(found.empty_window_share)
        outcome += f" The kernel's window held no observed row for {share} of the missing rows."
    return section(
        "Overlap: do the missing rows have observed rows like them?",
        tag(
            "p",
            "Imputation needs overlap. Where rows of some kind are almost never observed, their "
            "values are guessed from rows of other kinds, and even a widened interval may miss. ",
            outcome,
        ),
        legend(observed="observed", missing="missing"),
        propensity_chart(found.response_chances),
    )
