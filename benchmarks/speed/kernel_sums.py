"""The paper's kernel estimator on one core: against a k-d tree, and against all pairs."""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
from numba import njit
from scipy.spatial import cKDTree

import mpi_impute
from benchmarks.measure import Finding, Timed, interleaved, ratio, report, require
from mpi_impute.estimators import paper
from mpi_impute.estimators.kernel_sums import kernel_sums
from mpi_impute.simulation import DESIGNS

ROWS, REPEATS, TREE_REPEATS = 200_000, 3, 5
# By dimension, the tree answers one batch of queries in this many, and its time is scaled up.
TREE_STRIDES, BATCH = {5: 5, 15: 100}, 25
LARGE_LEAF = 64
TREE_TARGETS = {5: 25, 15: 400}
WIDE = (1, 1.3), (2, 1.3), (5, 10.0), (5, 30.0)  # d and c; at c = 30 a window holds every donor
KERNEL = paper.LEGENDRE


class Problem:
    """The nonlinear design, in units of the bandwidth."""

    def __init__(self, dim: int, c: float, rows: int = ROWS) -> None:
        self.draw = draw = DESIGNS["nonlinear"].draw(rows, dim=max(dim, 5))
        x = draw.x[:dim]
        x = x / (x.std(axis=1, ddof=1, keepdims=True) * paper.bandwidth(c, rows, dim))
        self.donors, self.queries = x.compress(draw.observed, 1), x.compress(~draw.observed, 1)
        self.values = draw.y[draw.observed]

    def our_sums(self):
        return kernel_sums(self.donors, self.values, self.queries, KERNEL)


def require_same(ours, theirs) -> None:
    require(np.abs(ours - theirs).max() <= 1e-9 * np.abs(theirs).max(), "the kernel sums differ")


def tree_sums(tree: cKDTree, found, values, queries):
    """From the tree's lists of neighbours, to check ours."""
    query = np.repeat(np.arange(len(found)), [len(near) for near in found])
    donor = np.fromiter(chain.from_iterable(found), np.intp, len(query))
    weight = np.polyval(KERNEL, 2 * (tree.data[donor] - queries[query]) ** 2 - 1).prod(axis=1)
    return np.array([np.bincount(query, w, len(found)) for w in (weight * values[donor], weight)])


def against_tree(dim: int, rows: int) -> Iterator[Finding]:
    """Our whole fit, diagnostics and all, against the search alone in a tree that is built.

    The tree gets its queries with neighbours together, which is nearly twice as fast for it.
    """
    problem = Problem(dim, paper.kernel_constant(dim), rows)
    order = cKDTree(problem.queries.T).indices
    chosen = order[np.arange(len(order)) // BATCH % TREE_STRIDES[dim] == TREE_STRIDES[dim] // 2]
    asked, scale = problem.queries.T[chosen], len(order) / len(chosen)
    X, y = np.ascontiguousarray(problem.draw.x.T), problem.draw.y

    trees = cKDTree(problem.donors.T), cKDTree(problem.donors.T, leafsize=LARGE_LEAF)
    default, tuned = (
        Timed(partial(tree.query_ball_point, asked, 1.0, p=np.inf, return_sorted=False))
        for tree in trees
    )
    fit = Timed(lambda: mpi_impute.estimate(X, y, method="kernel", paper=True, threads=1))
    fit()
    *theirs, ours = interleaved(
        TREE_REPEATS, lambda: default() * scale, lambda: tuned() * scale, fit
    )
    expected = tree_sums(trees[0], default.answer, problem.values, asked)
    require_same(problem.our_sums()[:, chosen], expected)
    what = f"`cKDTree.query_ball_point` alone / `--paper --method kernel`, d = {dim}"
    yield ratio(what, theirs[0], ours, at_least=TREE_TARGETS[dim])
    yield ratio(f"The same, with `leafsize={LARGE_LEAF}`", theirs[1], ours)


@njit(fastmath=True, error_model="numpy")
def dense_sums(donors, values, queries, kernel):
    """Every pair, in vector loops over chunks of donors that stay in the cache."""
    sums, weight = np.zeros((2, queries.shape[1])), np.empty(1024)
    for start in range(0, len(values), len(weight)):
        chunk = values[start : start + len(weight)]
        for q in range(queries.shape[1]):
            weight[:] = 1.0
            for j in range(len(donors)):
                x, centre = donors[j, start : start + len(chunk)], queries[j, q]
                for k in range(len(chunk)):
                    t, value = 2.0 * (x[k] - centre) ** 2 - 1.0, 0.0
                    for coefficient in kernel:
                        value = value * t + coefficient
                    weight[k] *= value if t <= 1.0 else 0.0
            total = mass = 0.0
            for k in range(len(chunk)):
                total += weight[k] * chunk[k]
                mass += weight[k]
            sums[0, q] += total
            sums[1, q] += mass
    return sums


def against_dense(dim: int, c: float, rows: int) -> Finding:
    problem = Problem(dim, c, rows)
    dense_sums(problem.donors, problem.values, problem.queries[:, :2].copy(), KERNEL)
    ours = Timed(problem.our_sums)
    dense = Timed(lambda: dense_sums(problem.donors, problem.values, problem.queries, KERNEL))
    times = interleaved(REPEATS, ours, dense)
    require_same(ours.answer, dense.answer)
    return ratio(f"Kernel sums / dense Numba loop, d = {dim}, c = {c:g}", *times, at_most=1.1)


def findings(rows: int) -> Iterator[Finding]:
    for dim in TREE_TARGETS:
        yield from against_tree(dim, rows)
    yield from (against_dense(dim, c, rows // 2) for dim, c in WIDE)


def main(parser: argparse.ArgumentParser) -> int:
    parser.add_argument("--rows", type=int, default=ROWS)
    return report(findings(parser.parse_args().rows))
