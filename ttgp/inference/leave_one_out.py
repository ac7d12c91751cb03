"""Leave-one-out residuals in closed form, and whether the error bars match them.

    residualᵢ = (P y)ᵢ / Pᵢᵢ,    varianceᵢ = 1 / Pᵢᵢ,    P = K⁻¹ − K⁻¹ H (H' K⁻¹ H)⁻¹ H' K⁻¹.

K is the covariance of the data y, noise included, and H holds the trend's regressors, whose coefficients are thus
estimated anew for each cell. See Dubrule (1983), and Rasmussen and Williams (2006), section 5.4.2.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

from ttgp.backend import backend_of
from ttgp.errors import TooLargeError
from ttgp.inference.conditioned import Conditioned
from ttgp.protocols import Array

LEVELS = (0.5, 0.8, 0.95, 0.99)  # Coverage is reported for the central intervals of these probabilities.

_FIELDS_HELD = 8  # The residuals need the memory of about this many fields.


@dataclass(frozen=True)
class Calibration:
    """Whether the model's error bars match its leave-one-out errors.

    Attributes
    ----------
    rmse : float
        The root mean square of the residuals; in multiples of ``output_scales`` if the process has those.
    z_mean, z_std : float
        The mean and the standard deviation of the standardised residuals. Zero and one are ideal.
    coverage : {level: float}
        The share of the cells inside their central 50%, 80%, 95% and 99% intervals.
    """

    rmse: float
    z_mean: float
    z_std: float
    coverage: dict[float, float]

    def __str__(self) -> str:
        return (
            f"error {self.rmse:.3g} rms, {self.z_std:.2f} times the model's own estimate; "
            f"95% intervals cover {self.coverage[0.95]:.1%}"
        )


@dataclass(frozen=True)
class LeaveOneOut:
    """Each observed cell against its prediction from all the others. Missing cells hold NaN.

    Under a transform, all is on its scale.

    Attributes
    ----------
    residuals : (n_1, ..., n_D)
        The data less the predictions.
    std : (n_1, ..., n_D)
        The standard deviation that the model expects of each residual, noise included.
    standardized : (n_1, ..., n_D)
        Their ratio, which is standard normal if the model is right.
    calibration : Calibration
    """

    residuals: Any = field(repr=False)
    std: Any = field(repr=False)
    standardized: Any = field(repr=False)
    calibration: Calibration


def leave_one_out(source: Conditioned) -> LeaveOneOut:
    """Return the leave-one-out residuals in the data's form, with their calibration."""
    residuals, std, calibration = cross_validate(source)
    data, scales = source.problem.data, source.gp.output_scales
    units = 1.0 if scales is None else data.backend.asarray(scales)
    restored = data.restored
    return LeaveOneOut(restored(residuals * units), restored(std * units), restored(residuals / std), calibration)


def cross_validate(source: Conditioned) -> tuple[Array, Array, Calibration]:
    """Return the leave-one-out residuals and their standard deviations on the sorted grid, and their summary."""
    data, backend = source.problem.data, source.backend
    xp = backend.xp
    remedy = "Condition on a part of the data to check the calibration."
    if data.field.is_lazy:
        raise TooLargeError(f"Leave-one-out residuals need the data in memory, but it is streamed. {remedy}")
    backend.require_memory(_FIELDS_HELD * math.prod(data.shape) * backend.itemsize, "leave-one-out", remedy)
    plain = precision = backend.asarray(source.solution.precision_diagonal())
    solves = [source.expanded(weights) for weights in source.solution.trend_weights]
    for row in source.coefficient_root:
        precision = precision - sum(float(weight) * solve for weight, solve in zip(row, solves, strict=True)) ** 2
    # A cell that alone determines a coefficient of the mean cannot be predicted from the others.
    usable = precision > math.sqrt(backend.eps) * plain
    if data.missing is not None:
        usable = usable & ~data.missing
    if data.censored is not None:
        usable = usable & ~backend.asarray(data.censored, "bool")
    precision = xp.where(usable, precision, math.nan)
    residuals, std = source.residual_solve() / precision, precision**-0.5
    return residuals, std, _calibration(residuals[usable], (residuals / std)[usable])


def _calibration(residuals: Array, standardized: Array) -> Calibration:
    xp, count = backend_of(residuals).xp, residuals.shape[0]
    if not count:
        return Calibration(math.nan, math.nan, math.nan, dict.fromkeys(LEVELS, math.nan))
    sizes = xp.abs(standardized)
    coverage = {
        level: int(xp.count_nonzero(sizes <= NormalDist().inv_cdf((1 + level) / 2))) / count for level in LEVELS
    }
    rmse = math.sqrt(float(xp.mean(residuals**2)))
    return Calibration(rmse, float(xp.mean(standardized)), float(xp.std(standardized)), coverage)
