"""How far a fitted model can be trusted: errors of its parameters, its terms' shares, and cross-validation."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ttgp.backend import backend_of
from ttgp.engines.base import Weights
from ttgp.errors import TooLargeError
from ttgp.kronecker.products import kron_apply
from ttgp.kronecker.streaming import is_chunked
from ttgp.model.conditioned import Conditioned
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

if TYPE_CHECKING:
    from ttgp.model.training.report import FitReport

LEVELS = (0.5, 0.8, 0.95, 0.99)
_FLAT = 1e-10  # an eigenvalue of the scaled information below which a direction is undetermined
_FIELDS_HELD = 8


def standard_errors(source: Conditioned, report: "FitReport | None") -> dict[str, float]:
    """Return the standard errors of the free parameters, by the delta method from those of their logarithms."""
    values = source.gp.parameters
    held = set() if report is None else {*report.fixed, *report.at_bounds}
    priors = {} if report is None else report.prior_information
    free = [name for name in values if name not in held]
    if not free:
        return {}
    index = [list(values).index(name) for name in free]
    information = source.information[np.ix_(index, index)] + np.diag([priors.get(name, 0.0) for name in free])
    return {name: values[name] * error for name, error in zip(free, _inverse_roots(information).tolist(), strict=True)}


def _inverse_roots(information: HostArray) -> HostArray:
    """Return the roots of the inverse's diagonal: infinite for a parameter that has a part in a flat direction."""
    scales = np.sqrt(np.maximum(np.diag(information), np.finfo(np.float64).tiny))
    values, vectors = np.linalg.eigh(information / scales / scales[:, None])
    flat = values < _FLAT
    errors = np.sqrt(vectors[:, ~flat] ** 2 @ (1 / values[~flat])) / scales
    return np.where(np.sum(vectors[:, flat] ** 2, axis=1) > math.sqrt(_FLAT), np.inf, errors)


def variance_shares(source: Conditioned) -> dict[str, float]:
    """Return each term's and the noise's share of the expected variance about the grid's average.

    A term that hardly varies across the grid has a small share, whatever its amplitude.
    """
    data = source.problem.data
    variances = {}
    for r, factors in enumerate(source.problem.covariance(source.gp, gradient=False).factors):
        mean_square = math.prod(float(np.mean(np.diag(factor))) for factor in factors)
        variances[f"term{r}"] = max(mean_square - math.prod(float(factor.mean()) for factor in factors), 0.0)
    variances["noise"] = source.gp.noise_std**2
    if data.cell_variance is not None:
        observed = source.problem.observations(source.gp).cell_variance
        variances["noise"] += float(data.backend.xp.sum(observed)) / data.count
    return {name: variance / sum(variances.values()) for name, variance in variances.items()}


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
    """Return the residuals of Rasmussen and Williams (2006), section 5.4.2, with the mean estimated anew for each."""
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
    if is_chunked(data.values):
        raise TooLargeError(f"Leave-one-out residuals need the data in memory, but it is streamed. {remedy}")
    backend.require_memory(_FIELDS_HELD * math.prod(data.values.shape) * backend.itemsize, "leave-one-out", remedy)
    plain = precision = backend.asarray(source.solution.precision_diagonal())
    solves = [_expanded(weights, source) for weights in source.solution.trend_weights]
    for row in source.coefficient_root:
        precision = precision - sum(float(weight) * solve for weight, solve in zip(row, solves, strict=True)) ** 2
    # A cell that alone determines a coefficient of the mean cannot be predicted from the others.
    usable = precision > math.sqrt(backend.eps) * plain
    if data.missing is not None:
        usable = usable & ~data.missing
    precision = xp.where(usable, precision, math.nan)
    residuals, std = _residual_solve(source) / precision, precision**-0.5
    return residuals, std, _calibration(residuals[usable], (residuals / std)[usable])


def _expanded(weights: Weights, source: Conditioned) -> Array:
    core = weights.core.to_dense() if isinstance(weights.core, TensorTrain) else weights.core
    if weights.bases is not None:
        core = kron_apply([backend_of(core).asarray(basis) for basis in weights.bases], core[None, ...])[0, ...]
    return source.backend.asarray(core)


def _residual_solve(source: Conditioned) -> Array:
    """Return the inverse covariance times the data less its trend."""
    weights, problem = source.weights, source.problem
    if all(basis.shape[0] == basis.shape[1] for basis in weights.bases or ()):
        return _expanded(weights, source)
    # Compressed weights lack what only the noise explains; the misfit has it.
    parts = source.term_parts(source.targets(problem.points, scattered=False))
    fitted = source.backend.asarray(source.on_grid(parts + source.trend_parts(problem.points, source.coefficients)))
    values = _expanded(Weights(problem.observations(source.gp).values), source)
    return (values - fitted) / source.gp.noise_std**2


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
