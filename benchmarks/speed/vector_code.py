"""Count the vector instructions in the hot loops, as they are compiled for this processor."""

import argparse
import os
import re
import tempfile
from collections.abc import Iterator

from benchmarks.measure import Finding, report

# Arithmetic on packed doubles, in the mnemonics of x86 and then of Arm; and on packed bits.
ARITHMETIC = re.compile(
    r"^\s+(v?(?:add|mul|fn?m(?:add|sub)\d+)pd|f(?:add|mul|mla)(?=.*\.2d))\s(.*)", re.M
)
LOGIC = re.compile(r"^\s+(v?p(?:and|ternlog)[dq]?|v?andp[sd]|and(?=.*\.16b))\s(.*)", re.M)
WIDTHS = {"zmm": 512, "ymm": 256}


def counted(kernel, pattern: re.Pattern) -> Finding:
    found = pattern.findall(kernel.inspect_asm(kernel.signatures[0]))
    operands = " ".join(operands for _, operands in found)
    bits = max((bits for register, bits in WIDTHS.items() if register in operands), default=128)
    what = f"Vector instructions in `{kernel.__name__}`"
    return Finding(what, len(found), "", f"up to {bits} bits" if found else "", at_least=1)


def findings() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # code that comes from the cache has no assembly
        import mpi_impute
        from impute_kernels import terms, windows
        from mpi_impute.simulation import DESIGNS

        draw = DESIGNS["nonlinear"].draw(20_000)
        mpi_impute.estimate(draw.x.T, draw.y, method="kdi")
        mpi_impute.estimate(draw.x.T, draw.y, method="kernel", paper=True)
    yield counted(windows.sum_tile, LOGIC)
    sums = windows._find_starts, windows._sum_pairs, windows.sum_tile
    for kernel in *sums, terms.fill_terms, terms.fill_combination, terms.fill_broken_line:
        yield counted(kernel, ARITHMETIC)


def main(parser: argparse.ArgumentParser) -> int:
    parser.parse_args()
    return report(findings())
