"""What the audit and the learner see of a sample: the telling features, and the search's fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.learners.boosting import Targets
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.hashing import uniform

_MAX_SOURCES, _MAX_DOUBTFUL = 160, 48
_SCREENING_BINS = 6
_TELLING_Z = 3.5


@dataclass(frozen=True, slots=True)
class TrainingSet:
    """Rows in single precision. The last axis of every array runs over them."""

    row: Ints
    is_second_half: Mask  # a cluster lies in one half
    values: Floats  # of the sources
    y: Floats  # less the offset, in units of its spread; 0 where it is missing
    observed: Mask
    weight: Floats
    fitted: Floats  # m̂ as `y` is, and ŵ

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: Ints) -> TrainingSet:
        return TrainingSet(*(getattr(self, f.name).take(rows, axis=-1) for f in fields(self)))

    @staticmethod
    def join(parts: Sequence[TrainingSet]) -> TrainingSet:
        columns = ([getattr(part, f.name) for part in parts] for f in fields(TrainingSet))
        return TrainingSet(*(np.concatenate(column, axis=-1) for column in columns))

    @property
    def residuals(self) -> Floats:
        """δ(y − m̂) and 1 − δŵ."""
        seen = self.observed
        return np.array([seen * (self.y - self.fitted[0]), 1 - seen * self.fitted[1]])

    def targets(self, values: Floats) -> Targets:
        """The first of the two values counts only where y is observed."""
        weights = np.array([self.weight * self.observed, self.weight])
        means = weights.sum(axis=1, dtype=np.float64) / np.maximum((weights > 0).sum(axis=1), 1)
        return Targets(values, (weights / np.maximum(means, 1e-30)[:, None]).astype(np.float32))


@dataclass(frozen=True, slots=True)
class TrainingSetBuilder:
    """Makes lessons of blocks. As a collective job, it brings a sample's lesson to the root."""

    model: Model
    sources: tuple[int, ...]
    unit: float
    seed: int
    share: float = 1.0  # of the rows, for the job to take

    @classmethod
    def of(
        cls, fit: SampleFit, sources: tuple[int, ...], seed: int, share: float
    ) -> TrainingSetBuilder:
        model = Model(fit.extended([]), fit.model.coefficients, fit.offset)
        return cls(model, sources, fit.y_scale, seed, share)

    def training(self, block: Block) -> TrainingSet:
        features, fitted = self.model.basis.features, self.model.evaluate(block.x)
        values = features.values(block.x, features.needed_for(self.sources))[list(self.sources)]
        y = np.where(block.observed, block.y - self.model.offset, 0.0) / self.unit
        fitted[0] /= self.unit
        half = uniform(block.row if block.cluster is None else block.cluster, self.seed + 2) < 0.5
        weight = _single(block.weight)
        return TrainingSet(
            block.row, half, _single(values), _single(y), block.observed, weight, _single(fitted)
        )

    def __call__(self, rows: Rows) -> TrainingSet:
        def of_share(block: Block) -> TrainingSet:
            return self.training(block.take(uniform(block.row, self.seed + 3) < self.share))

        nothing = self.training(rows.nothing)
        mine = TrainingSet.join([nothing, *rows.map(of_share, "gathering rows to learn from")])
        training = TrainingSet.join([nothing, *rows.comm.gather(mine)])
        del mine
        return training.take(np.argsort(training.row))


def _single(values: Floats) -> Floats:
    return np.clip(values, -1e15, 1e15).astype(np.float32)  # whose squares do not overflow


def all_sources(dictionary: Dictionary) -> tuple[int, ...]:
    """A feature for each number and category."""
    return tuple(
        sorted({*(atom.feature for atom in dictionary.main_effects), *dictionary.categories})
    )


def screen_features(fit: SampleFit) -> tuple[int, ...]:
    """Those that the search has used, or that the pilot's y, δ or size of residual varies with:
    a learner would fit noise to the rest. If no two stand out, as many as there is room for.
    The most telling come first."""
    dictionary, pilot, sources = fit.dictionary, fit.pilot, all_sources(fit.dictionary)
    features, seen = dictionary.features, pilot.observed
    used = set(features.needed_for(atom.feature for term in fit.chosen for atom in term))
    responses: list[tuple[Floats, Any]] = [
        (pilot.y[seen], seen),
        (np.abs(fit.residuals[0, seen]), seen),
        (1.0 * seen, ...),
    ]

    def evidence(source: int) -> float:
        codes = dictionary.values[source]
        if source not in dictionary.categories:
            cuts = np.quantile(codes[::8], np.arange(1, _SCREENING_BINS) / _SCREENING_BINS)
            codes = (codes > cuts[:, None] + 1e-9).sum(axis=0) + (codes > codes.min())
        z = max(_between_cells(codes[rows].astype(np.intp), y) for y, rows in responses)
        return round(z, 3) + _TELLING_Z * (not used.isdisjoint(features.needed_for([source])))

    scores = {source: evidence(source) for source in sources}
    best = sorted(sources, key=lambda source: -scores[source])[:_MAX_SOURCES]
    telling = [source for source in best if scores[source] > _TELLING_Z]
    return tuple(telling if len(telling) > 1 else best[:_MAX_DOUBTFUL])


def _between_cells(codes: Ints, y: Floats) -> float:
    """How much the cells' means differ, as a z-score."""
    counts = np.bincount(codes)
    squares = np.bincount(codes, y - y.mean()) ** 2 / np.maximum(counts, 1) / (y.var() + 1e-300)
    degrees = max(int(np.count_nonzero(counts)) - 1, 1)
    return float(np.sqrt(2 * squares.sum()) - np.sqrt(2 * degrees - 1))
