"""Run a benchmark by name, or one of the two default sets, `speed` and `accuracy`.

A benchmark prints Markdown, and exits with 1 if a figure misses its target. `NAME --help` lists its
options, which make it smaller or larger. Run this from the root of a clone.
"""

import argparse
import subprocess
import sys
from importlib import import_module

from benchmarks.measure import HEADER

BENCHMARKS = {
    "speed": (
        "large_table", "reading", "scaling", "against_doubleml", "kernel_sums", "gram_matrix",
        "vector_code", "start_up", "partition_csv", "traffic", "survey_speed", "draws_memory",
    ),
    "accuracy": (
        "designs", "families", "ablation", "real_tables", "extrapolation", "survey_coverage",
        "survey_designs", "draws_coverage", "draws_real_tables",
    ),
}  # fmt: skip
FOLDERS = {name: folder for folder, names in BENCHMARKS.items() for name in names}

# Each set is to end within half an hour on two cores. It leaves whole parts out, and shrinks none,
# so its figures are those of the manual and keep their targets.
DEFAULT_SETS = {
    "speed": (
        "large_table --parts speed",
        "reading",
        "against_doubleml --parts flights designs",
        "kernel_sums",
        "gram_matrix",
        "vector_code",
        "start_up",
        "partition_csv",
    ),
    "accuracy": (
        "designs sdi awkward",
        "designs coverage --designs linear skewed",
        "families --without-rival",
        "real_tables",
        "extrapolation",
        "draws_coverage",
    ),
}


def main() -> int:
    listing = "\n".join(f"{folder}: {', '.join(names)}" for folder, names in BENCHMARKS.items())
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=listing)
    parser.add_argument("name", choices=[*DEFAULT_SETS, *FOLDERS], metavar="NAME")
    name = parser.parse_args(sys.argv[1:2]).name
    if name in DEFAULT_SETS:
        parser.parse_args()  # A set takes no options.
        return run_set(name)
    module = import_module(f"benchmarks.{FOLDERS[name]}.{name}")
    del sys.argv[1]
    return module.main(argparse.ArgumentParser(f"{parser.prog} {name}", description=module.__doc__))


def run_set(name: str) -> int:
    """Run each benchmark in a process of its own, so that none inherits another's memory."""
    if name == "speed":
        print(HEADER, flush=True)
    failed = []
    for line in DEFAULT_SETS[name]:
        if name == "accuracy":
            print(f"\n## {line}\n", flush=True)
        if subprocess.call([sys.executable, "-m", "benchmarks", *line.split()]):
            failed.append(line)
    if failed:
        print(f"Missed a target or failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
