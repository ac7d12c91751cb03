"""How well gaps are filled, judged by hiding observed cells under copies of the data's own gaps."""

import math
from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from scipy.special import ndtr

from ttgp.errors import InputError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.gap_copies import hidden_cells
from ttgp.inference.leave_one_out import LEVELS
from ttgp.inference.problem import Problem
from ttgp.model.measurement.transform import Transform
from ttgp.protocols import Array

_QUANTILES = 200  # give the CRPS to a part in a thousand


@dataclass(frozen=True)
class Validation:
    """Scores of the predictions at hidden cells, in the data's units; in multiples of ``output_scales`` if any.

    Attributes
    ----------
    count : int
        The cells that were hidden.
    rmse, mae, bias : float
        The root mean square, the mean size and the mean of the prediction less the data.
    crps : float
        The continuous ranked probability score, which also judges the spread. Lower is better.
    coverage : {level: float}
        The share of the cells inside their central 50%, 80%, 95% and 99% intervals, noise included.
    rmse_stderr : float
        The standard error of ``rmse``, which counts each connected gap as one draw, or each tenth of a single one.
    """

    count: int
    rmse: float
    mae: float
    bias: float
    crps: float
    coverage: dict[float, float]
    rmse_stderr: float

    def to_dict(self) -> dict[str, Any]:
        """Return the scores as data for ``json``."""
        return asdict(self) | {"coverage": {str(level): share for level, share in self.coverage.items()}}

    def __str__(self) -> str:
        covered = ", ".join(f"{level:.0%} cover {share:.1%}" for level, share in self.coverage.items())
        return (
            f"{self.count:,} observed cells were hidden and predicted from the rest.\n"
            f"RMSE {self.rmse:.4g} ± {self.rmse_stderr:.2g}, MAE {self.mae:.4g}, bias {self.bias:.2g}, "
            f"CRPS {self.crps:.4g}\nIntervals, noise included: {covered}"
        )


def split(source: Conditioned, seed: int) -> tuple[Problem, NDArray[np.bool_]]:
    """Return the problem with more cells missing, and which those are on its sorted grid."""
    problem, data, backend = source.problem, source.problem.data, source.backend
    if not data.field.is_in_memory:
        raise InputError("validate needs the data as an array in memory. Condition on a part of it that is one.")
    if data.count < 2:
        raise InputError("validate needs at least two observed cells: one to hide, and one to predict it from.")
    hidden = hidden_cells(problem, source.trend.output_axis, seed)
    shown = data.without(backend.asarray(hidden, "bool"))
    engine = problem.engine if problem.traits(source.gp).is_general else "auto"
    return Problem(shown, engine, problem.seed, problem.tolerance, problem.executor), hidden


def score(source: Conditioned, hidden: NDArray[np.bool_], mean: Array, std: Array, expectation: Array) -> Validation:
    """Compare the hidden data with the noise-free field on the sorted grid.

    ``mean`` and ``std`` are on the Gaussian scale, and ``expectation`` is in the data's units.
    """
    data, gp, host = source.problem.data, source.gp, source.backend.to_numpy
    units = np.broadcast_to(gp.output_scales or 1.0, hidden.shape)[hidden]
    noise = source.problem.observations(gp).noise_at(np.flatnonzero(hidden)).variance(gp.noise_std**2)
    centres, spreads = host(mean)[hidden], np.sqrt(host(std)[hidden] ** 2 + noise * units**2)
    values, outputs = host(data.values if data.measured is None else data.measured)[hidden], np.nonzero(hidden)[-1]
    if data.transforms and gp.output_scales:  # which are those of the transformed variables
        units = np.array([np.std(values[outputs == j]) or 1.0 for j in range(hidden.shape[-1])])[outputs]

    def quantile(probability: float) -> Array:
        gaussian = centres + spreads * NormalDist().inv_cdf(probability)
        return data.each_output(Transform.inverse, gaussian, outputs=outputs) if data.transforms else gaussian

    errors = (host(expectation)[hidden] - values) / units
    z, rmse = (centres - values) / spreads, math.sqrt(float(np.mean(errors**2)))
    if data.transforms:  # the score is twice the average loss of the quantiles
        misses = ((p, values - quantile(p)) for p in (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        crps = sum(miss * (p - (miss < 0)) for p, miss in misses) * 2 / _QUANTILES / units
    else:
        crps = spreads * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi)) / units
    covered = {level: (quantile((1 - level) / 2) <= values) & (values <= quantile((1 + level) / 2)) for level in LEVELS}
    gaps = scipy.ndimage.label(hidden)[0][hidden]
    gaps = gaps if gaps.max() >= 10 else np.arange(len(errors)) * 10 // len(errors)
    return Validation(
        count=len(errors),
        rmse=rmse,
        mae=float(np.abs(errors).mean()),
        bias=float(errors.mean()),
        crps=float(crps.mean()),
        coverage={level: float(inside.mean()) for level, inside in covered.items()},
        rmse_stderr=float(np.linalg.norm(np.bincount(gaps, errors**2 - rmse**2))) / (2 * len(errors) * rmse or 1.0),
    )
