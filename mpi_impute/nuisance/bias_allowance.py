"""How much bias may remain after the learner, and what the interval allows for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import copysign, hypot, sqrt

from mpi_impute.basis.normal_equations import Sieve
from mpi_impute.errors import Notice
from mpi_impute.estimators.fit import Fit
from mpi_impute.nuisance import bias_test
from mpi_impute.nuisance.bias_test import BiasTest, shrunk
from mpi_impute.nuisance.search.forward import Trend
from mpi_impute.nuisance.search.sample_fit import SampleFit


@dataclass(frozen=True, slots=True)
class AllowanceParameters:
    """The values come from simulations of rough tables, from 4,000 to 200,000 rows."""

    # A bias that falls as n^−α has 1/(2^α − 1) of its last halving's fall still to come. This ratio
    # is that of α near 1.
    remaining_ratio: float = 0.85
    # A learner that the table did not need still moves the estimate a little. A bias test short of
    # significance is believed only where the move suggests more than this, in standard errors.
    corroborating_bias: float = 0.3
    # A smaller bias is not worth the learner's time.
    material_bias: float = 0.4
    # In a large table the test sees only a sample, and is noisy. Short of significance it still
    # counts if the search removed this much bias, with this z-score, and the test finds
    # a larger bias of the same sign.
    agreeing_bias: float = 1.0
    agreeing_z: float = 1.2
    # A standard error this many times that of the complete cases means that the weights are trying
    # to balance an outlier. That is for the guards to mend, and not for the learner.
    max_error_ratio: float = 30.0
    # Beyond this ratio, if the guards have then replaced some imputations, the test measured mostly
    # those rows, and its result is set aside.
    guarded_error_ratio: float = 3.0
    # A bias of fewer standard errors costs a 95% interval under six points, and is let pass.
    negligible_bias: float = 0.7
    # This fraction of the bias is added to the standard error in quadrature. The interval then
    # covers over 90% of the time if the bias is what it was thought to be.
    fraction_allowed: float = 0.75
    # Outside the support, two sound fits may differ by this many extrapolation errors. The interval
    # allows for that already, so that much of a measured bias is not counted again.
    extrapolation_multiple: float = 3.0


PARAMETERS = AllowanceParameters()


def needs_learner(test: BiasTest, trend: Trend, fit: SampleFit) -> bool:
    """Tell whether the test, the search's trend, or the two together show a bias to remove."""
    p = PARAMETERS
    if fit.error_ratio > p.max_error_ratio:
        return False
    if abs(test.significant_bias(fit.z_margin)) > p.material_bias or trend.goes_on(fit.z_margin):
        return True
    has_trend = abs(trend.bias) > p.agreeing_bias and abs(trend.z) > p.agreeing_z
    return has_trend and test.bias / trend.bias > 1


@dataclass(frozen=True, slots=True)
class CrossFit:
    """The learner's AIPW estimate, with each fold scored by the fit to the other."""

    estimate: float  # The offset has been subtracted from it.
    noise: float  # A refit moves it by this many standard errors by chance.
    test: BiasTest
    n_rows: int  # This counts the whole table.

    def remaining_bias(self, refitted: float, std_error: float) -> float:
        """Return the bias of the `refitted` estimate, which has learnt from both folds.

        Doubling the rows moved the estimate, and more rows would move it on. That extrapolation
        misses structure that neither size could learn, which the bias test still sees.
        """
        p = PARAMETERS
        move = (refitted - self.estimate) / std_error
        by_learning_curve = -p.remaining_ratio * shrunk(move, move / (self.noise + 1e-300), 1.0)
        # In a mere sample of the table, the test's noise is many of the table's standard errors.
        is_precise = self.n_rows <= 2 * bias_test.PARAMETERS.max_rows
        is_believed = is_precise and abs(by_learning_curve) > p.corroborating_bias
        seen = self.test.bias if is_believed else self.test.significant_bias(0.0)
        # The test saw the folds' fits. The move has taken away part of what it saw, and the two
        # estimates of what remains are noisy views of different structure.
        by_test = copysign(max(abs(seen) - abs(move), 0.0), seen)
        return copysign(hypot(by_learning_curve, by_test), by_learning_curve + by_test)


def allow_for_bias(fit: Fit, sieve: Sieve) -> Fit:
    """Widen the fit's interval by the bias that remains in its basis, and warn of that."""
    has_outliers = any(notice.code == "wild_imputation" for notice in fit.notices)
    is_guarded = has_outliers or fit.extrapolation_error > 0
    if is_guarded and sieve.error_ratio > PARAMETERS.guarded_error_ratio:
        return replace(fit, residual_bias=None)
    if sieve.residual_bias is None or not sieve.std_error:
        return fit
    explained = PARAMETERS.extrapolation_multiple * fit.extrapolation_error / sieve.std_error
    bias = copysign(sqrt(max(sieve.residual_bias**2 - explained**2, 0.0)), sieve.residual_bias)
    fit = replace(fit, residual_bias=bias)
    if abs(bias) <= PARAMETERS.negligible_bias * sqrt(sieve.design_effect):
        return fit
    direction = "high" if bias > 0 else "low"
    message = (
        "The response and its propensity of being observed share more structure than these rows "
        f"can teach. Held-out rows suggest that the estimate is still too {direction}, by roughly "
        f"{abs(bias) * sieve.std_error:.2g}, and the interval has been widened to allow for that."
    )
    return replace(
        fit,
        bias_error=PARAMETERS.fraction_allowed * abs(bias) * sieve.std_error,
        notices=[*fit.notices, Notice("basis_limit", message)],
    )
