"""The peak memory of a rank that writes 10 draws, and of one that predicts from a saved model."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measure import Finding, command, estimate, report, require, simulate


def findings(folder, n_rows):
    table, model = simulate(folder / "table.h5", n_rows), folder / "model.h5"
    for ranks, out in (None, folder / "out.h5"), (2, folder / "out.parquet"):
        where = f"{n_rows:,} rows to {out.suffix}, {ranks or 1} rank(s)"
        outputs = "--imputed", out, "--draws", 10, "--save-model", model, "--overwrite"
        done = estimate(table, *outputs, ranks=ranks)
        draws, result = done.json["draws"], done.json
        missing = result["diagnostics"]["missing_share"]
        mean = (1 - missing) * draws["observed"]["mean"] + missing * draws["drawn"]["mean"]
        require(abs(mean - result["estimate"]) < result["std_error"], "the draws miss the mean")
        source = f"{where}, {done.seconds:.0f} s"
        yield Finding("Peak memory with 10 draws", done.megabytes, " MB", source, at_most=600)
        done = command("predict", model, table, "--out", out, "--overwrite", ranks=ranks)
        source = f"{where}, {done.seconds:.0f} s"
        yield Finding("Peak memory of predict", done.megabytes, " MB", source, at_most=600)
        out.unlink()


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=20_000_000)
    with tempfile.TemporaryDirectory() as scratch:
        return report(findings(Path(scratch), parser.parse_args().rows))
