"""Cross-validation: how well hidden cells are predicted from the rest, beside linear interpolation.

The hyperparameters are kept. Beside the errors and the coverage, it gives the continuous ranked probability score

    CRPS = ∫ (F(x) − 1[x ≥ y])² dx,

where F is the predictive distribution function, noise included, and y the hidden value (Gneiting and Raftery, 2007).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from scipy.special import ndtr

from ttgp.errors import InputError, Option
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.distribution import Distribution
from ttgp.inference.folds import folds_of, measured_cells
from ttgp.inference.gap_copies import Mask
from ttgp.inference.interpolation import Method, interpolations
from ttgp.inference.leave_one_out import LEVELS
from ttgp.inference.problem import Problem
from ttgp.model.axes import Axis
from ttgp.model.data import Data
from ttgp.model.datasets import labelled_form, layer_names, with_layers
from ttgp.model.forms import Form
from ttgp.model.inputs import take_apart
from ttgp.model.matching import axis_named
from ttgp.protocols import HostArray

Predict = Callable[[Problem, Mask], Distribution]
"""Such a function gives a problem's posterior at some cells of its sorted grid."""

_QUANTILES = 200  # Where the prediction is not normal, this many quantiles give the CRPS to a part in a thousand.
_LEAST_GROUPS = 10  # The standard error of the RMSE needs about this many independent groups of cells.


@dataclass(frozen=True)
class Validation:
    """Scores of the predictions at hidden cells, in the data's units; in multiples of ``output_scales`` if any.

    Attributes
    ----------
    count : int
        The cells that were scored.
    rmse, mae, bias : float
        The root mean square error, the mean absolute error, and the mean of the prediction less the data.
    crps : float
        The continuous ranked probability score, which also judges the standard deviation. Lower is better.
    coverage : {level: float}
        The share of the cells inside their central 50%, 80%, 95% and 99% intervals, noise included.
    rmse_stderr : float
        The standard error of ``rmse``, taking the folds as independent. With fewer than ten, it takes the connected
        gaps, or else tenths of the cells.
    folds : int
        The solves that it took.
    linear_rmse, linear_mae, linear_method : float, float and str; or None
        The scores of linear interpolation on the same cells, by its best way, such as ``"along time"``. None where
        there is no way, as in more than four coordinates.
    predictions, std : (n_1, ..., n_D)
        Each scored cell's mean and noise-free standard deviation while it was hidden, in the data's form; else NaN.
    """

    count: int
    rmse: float
    mae: float
    bias: float
    crps: float
    coverage: dict[float, float]
    rmse_stderr: float
    folds: int
    linear_rmse: float | None
    linear_mae: float | None
    linear_method: str | None
    predictions: Any = field(repr=False, compare=False)
    std: Any = field(repr=False, compare=False)
    _grid: tuple[Form, tuple[Axis, ...]] = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the scores as data for ``json``."""
        scores = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return scores | {"coverage": {str(level): share for level, share in self.coverage.items()}}

    def to_dataset(self) -> Any:
        """Return `predictions` and `std` as an xarray Dataset, under the data's own names."""
        form, axes = labelled_form(self._grid[0]), self._grid[1]
        held = {"mean": self.predictions, "std": self.std}
        layers = {role: form.plain(take_apart(each, None, False)[0]) for role, each in held.items()}
        template = form.on_grid(layers["mean"], axes, [axis.values for axis in axes])
        names = layer_names(form, ["std"], {*template.coords, *form.variable_attrs})
        return form.described(with_layers(template, layers, names, None), axes)

    def __str__(self) -> str:
        covered = ", ".join(f"{level:.0%} cover {share:.1%}" for level, share in self.coverage.items())
        lines = [
            f"{self.count:,} observed cells were hidden{f' in {self.folds} folds' * (self.folds > 1)} and predicted "
            "from the rest.",
            f"RMSE {self.rmse:.4g} ± {self.rmse_stderr:.2g}, MAE {self.mae:.4g}, bias {self.bias:.2g}, "
            f"CRPS {self.crps:.4g}",
            f"Intervals, noise included: {covered}",
        ]
        if self.linear_method:
            lines += [
                f"Linear interpolation {self.linear_method}: RMSE {self.linear_rmse:.4g}, MAE {self.linear_mae:.4g}"
            ]
        return "\n".join(lines)


