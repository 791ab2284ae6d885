"""What 80 replicate weights and five responses cost, beside plain runs on the same table."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measure import Finding, command, interleaved, python, ratio, report, require

REPLICATES = 80
RESPONSES = [f"y{k}" for k in range(5)]
COVARIATES = [f"x{j}" for j in range(5)]
BATCH_ROWS = 100_000


def write_table(path, rows):
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    random, writer = np.random.default_rng(0), None
    for start in range(0, rows, BATCH_ROWS):
        n = min(BATCH_ROWS, rows - start)
        x, weights = random.normal(size=(len(COVARIATES), n)), random.integers(10, 300, n)
        columns = dict(zip(COVARIATES, x, strict=True)) | {"w": weights}
        for k, name in enumerate(RESPONSES):
            y = x[k] + np.sin(1.5 * x[k - 1]) + random.normal(size=n)
            columns[name] = np.where(random.random(n) < 0.6 + 0.3 * np.tanh(x[k]), y, np.nan)
        for k in range(REPLICATES):
            columns[f"r{k}"] = np.rint(weights * random.choice([0.3, 1, 1, 1.7], n)).astype("i4")
        table = pa.table(columns)
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def findings(path, repeats):
    last = {}

    def run(name, responses, *flags):
        asked = [word for response in responses for word in ("--response", response)]
        shared = "--weights", "w", "--threads", 1, "--json", "-", "--covariates", *COVARIATES
        last[name] = command("estimate", path, *asked, *shared, *flags)
        return last[name].seconds

    design = "--replicate-type", "sdr", "--replicate-weights", "r[0-9]*"
    run("replicates", RESPONSES[:1], *design)  # compiles the kernels
    plain, replicated, apart, together = interleaved(
        repeats,
        lambda: run("plain", RESPONSES[:1]),
        lambda: run("replicates", RESPONSES[:1], *design),
        lambda: sum(run(name, [name]) for name in RESPONSES),
        lambda: run("together", RESPONSES),
    )
    for name, own in zip(RESPONSES, last["together"].json["responses"], strict=True):
        require(own["estimate"] == last[name].json["estimate"], f"{name} differs from its own run")
    yield ratio(f"{REPLICATES} replicate weights / none", replicated, plain, at_most=3)
    yield ratio("five responses / five runs", together, apart, at_most=0.8)
    for name, what in ("replicates", "replicate weights"), ("together", "five responses"):
        yield Finding(f"memory with {what}", last[name].megabytes, " MB", at_most=600)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--write", type=Path, help="only write the table, to this Parquet file")
    arguments = parser.parse_args()
    if arguments.write:
        write_table(arguments.write, arguments.rows)
        return 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "survey.parquet")
        # Another process writes it, since a child's peak memory starts from its parent's.
        python("-m", "benchmarks", "survey_speed", "--write", path, "--rows", arguments.rows)
        return report(findings(path, arguments.repeats))
