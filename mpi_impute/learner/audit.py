"""Looking for bias on rows that chose no term.

The bias is the mean product of the errors of m̂ and of ŵ. Whatever a few small trees find in one
residual, multiplied by the other residual on further rows, measures a part of it (Liu, Mukherjee
and Robins, 2020). So the audit can show that bias remains, but not how much.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.learner.boosting import Plan, axes_for, boost
from mpi_impute.learner.doubts import Evidence
from mpi_impute.learner.lessons import Lesson, Teacher, all_sources, telling_sources
from mpi_impute.model.trees import Forest
from mpi_impute.search.crew import FRESH
from mpi_impute.search.sample_fit import SampleFit
from mpi_impute.search.sweeps import Summed

_PLAN = Plan(most_trees=16, leaves=12, rate=0.35, prior=40.0, patience=17)
_FEW_SOURCES = 16
_MOST_ROWS = 56_000  # that the trees learn from


def audited_sources(fit: SampleFit) -> tuple[int, ...]:
    sources = all_sources(fit.pool)
    return sources if len(sources) <= _FEW_SOURCES else telling_sources(fit)


def audit(fit: SampleFit, sources: tuple[int, ...], seed: int) -> Evidence:
    sources = tuple(sorted(sources))
    teacher = Teacher.of(fit, sources, seed, _MOST_ROWS / fit.size)
    lesson = fit.run(teacher)
    categorical = [k for k, source in enumerate(sources) if source in fit.pool.categories]
    if fit.crew.has_fresh:
        sums = fit.crew.run(FRESH, Summed(_FreshSums(teacher, _trees(lesson, categorical))))
    else:  # the search has seen every row, or every observed one, so each half audits the other
        second = lesson.is_second_half
        halves = [lesson.take(np.flatnonzero(half)) for half in (second, ~second)]
        if not all((half.observed * half.weight).any() for half in halves):
            return Evidence(0.0, 0.0)
        pairs = zip(halves, halves[::-1], strict=True)
        sums = np.sum([_products(_trees(own, categorical), other) for own, other in pairs], axis=0)
        sums[1] *= 2  # the two sums are of the same pairs of rows
    total, squares, weight = sums.tolist()
    scale = fit.unit / fit.std_error / max(weight, 1e-300)
    return Evidence(-total * scale, -total / sqrt(squares + 1e-300))


def _trees(lesson: Lesson, categorical: list[int]) -> Forest:
    targets = lesson.targets(lesson.residuals)
    axes = axes_for(lesson.values, range(len(lesson.values)), categorical, targets)
    return boost(axes, lesson.values, targets, len(lesson), _PLAN)


def _products(forest: Forest, lesson: Lesson) -> Floats:
    """The products' sum and their sum of squares, and the rows' weight."""
    of_response, of_imbalance = forest.evaluate(lesson.values)
    response, imbalance = lesson.residuals * lesson.weight
    products = of_response * imbalance + of_imbalance * lesson.fitted[1] * response
    return np.array([products.sum(), products @ products, lesson.weight.sum(dtype=np.float64)])


@dataclass(frozen=True, slots=True)
class _FreshSums:
    teacher: Teacher
    forest: Forest

    def __call__(self, block: Block) -> Floats:
        return _products(self.forest, self.teacher.lesson(block))