def cross_validated(source: Conditioned, folds: Any, seed: int, predict: Predict) -> Validation:
    """Hide each fold in turn, predict it at the same hyperparameters, and score all the predictions together."""
    problem, data, backend = source.problem, source.problem.data, source.backend
    rounds, count = folds_of(source, folds, seed)
    left_out = axis_named(folds, data.axes).name if isinstance(folds, str) else None
    methods, measured = interpolations(problem.geography, count, left_out), measured_cells(data)
    values = backend.to_numpy(data.values if data.measured is None else data.measured).astype(np.float64)
    engine = problem.engine if problem.traits(source.gp).is_general else "auto"
    observations, units = problem.observations(source.gp), np.broadcast_to(source.gp.output_scales or 1.0, data.shape)
    results: list[dict[Any, NDArray[Any]]] = []
    for scored, hidden in (fold for fold in rounds if fold.scored.any()):
        shown = data.without(backend.asarray(hidden, "bool"))
        rest = Problem(shown, engine, problem.seed, problem.tolerance, problem.executor)
        rest.is_sample = True  # A regressor that only the hidden cells determine is dropped.
        cells, known = np.flatnonzero(scored), measured & ~hidden
        noise = observations.noise_at(cells).variance(source.gp.noise_std**2) ** 0.5 * units[scored]
        own = {"cell": cells, "fold": np.full(len(cells), len(results))}
        own |= _scores(data, predict(rest, scored), values[scored], noise)
        results.append(
            own | {name: _interpolation_errors(data, each, values, known, scored) for name, each in methods.items()}
        )
    if not results:
        raise InputError("No hidden cell could be predicted from the others. Choose other ", Option("folds"), ".")
    order = np.argsort(np.concatenate([own["cell"] for own in results]))
    found = {key: np.concatenate([own[key] for own in results])[order] for key in results[0]}
    scale = units.flat[found["cell"]]
    if not data.is_gaussian and source.gp.output_scales:  # Those are the scales of the transformed variables.
        own_scales = [np.std(values[..., j][measured[..., j]]) or 1.0 for j in range(data.shape[-1])]
        scale = np.array(own_scales)[found["cell"] % data.shape[-1]]
    return _summed_up(data, found, scale, list(methods))


def _scores(data: Data, distribution: Distribution, values: HostArray, noise: HostArray) -> dict[Any, NDArray[Any]]:
    """Return each cell's mean, std, error and CRPS, and for each level whether its interval holds the value."""
    backend, host = data.backend, data.backend.to_numpy
    mean, std, level = host(distribution.mean), host(distribution.std), backend.asarray(noise)
    values = host(distribution.near(backend.asarray(values)))

    def quantile(probability: float) -> HostArray:
        return host(distribution.near(distribution.quantile(probability, level)))

    if data.is_gaussian:
        z = (mean - values) / (total := np.hypot(std, noise))
        crps = total * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
    else:  # The score is twice the pinball loss, averaged over the quantiles.
        misses = ((p, values - quantile(p)) for p in (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        crps = sum(miss * (p - (miss < 0)) for p, miss in misses) * 2 / _QUANTILES
    covered = {p: (quantile((1 - p) / 2) <= values) & (values <= quantile((1 + p) / 2)) for p in LEVELS}
    return {"mean": mean, "std": std, "error": mean - values, "crps": crps, **covered}


def _interpolation_errors(data: Data, method: Method, values: HostArray, shown: Mask, scored: Mask) -> HostArray:
    """Return the errors of an interpolation. It takes the mean where it has no data, and directions as vectors."""
    turn = data.angle.period / (2 * np.pi) if data.angle else None
    known = np.where(shown, values if turn is None else np.exp(1j * values / turn), 0.0)
    over = tuple(range(values.ndim - (data.form.container == "dataset")))
    means = np.broadcast_to(known.sum(axis=over) / shown.sum(axis=over).clip(1), values.shape)[scored]
    found = np.where(np.isnan(found := method(known, shown, scored)), means, found)
    return np.asarray(
        found - values[scored] if turn is None else turn * np.angle(found * np.exp(-1j * values[scored] / turn))
    )


def _summed_up(data: Data, found: dict[Any, NDArray[Any]], scale: HostArray, methods: list[str]) -> Validation:
    def on_grid(key: str) -> HostArray:
        whole = np.full(data.shape, np.nan)
        whole.flat[found["cell"]] = found[key]
        return whole

    def rmse_of(key: str) -> float:
        return math.sqrt(float(np.mean((found[key] / scale) ** 2)))

    errors, rmse, best = found["error"] / scale, rmse_of("error"), min(methods, key=rmse_of, default=None)
    gaps = scipy.ndimage.label(np.isfinite(on_grid("fold")))[0].flat[found["cell"]] - 1
    tenths = np.arange(len(errors)) * _LEAST_GROUPS // len(errors)
    groups = next((each for each in (found["fold"], gaps) if each.max() + 1 >= _LEAST_GROUPS), tenths)
    predictions, std = (data.restored(data.backend.asarray(on_grid(key))) for key in ("mean", "std"))
    return Validation(
        count=len(errors),
        rmse=rmse,
        mae=float(np.abs(errors).mean()),
        bias=float(errors.mean()),
        crps=float(np.mean(found["crps"] / scale)),
        coverage={level: float(found[level].mean()) for level in LEVELS},
        rmse_stderr=float(np.linalg.norm(np.bincount(groups, errors**2 - rmse**2))) / (2 * len(errors) * rmse or 1.0),
        folds=int(found["fold"].max()) + 1,
        linear_rmse=None if best is None else rmse_of(best),
        linear_mae=None if best is None else float(np.abs(found[best] / scale).mean()),
        linear_method=best,
        predictions=predictions,
        std=std,
        _grid=(data.form, data.axes),
    )
