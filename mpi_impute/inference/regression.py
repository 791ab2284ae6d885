"""The coefficients of the full response's regression on chosen terms U.

They solve Σ w U (ψ − μ(Uᵀβ)) = 0, where μ is the inverse link, and the AIPW scores ψ stand for the
response. Their influence function is H⁻¹ U (ψ − μ), with H = Σ w μ′ U Uᵀ, as in R's `svyglm`.

That formula takes an error in m̂ to cancel, as it does if the weights balance U times each term V of
the basis. Under strong selection they cannot, and they leave an imbalance B = Σ w (1 − δŵ) U Vᵀ. So
with the adaptive basis, the influence of each observed row on m̂ is added: δ B G⁻¹V (y − m̂).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpi_impute.arrays import Floats, Mask
from mpi_impute.basis.normal_equations import COLLINEAR, CholeskySolver
from mpi_impute.errors import InputError
from mpi_impute.inference.estimand import EstimandTotals, OverallMean, PartialResult, Setting
from mpi_impute.inference.glm import FAMILIES, Expansion, Solution, newton
from mpi_impute.inference.intervals import multiplier, p_value, wald
from mpi_impute.inference.regressors import Regressors
from mpi_impute.inference.scores import FittedRows
from mpi_impute.inference.sensitivity import MAX_CURVES
from mpi_impute.inference.targeting import Targeting
from mpi_impute.inference.terms import for_means, for_regression
from mpi_impute.parallel.communicator import Additive
from mpi_impute.phrases import flag
from mpi_impute.results.records import Coefficient, Sensitivity
from mpi_impute.survey.design import Scores, ScoreShape
from mpi_impute.table.blocks import Block
from mpi_impute.table.chunks import RawChunk


@dataclass(frozen=True, slots=True)
class _Equations(Additive):
    """Σ w U Uᵀ and Σ w U ψ over the members, and the same with y over the observed rows."""

    gram: Floats
    rhs: Floats  # (amounts of shift, terms)
    observed_gram: Floats
    observed_rhs: Floats
    imbalance: Floats  # B, as (terms, 1, terms of the basis)


class Regression:
    """Making it finds the coefficients, and every rank must do so."""

    def __init__(self, setting: Setting, regressors: Regressors, family: str) -> None:
        scorer = setting.scorer
        self._setting = setting
        self._regressors = regressors
        self._family_name = family
        self._family = FAMILIES[family]
        self._check_response()
        self._amounts = setting.shift.amounts(self._family.is_linear)
        # The linear model takes the offset in its constant, and so keeps the response's digits.
        self._added = 0.0 if self._family.is_linear else scorer.offset
        self._targeting = Targeting.fit(scorer, for_regression(scorer, regressors))
        self._basis = Targeting.none()
        if scorer.is_adaptive:
            basis_terms = for_means(scorer, scorer.table.inputs, None)
            self._basis = Targeting.fit(scorer, basis_terms, leave_one_out=False, takes_all=True)

        size = len(regressors)
        self._pairs = np.tril_indices(size if setting.design.recomputes else 0)
        self.shape = ScoreShape(size + len(self._pairs[0]), len(self._amounts))
        self.columns = regressors.columns
        self.width = self.shape.per_row + self._targeting.n_terms + self._basis.n_terms
        columns = [*self.columns, *setting.shift.columns]
        width = 4 * size + len(self._amounts) + self._basis.n_terms
        equations = scorer.sum(self._equations, columns, "fitting the regression", width)
        self._betas, self._hessians, self._is_solved = self._solve(equations)
        self._imbalance = self._basis.regress(equations.imbalance)
        self._to_influence = regressors.unscaling() @ np.linalg.inv(self._hessians[0])

    def scores(self, rows: FittedRows) -> tuple[Scores, Floats]:
        """Return U (ψ − μ), and below that any parts of H that the design needs to solve again."""
        scorer, shift = self._setting.scorer, self._setting.shift
        terms = self._regressors.of(rows.columns)
        through_fit = self._basis(rows).predict(self._imbalance, elsewhere=0.0)[:, None]
        rows = self._targeting(rows).rows
        mu = self._family.mean(self._betas @ terms)
        values = rows.scores() + shift.moves(rows, self._amounts)
        values -= rows.members * (mu - self._added)
        scores = terms[:, None] * values + through_fit * rows.residuals
        left, right = self._pairs
        if len(left):
            products = (terms[left] * terms[right])[:, None] * self._family.variance(mu)
            scores = np.concatenate([scores, products])

        def residuals() -> Floats:
            per_member = terms[:, None] + through_fit / np.maximum(rows.carried, 1.0)
            return per_member * shift.residuals(rows, self._amounts)

        nonresponse = scorer.nonresponse(rows, residuals)
        return Scores(scores, None, nonresponse), self._exposure(rows, terms)

    def result(self, scored: EstimandTotals, overall: OverallMean) -> PartialResult:
        setting, degrees = self._setting, overall.degrees_of_freedom
        level = setting.intervals.level
        estimates = self._regressors.unscaling() @ self._betas.T
        estimates[0] += setting.scorer.offset - self._added
        estimates[:, ~self._is_solved] = np.nan
        allowances = overall.allowance.error(np.hypot(*scored.sums))
        std_errors = np.hypot(scored.totals.std_errors(self._steps)[..., 0], allowances[:, None])

        coefficients: list[Coefficient] = []
        curves: list[Sensitivity] = []
        for term, own, errors in zip(self._regressors.names, estimates, std_errors, strict=True):
            estimate, error = float(own[0]), float(errors[0])
            curve = setting.shift.curve(
                own, errors, multiplier(level, degrees), self._family.is_linear
            )
            if curve is not None and coefficients and len(curves) < MAX_CURVES:  # not the constant
                curves.append(curve.record("coefficient", term))
            coefficients.append(
                Coefficient(
                    term,
                    estimate,
                    error,
                    wald(estimate, error, level, degrees),
                    p_value(estimate, error, degrees),
                    None if curve is None else curve.tipping_point(),
                )
            )
        shown = {"sensitivity": curves} if curves else {}
        return PartialResult({"coefficients": coefficients, "family": self._family_name, **shown})

    def _exposure(self, rows: FittedRows, terms: Floats) -> Floats:
        """Return how far an error in the imputations moves each coefficient.

        The rows that would raise it and those that would lower it need not err alike, so they are
        added up apart. The shape is (those two, the two kinds of `exposure`, terms).
        """
        if not self._setting.scorer.fit_errors.any():
            return np.zeros((2, 2, len(terms)))
        influence = self._to_influence @ terms
        exposure = rows.exposure * rows.block.weight
        return np.array([exposure @ np.maximum(sign * influence, 0.0).T for sign in (1, -1)])

    def _steps(self, totals: Floats) -> Floats:
        """The statistic: one Newton step, from the coefficients to those for these totals."""
        size = len(self._regressors)
        steps = np.full((size, *totals.shape[1:]), np.nan, totals.dtype)
        for variant, hessian in enumerate(self._hessians):
            if len(totals) > size:
                hessian = np.empty((size, size))
                hessian[self._pairs] = hessian.T[self._pairs] = totals[size:, variant, 0]
                if not _is_regular(hessian):
                    continue
            steps[:, variant] = np.linalg.solve(hessian, totals[:size, variant])
        return np.tensordot(self._regressors.unscaling(), steps, 1)

    def _equations(self, rows: FittedRows) -> _Equations:
        terms = self._regressors.of(rows.columns)
        on_basis = self._basis(rows)
        rows = self._targeting(rows).rows
        imbalance = on_basis.totals(terms * (rows.missing - rows.observed * (rows.weights - 1)))
        values = rows.scores(leave_one_out=False) + self._added * rows.members
        values = values + self._setting.shift.moves(rows, self._amounts, leave_one_out=False)
        weighted = terms * rows.block.weight
        gram = (weighted * rows.members) @ terms.T
        if self._family.is_linear:
            return _Equations(gram, values @ weighted.T, np.empty(0), np.empty(0), imbalance)
        responses = np.where(rows.observed, rows.block.y, 0.0)
        observed_gram = (weighted * rows.observed) @ terms.T
        return _Equations(gram, values @ weighted.T, observed_gram, weighted @ responses, imbalance)

    def _solve(self, equations: _Equations) -> tuple[Floats, Floats, Mask]:
        """Return β and H for each amount of shift, and whether it has a solution."""
        scorer, gram = self._setting.scorer, equations.gram
        scorer.table.comm.on_root(self._check_rank, gram)
        count = len(equations.rhs)
        if self._family.is_linear:
            betas = scorer.table.comm.on_root(np.linalg.solve, gram, equations.rhs.T).T
            return betas, np.tile(gram, (count, 1, 1)), np.ones(count, bool)

        # The complete cases come first: they show any separation, and they give a good start.
        start = np.zeros(len(gram))
        start[0] = self._family.link(equations.observed_rhs[0] / equations.observed_gram[0, 0])
        found = self._newton(equations.observed_rhs[None], start, equations.observed_gram, True)
        if not scorer.is_complete:
            found = self._newton(equations.rhs, found.betas[0], gram, False)
        chosen = np.where(found.is_solved, np.arange(count), 0)
        return found.betas[chosen], found.hessians[chosen], found.is_solved

    def _newton(self, rhs: Floats, start: Floats, gram: Floats, of_observed: bool) -> Solution:
        """Fit the observed rows or the members, and refuse if the first `rhs` has no solution."""
        scorer = self._setting.scorer

        def expansion(betas: Floats, block: Block, columns: RawChunk, members: Floats) -> Expansion:
            weight = block.weight * (block.observed if of_observed else members)
            return Expansion.of(self._family, betas, self._regressors.of(columns), weight)

        def expand(betas: Floats) -> Expansion:
            width = len(gram) + len(betas)
            label = "fitting the regression"
            return scorer.sum_unfitted(partial(expansion, betas), self.columns, label, width)

        found = newton(scorer.table.comm, expand, rhs, start, gram)
        if found.is_solved[0]:
            return found
        term = self._regressors.names[1 + int(np.argmax(np.abs(found.weakest[0, 1:])))]
        response = scorer.table.roles.response
        which = "observed" if of_observed else "imputed"
        if self._setting.shift.amount and not of_observed:
            which = "shifted"
        raise InputError(
            f"{scorer.table.name}: separation: {term!r} predicts some of the {which} values of "
            f"{response!r} perfectly, so its coefficient is infinite; merge its levels, or leave "
            f"its column out of {flag('regress')}"
        )

    def _check_rank(self, gram: Floats) -> None:
        for k in np.setdiff1d(np.arange(len(gram)), CholeskySolver.of(gram).kept):
            name = self._regressors.names[k]
            raise self._regressors.singular(name, "follows from the terms before it")

    def _check_response(self) -> None:
        table = self._setting.scorer.table
        low, high = self._family.bounds
        response = table.response
        column = f"{table.name}: column {table.roles.response!r}"
        family = flag("family", self._family_name)
        if response.low < low or response.high > high:
            allowed = f"between {low:g} and {high:g}" if np.isfinite(high) else "of 0 or more"
            raise InputError(
                f"{column} runs from {response.low:.15g} to {response.high:.15g}, but {family} "
                f"needs values {allowed}"
            )
        if response.high == low or response.low == high:
            raise InputError(f"{column} is always {response.low:g}, which {family} cannot fit")


def _is_regular(hessian: Floats) -> bool:
    """Tell whether a replicate's H can be inverted. Negative weights can leave it indefinite."""
    scale = np.abs(np.diag(hessian)) ** 0.5
    if not scale.all():
        return False
    return bool(np.abs(np.linalg.eigvalsh(hessian / scale / scale[:, None])).min() > COLLINEAR)
