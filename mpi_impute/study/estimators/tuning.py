"""The c that DWCV chooses, and DCV, which is DWCV with equal weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.basis.fixed import Variables, standardised
from mpi_impute.errors import InputError
from mpi_impute.estimators import dwcv
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.kernel import inside_fences, regress
from mpi_impute.study.estimators.sample import Sample
from mpi_impute.study.estimators.sieve import variables_for

RULES = "dcv", "dwcv"
Choices = dict[str, list[dwcv.Choice]]  # for each rule, a choice for each response


def choose_for_kernel(
    sample: Sample, shards: int, seed: int, rules: Sequence[str], clock: Clock
) -> Choices:
    variables = standardised(sample.inputs, sample.x)
    halves = _Halves(sample, shards, variables, seed, rules, clock)
    bandwidths = dwcv.training_bandwidths(sample.dim, len(sample) / shards)

    def errors(shard: Sample, split: dwcv.Split) -> Floats:
        residuals = shard.y[:, split.test] - regress(shard, split.train, split.test, bandwidths)
        return residuals * inside_fences(residuals)

    means = halves.mean_errors(errors).T  # (rules, responses, candidates)
    return {rule: list(map(dwcv.lowest, own)) for rule, own in zip(rules, means, strict=True)}


def choose_for_sieve(
    sample: Sample, shards: int, seed: int, rules: Sequence[str], clock: Clock
) -> Choices:
    variables, rows = variables_for(sample), len(sample) / shards
    halves = _Halves(sample, shards, variables, seed, rules, clock)

    @cache
    def errors_of(response: int, c: float) -> Floats:
        basis = dwcv.training_basis(variables, c, rows)
        return halves.mean_errors(
            lambda shard, split: dwcv.sieve_errors(shard.block(response), split, basis, rows)[0]
        )

    def choose(response: int, rule: int) -> dwcv.Choice:
        return dwcv.first_without_gain(lambda c: float(errors_of(response, c)[rule]))

    return {rule: [choose(r, k) for r in range(len(sample.y))] for k, rule in enumerate(rules)}


class _Halves:
    """Every shard's split. It depends on X and δ alone, so it serves all responses."""

    def __init__(
        self,
        sample: Sample,
        shards: int,
        variables: Variables,
        seed: int,
        rules: Sequence[str],
        clock: Clock,
    ) -> None:
        self._clock = clock
        self._shards: list[tuple[Sample, dwcv.Split, Floats]] = []
        for shard in clock.each(sample.shards(shards)):
            if split := dwcv.split_shard(shard.block(0), variables, seed, weigh="dwcv" in rules):
                equal = np.full_like(split.weights, 1 / len(split.weights))
                weights = [split.weights if rule == "dwcv" else equal for rule in rules]
                self._shards.append((shard, split, np.transpose(weights)))
        if not self._shards:
            raise InputError("no shard has enough observed rows to cross-validate")

    def mean_errors(self, errors: Callable[[Sample, dwcv.Split], Floats]) -> Floats:
        """The weighted squared errors, averaged over the shards. The last axis is the rules."""
        shards = self._clock.each(self._shards)
        return np.mean([errors(shard, split) ** 2 @ weights for shard, split, weights in shards], 0)
