"""Rounds and bytes of each method on 32 ranks, against the paper's Θ(L) and Θ(TLK)."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import Finding, estimate, report, simulate

ROWS, RANKS = 200_000, 32
METHODS = "kdi", "kdi --paper", "sdi", "sdi --paper", "sieve", "kernel --paper"


def model(result: dict) -> tuple[str, int]:
    """How the method's traffic should grow, and that many numbers. There is a shard a rank."""
    size, rounds = result["tuning"]["basis_size"] or 0, result["tuning"]["iterations"] or 0
    return {
        "kdi": ("L", RANKS),
        "sdi": ("TLK", rounds * RANKS * size),
        "sieve": ("LK²", RANKS * size**2),
        "kernel": ("LNd", RANKS * ROWS * len(result["covariates"])),
    }[result["method"]]


def findings() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        table = simulate(Path(folder, "table.h5"), ROWS)
        gaps = []
        for method in METHODS:
            options = ["--method", *method.split()]
            options += ["--shards", RANKS] if method.startswith(("kdi", "sdi")) else []
            one, many = (estimate(table, *options, ranks=ranks).json for ranks in (1, RANKS))
            gaps.append(abs(one["estimate"] - many["estimate"]))
            sent, (order, count) = many["communication"], model(many)
            source = (
                f"{sent['bytes']:,} bytes, rounds: {sent['rounds']:,}; set-up and checks "
                f"{sent['setup_bytes'] / 1e6:.1f} MB, rounds: {sent['setup_rounds']}"
            )
            what = f"Numbers sent by `{method}` on {RANKS} ranks"
            yield Finding(what, sent["bytes"] / 8 / count, f" × {order}", source)
        what = f"Largest gap between the estimates on 1 and {RANKS} ranks"
        yield Finding(what, max(gaps), "", at_most=1e-10)


if __name__ == "__main__":
    report(findings())
