"""Rounds and bytes of each method on 32 ranks, against the paper's Θ(L) and Θ(TLK).

Also how the count of messages grows with the ranks.
"""

import argparse
import tempfile
from collections.abc import Iterator
from math import log2
from pathlib import Path

from benchmarks.measure import Finding, estimate, python, report, simulate

ROWS, RANKS = 200_000, 32
METHODS = "kdi", "kdi --paper", "sdi", "sdi --paper", "sieve", "kernel --paper"


def model(result: dict, ranks: int) -> tuple[str, int]:
    """How the method's traffic should grow, and that many numbers. There is a shard a rank."""
    size, rounds = result["tuning"]["basis_size"] or 0, result["tuning"]["iterations"] or 0
    return {
        "kdi": ("L", ranks),
        "sdi": ("TLK", rounds * ranks * size),
        "sieve": ("LK²", ranks * size**2),
        "kernel": ("LNd", ranks * ROWS * len(result["covariates"])),
    }[result["method"]]


def messages(few: int, many: int) -> Iterator[Finding]:
    """Counted at the calls to MPI. What a collective sends inside is the library's choice."""
    sent = {}
    for ranks in few, many:
        counts = python("-m", "benchmarks.speed.count_messages", ranks=ranks).json
        sent[ranks], calls = counts["messages"], counts["collectives"]
        kinds = ", ".join(f"{count} {name}" for name, count in calls.items())
        yield Finding(
            f"Collectives of a fit with `--cluster`, {ranks} ranks", sum(calls.values()), "", kinds
        )
    what = f"Its point-to-point messages, {many} ranks / {few}, against P log P"
    allowed = many * log2(many) / (few * log2(few))
    yield Finding(
        what, sent[many] / sent[few], "×", f"{sent[many]:,} / {sent[few]:,}", at_most=allowed
    )


def findings(ranks: int) -> Iterator[Finding]:
    yield from messages(4, 16)
    with tempfile.TemporaryDirectory() as folder:
        table = simulate(Path(folder, "table.h5"), ROWS)
        differences = []
        for method in METHODS:
            options = ["--method", *method.split()]
            options += ["--shards", ranks] if method.startswith(("kdi", "sdi --")) else []
            one, many = (estimate(table, *options, ranks=n).json for n in (1, ranks))
            differences.append(abs(one["estimate"] - many["estimate"]))
            sent, (order, count) = many["communication"], model(many, ranks)
            source = (
                f"{sent['bytes']:,} bytes, rounds: {sent['rounds']:,}; set-up and checks "
                f"{sent['setup_bytes'] / 1e6:.1f} MB, rounds: {sent['setup_rounds']}"
            )
            what = f"Numbers sent by `{method}` on {ranks} ranks"
            yield Finding(what, sent["bytes"] / 8 / count, f" × {order}", source)
        what = f"Largest difference between the estimates on 1 and {ranks} ranks"
        yield Finding(what, max(differences), "", at_most=1e-10)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--ranks", type=int, default=RANKS)
    return report(findings(parser.parse_args().ranks))
