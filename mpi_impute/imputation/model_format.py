"""The records that a saved model can hold, and the tags that stand for them in its file.

Each entry reads `tag: (class, {field's tag: attribute})`. The tags, to the left of each colon, are
in users' files and never change. When a class or an attribute is renamed, only the right changes.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.atoms import Atom
from mpi_impute.basis.basis import Basis, Model
from mpi_impute.basis.features import (
    Direction,
    Features,
    Lookup,
    Odds,
    Phase,
    Product,
    Score,
)
from mpi_impute.basis.network import Layer, Network, Standardised
from mpi_impute.basis.trees import Forest, LevelBins, NumberBins, Trees
from mpi_impute.basis.wide_terms import LearntResponse, LearntWeight, WideTerms
from mpi_impute.encoding.encoder import Encoder
from mpi_impute.encoding.inputs import Category, Clusters, MissingIndicator, Number, SamplingWeight
from mpi_impute.encoding.normal_imputer import NormalImputer
from mpi_impute.imputation.joint import JointSampler
from mpi_impute.imputation.matching import DonorQuantiles
from mpi_impute.imputation.possible_values import PossibleValues
from mpi_impute.imputation.prediction import FittedColumns, Predictor, ResponseModel
from mpi_impute.imputation.sampler import Noise, Sampler
from mpi_impute.imputation.saving import Records
from mpi_impute.imputation.spread import NoiseSpread, SpreadFactor
from mpi_impute.imputation.uncertainty import Uncertainty
from mpi_impute.overlap.guarded_model import (
    Fallback,
    GuardedModel,
    MeanPreservingClip,
    RandomIntercepts,
)
from mpi_impute.overlap.propensity import Logit, Propensity
from mpi_impute.overlap.support import Column, Interval, Levels, TimeOfDay, Unsupported, Weekday


@dataclass(frozen=True, slots=True)
class SavedModel:
    """All that a model's file holds."""

    responses: tuple[ResponseModel, ...]
    sampler: JointSampler


@dataclass(frozen=True, slots=True)
class _RegionByTrees:
    """The unsupported rows in a model of version 0.1, where trees gave the propensity."""

    chance: Forest
    cutoff: float
    sieve: Model
    usual_weights: tuple[float, float]

    def holds(self, x: Floats) -> Mask:
        weights, (low, high) = self.sieve.evaluate(x)[1], self.usual_weights
        return (self.chance.predict(x) <= self.cutoff) | (weights <= low) | (weights >= high)


