"""A sample as the bias test and the learner see it: screened features, and the search's fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from mpi_impute.arrays import Floats, Ints, Mask
from mpi_impute.basis.basis import Model
from mpi_impute.learners.boosting import Targets
from mpi_impute.nuisance.search.dictionary import Dictionary
from mpi_impute.nuisance.search.sample_fit import SampleFit
from mpi_impute.table.blocks import Block, Rows
from mpi_impute.table.hashing import uniform

_MAX_FEATURES = 160  # More would leave room for too few rows in the learner's sample.
_MAX_UNSCREENED = 48  # So many features are kept where fewer than two pass the screening.
_SCREENING_BINS = 6  # These are enough to show a curve, and cost few degrees of freedom.
_SCREENING_Z = 3.5  # About one irrelevant feature in a few hundred passes this.
_FLOAT32_LIMIT = 1e15  # The squares of larger values could overflow in single precision.


@dataclass(frozen=True, slots=True)
class TrainingSet:
    """Rows in single precision. The last axis of every array runs over them."""

    row: Ints  # These are the rows' numbers in the table.
    unit: Ints  # Rows of different units are independent. A unit is a cluster, or else a row.
    is_second_half: Mask  # The halves are the folds of cross-fitting. A unit lies in one.
    values: Floats  # These are the screened features.
    y: Floats  # The response is centred and standardised, and is 0 where it is missing.
    observed: Mask
    weight: Floats
    fitted: Floats  # These are the search's m̂, on the scale of `y`, and its ŵ.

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
        """The residuals of both nuisance functions, δ(y − m̂) and 1 − δŵ."""
        observed = self.observed
        return np.array([observed * (self.y - self.fitted[0]), 1 - observed * self.fitted[1]])

    @property
    def scores(self) -> Floats:
        """The AIPW scores, m̂ + δŵ(y − m̂)."""
        regression, weights = self.fitted.astype(np.float64)
        return regression + self.observed * weights * (self.y - regression)

    def targets(self, values: Floats) -> Targets:
        """Pair two rows of values with weights of mean 1. The first counts only where δ is 1."""
        weights = np.array([self.weight * self.observed, self.weight])
        means = weights.sum(axis=1, dtype=np.float64) / np.maximum((weights > 0).sum(axis=1), 1)
        return Targets(values, (weights / np.maximum(means, 1e-30)[:, None]).astype(np.float32))


@dataclass(frozen=True, slots=True)
class TrainingSetBuilder:
    """A job for all the ranks, which brings a sample to the root as a training set."""

    model: Model
    features: tuple[int, ...]
    y_scale: float
    seed: int
    rate: float = 1.0  # The job takes this fraction of the sample's rows.

    @classmethod
    def of(
        cls, fit: SampleFit, features: tuple[int, ...], seed: int, rate: float
    ) -> TrainingSetBuilder:
        model = Model(fit.extended([]), fit.model.coefficients, fit.offset)
        return cls(model, features, fit.y_scale, seed, rate)

    def __call__(self, rows: Rows) -> TrainingSet:
        nothing = self.from_block(rows.nothing)
        pieces = rows.map(
            lambda b: self.from_block(thinned(b, self.seed, self.rate)), "gathering training rows"
        )
        mine = TrainingSet.join([nothing, *pieces])
        gathered = TrainingSet.join([nothing, *rows.comm.gather(mine)])
        del mine
        return gathered.take(np.argsort(gathered.row))

    def from_block(self, block: Block) -> TrainingSet:
        every = self.model.basis.features
        values = every.values(block.x, every.needed_for(self.features))[list(self.features)]
        y = np.where(block.observed, block.y - self.model.offset, 0.0) / self.y_scale
        fitted = self.model.evaluate(block.x)
        fitted[0] /= self.y_scale
        unit = block.row if block.cluster is None else block.cluster
        return TrainingSet(
            row=block.row,
            unit=unit,
            is_second_half=uniform(unit, self.seed + 2) < 0.5,
            values=_as_float32(values),
            y=_as_float32(y),
            observed=block.observed,
            weight=_as_float32(block.weight),
            fitted=_as_float32(fitted),
        )


def thinned(block: Block, seed: int, rate: float) -> Block:
    """Return a random fraction of the block's rows, which is the same on any ranks."""
    return block.take(uniform(block.row, seed + 3) < rate)


def _as_float32(values: Floats) -> Floats:
    return np.clip(values, -_FLOAT32_LIMIT, _FLOAT32_LIMIT).astype(np.float32)


def covariate_features(dictionary: Dictionary) -> tuple[int, ...]:
    """Return one feature for each numeric and each categorical covariate."""
    main_effects = (atom.feature for atom in dictionary.main_effects)
    return tuple(sorted({*main_effects, *dictionary.categories}))


def screen_features(fit: SampleFit) -> tuple[int, ...]:
    """Return the features that are worth learning from, the most relevant first.

    A feature passes if the search has used it, or if y, δ or the size of the residual varies with
    it in the pilot. A learner would only fit noise to the others.
    """
    dictionary, pilot = fit.dictionary, fit.pilot
    every, observed = dictionary.features, pilot.observed
    used = set(every.needed_for(atom.feature for term in fit.chosen for atom in term))
    y, residual_size = pilot.y[observed], np.abs(fit.residuals[0, observed])

    def relevance(feature: int) -> float:
        values = dictionary.values[feature]
        bins = values.astype(np.intp) if feature in dictionary.categories else _coarse_bins(values)
        z = max(
            _anova_z(bins[observed], y),
            _anova_z(bins[observed], residual_size),
            _anova_z(bins, observed.astype(np.float64)),
        )
        is_used = not used.isdisjoint(every.needed_for([feature]))
        return round(z, 3) + _SCREENING_Z * is_used  # Rounding keeps last bits out of the order.

    scores = {feature: relevance(feature) for feature in covariate_features(dictionary)}
    best = sorted(scores, key=lambda feature: -scores[feature])[:_MAX_FEATURES]
    passed = [feature for feature in best if scores[feature] > _SCREENING_Z]
    return tuple(passed if len(passed) > 1 else best[:_MAX_UNSCREENED])


def with_suspected(relevant: Sequence[int], suspected: Sequence[int]) -> list[int]:
    """Add the features along which the bias test saw bias, even if they failed the screening."""
    every = [*suspected, *relevant] if len(suspected) <= 2 else [*relevant, *suspected]
    return list(dict.fromkeys(every))[:_MAX_FEATURES]


def _coarse_bins(values: Floats) -> Ints:
    """Cut a number into a few bins of about equal size. Its lowest value gets a bin of its own."""
    cuts = np.quantile(values[::8], np.arange(1, _SCREENING_BINS) / _SCREENING_BINS)
    return (values > cuts[:, None] + 1e-9).sum(axis=0) + (values > values.min())


def _anova_z(bins: Ints, y: Floats) -> float:
    """Return a z-score for the differences between the bins' means.

    The statistic is χ² = Σ nₖ (ȳₖ − ȳ)² / var(y), and Fisher's approximation √(2χ²) − √(2ν − 1)
    turns it into a z-score, for ν degrees of freedom.
    """
    counts = np.bincount(bins)
    squares = np.bincount(bins, y - y.mean()) ** 2 / np.maximum(counts, 1) / (y.var() + 1e-300)
    degrees = max(int(np.count_nonzero(counts)) - 1, 1)
    return float(np.sqrt(2 * squares.sum()) - np.sqrt(2 * degrees - 1))
