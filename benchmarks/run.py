"""Every benchmark of speed and memory, each in a process of its own, as one Markdown table."""

import argparse
import subprocess
import sys
from pathlib import Path

from measure import HEADER

NAMES = (
    "against_doubleml",
    "kernel_sums",
    "gram_matrix",
    "vector_code",
    "start_up",
    "partition_csv",
    "traffic",
    "scaling",
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    print(HEADER, flush=True)
    scripts = (Path(__file__).with_name(f"{name}.py") for name in names)
    failed = [script.stem for script in scripts if subprocess.call([sys.executable, script])]
    if failed:
        print(f"Missed or void: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
