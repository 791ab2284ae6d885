"""The c that DWCV chooses, and DCV, which is DWCV with equal weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.blocks import Block
from mpi_impute.errors import InputError
from mpi_impute.methods import dwcv
from mpi_impute.methods.bases.fixed import Variables
from mpi_impute.study.estimators.clock import Clock
from mpi_impute.study.estimators.kernel import smoother_for
from mpi_impute.study.estimators.sample import Sample
from mpi_impute.study.estimators.sieve import variables_for

RULES = "dcv", "dwcv"
Choices = dict[str, list[dwcv.Choice]]  # for each rule, a choice for each response


def choose_for_kernel(
    sample: Sample, shards: int, seed: int, rules: Sequence[str], clock: Clock
) -> Choices:
    smoother = smoother_for(sample)
    halves = _Halves(sample, shards, smoother.variables, seed, rules, clock)
    errors = partial(dwcv.kernel_errors, smoother=smoother, rows=len(sample) / shards)
    means = [halves.mean_errors(response, errors) for response in range(len(sample.y))]
    return {rule: [dwcv.lowest(mean[:, k]) for mean in means] for k, rule in enumerate(rules)}


def choose_for_sieve(
    sample: Sample, shards: int, seed: int, rules: Sequence[str], clock: Clock
) -> Choices:
    variables, rows = variables_for(sample), len(sample) / shards
    halves = _Halves(sample, shards, variables, seed, rules, clock)

    @cache
    def errors_of(response: int, c: float) -> Floats:
        basis = dwcv.training_basis(variables, c, rows)
        return halves.mean_errors(response, partial(dwcv.sieve_errors, basis=basis, rows=rows))[0]

    def choose(response: int, rule: int) -> dwcv.Choice:
        return dwcv.first_good_enough(lambda c: float(errors_of(response, c)[rule]))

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
        self._shards: list[tuple[list[Block], dwcv.Split, Floats]] = []
        for blocks in clock.each(sample.shards(shards)):
            if split := dwcv.split_shard(blocks[0], variables, seed, weigh="dwcv" in rules):
                equal = np.full_like(split.weights, 1 / len(split.weights))
                weights = [split.weights if rule == "dwcv" else equal for rule in rules]
                self._shards.append((blocks, split, np.transpose(weights)))
        if not self._shards:
            raise InputError("no shard has enough observed rows to cross-validate")

    def mean_errors(self, response: int, errors: Callable[[Block, dwcv.Split], Floats]) -> Floats:
        """(candidates, rules): the weighted squared errors, averaged over the shards."""
        shards = self._clock.each(self._shards)
        each = [errors(blocks[response], split) ** 2 @ weights for blocks, split, weights in shards]
        return np.mean(each, axis=0)