_NUMBER = {
    "column": "column",
    "low": "low",
    "high": "high",
    "gaps": "n_missing",
    "is_date": "is_date",
    "typical": "typical",
}
RECORDS: Records = {
    # The model as a whole.
    "SavedModel": (SavedModel, {"responses": "responses", "sampler": "sampler"}),
    "ResponseModel": (
        ResponseModel,
        {"name": "name", "levels": "levels", "regressions": "regressions", "columns": "columns"},
    ),
    "FittedColumns": (
        FittedColumns,
        {
            "offered": "offered",
            "chosen": "chosen",
            "text": "text",
            "missing_codes": "missing_codes",
            "dates": "dates",
        },
    ),
    "Predictor": (Predictor, {"encoding": "encoding", "model": "model"}),
    # How columns become inputs.
    "Encoding": (
        Encoder,
        {
            "inputs": "inputs",
            "filler": "imputer",
            "tolerated": "tolerated",
            "weight_imputer": "weight_imputer",
        },
    ),
    "Number": (Number, _NUMBER),
    "SamplingWeight": (SamplingWeight, _NUMBER),
    "Clusters": (
        Clusters,
        {"columns": "columns", "keys": "keys", "rows": "rows", "observed": "observed"},
    ),
    "Gaps": (
        MissingIndicator,
        {
            "column": "column",
            "low": "low",
            "high": "high",
            "gaps": "n_missing",
            "typical": "typical",
        },
    ),
    "Category": (
        Category,
        {
            "column": "column",
            "codes": "codes",
            "labels": "labels",
            "rows": "rows",
            "observed": "observed",
            "pool": "pool",
            "is_open": "is_open",
            "gaps": "n_missing",
        },
    ),
    "Filler": (
        NormalImputer,
        {
            "sources": "sources",
            "levels": "levels",
            "mean": "mean",
            "scale": "scale",
            "precision": "precision",
            "grids": "grids",
        },
    ),
    # The regression, and the features that its terms read.
    "Model": (Model, {"basis": "basis", "coefficients": "coefficients", "offset": "offset"}),
    "Basis": (Basis, {"features": "features", "terms": "terms"}),
    "Atom": (
        Atom,
        {"feature": "feature", "kind": "kind", "shift": "shift", "low": "low", "high": "high"},
    ),
    "Features": (Features, {"centre": "centre", "scale": "scale", "derived": "derived"}),
    "Score": (Score, {"source": "source", "knots": "knots", "heights": "heights"}),
    "Lookup": (Lookup, {"source": "source", "table": "table", "name": "name"}),
    "Direction": (Direction, {"atoms": "atoms", "weights": "weights", "intercept": "intercept"}),
    "Product": (Product, {"atoms": "atoms", "centres": "centres"}),
    "Odds": (Odds, {"source": "source", "slope": "slope", "cap": "cap"}),
    "Phase": (
        Phase,
        {
            "source": "source",
            "origin": "origin",
            "period": "period",
            "name": "name",
            "length": "length",
        },
    ),
    # Networks and trees.
    "LearntResponse": (
        LearntResponse,
        {"terms": "terms", "coefficients": "coefficients", "twin": "twin"},
    ),
    "LearntWeight": (LearntWeight, {"source": "source"}),
    "WideTerms": (
        WideTerms,
        {"sources": "sources", "networks": "networks", "trees": "trees", "levels": "levels"},
    ),
    "Network": (Network, {"inputs": "inputs", "layers": "layers", "vectors": "embeddings"}),
    "Standardised": (
        Standardised,
        {"atoms": "atoms", "centre": "centre", "scale": "scale", "cuts": "cuts"},
    ),
    "Layer": (Layer, {"weights": "weights", "biases": "biases"}),
    "Forest": (Forest, {"trees": "trees", "steps": "steps", "base": "base"}),
    "Trees": (Trees, {"axes": "axes", "splits": "splits"}),
    "NumberBins": (NumberBins, {"source": "source", "edges": "edges"}),
    "LevelBins": (LevelBins, {"source": "source", "table": "table"}),
    # What limits the predictions.
    "Guarded": (
        GuardedModel,
        {
            "basis": "basis",
            "coefficients": "coefficients",
            "offset": "offset",
            "fence": "fence",
            "fallback": "fallback",
            "shift": "shift",
            "squeeze": "clip",
            "intercepts": "intercepts",
        },
    ),
    "RandomIntercepts": (
        RandomIntercepts,
        {"source": "source", "effects": "effects", "leverages": "leverages", "noise": "noise"},
    ),
    "Squeeze": (MeanPreservingClip, {"bounds": "bounds", "anchor": "anchor", "scale": "scale"}),
    "Fallback": (
        Fallback,
        {
            "region": "region",
            "flat": "flat",
            "trend": "trend",
            "trend_share": "trend_share",
            "share": "share",
        },
    ),
    "Unsupported": (
        Unsupported,
        {"regions": "regions", "sieve": "sieve", "usual_weights": "usual_weights"},
    ),
    "Interval": (Interval, {"axis": "axis", "low": "low", "high": "high", "only": "only"}),
    "Levels": (Levels, {"axis": "axis", "members": "members"}),
    "Column": (Column, {"source": "source"}),
    "Weekday": (Weekday, {"source": "source"}),
    "TimeOfDay": (TimeOfDay, {"source": "source"}),
    "Propensity": (Propensity, {"folds": "folds"}),
    "Logit": (
        Logit,
        {
            "sources": "sources",
            "levels": "levels",
            "centre": "centre",
            "scale": "scale",
            "pairs": "pairs",
            "slopes": "slopes",
        },
    ),
    "ThinRegion": (
        _RegionByTrees,
        {
            "chance": "chance",
            "cutoff": "cutoff",
            "sieve": "sieve",
            "usual_weights": "usual_weights",
        },
    ),
    # What multiple imputations are drawn from.
    "JointSampler": (
        JointSampler,
        {"samplers": "samplers", "correlation": "correlation", "seed": "seed"},
    ),
    "Sampler": (Sampler, {"uncertainties": "uncertainties", "noises": "noises"}),
    "Uncertainty": (Uncertainty, {"pulls": "influence", "extrapolation": "extrapolation"}),
    "Noise": (Noise, {"spread": "spread", "ladder": "donor_quantiles"}),
    "NoiseSpread": (NoiseSpread, {"factors": "factors", "edges": "edges"}),
    "SpreadFactor": (SpreadFactor, {"source": "source", "edges": "edges", "logs": "logs"}),
    "Ladder": (
        DonorQuantiles,
        {
            "possible": "possible",
            "bands": "bands",
            "sizes": "sizes",
            "values": "values",
            "counts": "counts",
        },
    ),
    "PossibleValues": (
        PossibleValues,
        {
            "low": "low",
            "high": "high",
            "heaps": "heaps",
            "step": "step",
            "scale": "scale",
            "points": "points",
        },
    ),
}
