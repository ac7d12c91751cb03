"""The observation model: the transform, noise levels, outliers (spikes) and censored values.

They are estimated under roughly fitted pilot models before the search, and updated under the chosen model after it.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ttgp.engines.iterative.residuals import Residuals, local_residuals
from ttgp.errors import InputError, Option
from ttgp.inference.censoring import check_engine, propagated
from ttgp.inference.problem import Problem
from ttgp.model.matching import axis_named
from ttgp.model.measurement.angle import is_angle
from ttgp.model.measurement.censored import with_cavities
from ttgp.model.measurement.transform import Transform, parse_transform
from ttgp.model.process import Process
from ttgp.protocols import Array
from ttgp.training import thresholds
from ttgp.training.learning.levels import with_levels
from ttgp.training.learning.spikes import find_spikes
from ttgp.training.learning.transforms import Pilot, candidates_for, likeliest

_STREAM = 17  # This keeps the draws that replace spikes independent of the Hutchinson probes and the samples.


@dataclass(frozen=True)
class Wishes:
    """The options ``transform``, ``noise_by`` and ``outliers``, checked as far as they can be without the data.

    ``transforms`` is None for the data's own scale, and empty for "auto".
    """

    transforms: list[Transform] | None
    noise_by: list[Any]
    outliers: bool
    angle: bool = False

    @classmethod
    def parse(cls, transform: Any, noise_by: Any, outliers: Any) -> Self:
        names = [] if noise_by is None else [noise_by] if isinstance(noise_by, str | int) else noise_by
        if not np.iterable(names) or not all(isinstance(name, str | int) for name in names):
            raise InputError(f'noise_by must list axes, as in ["station"], but is {noise_by!r}.')
        if not isinstance(outliers, bool | np.bool_):
            raise InputError(f"outliers must be True or False, but is {outliers!r}.")
        transforms = None if transform is None or is_angle(transform) else parse_transform(transform)
        return cls(transforms, list(names), bool(outliers), is_angle(transform))

    @property
    def first(self) -> str:
        """The name of the first option that is on; empty if none is."""
        is_transformed = self.angle or self.transforms not in (None, [Transform()])
        options = {"transform": is_transformed, "noise_by": self.noise_by, "outliers": self.outliers}
        return next((name for name, is_on in options.items() if is_on), "")


class Measurement:
    """Estimates the observation model, and keeps the data as that model sees it.

    Attributes
    ----------
    problem : Problem
        What to train on: transformed, and with each spike replaced by a draw from its prediction, so that a complete
        grid stays complete.
    final : Problem
        What to condition on, in which the spikes are missing.
    """

    def __init__(self, problem: Problem, wishes: Wishes) -> None:
        self._raw = self._whole = self.problem = self.final = problem
        self._wishes = wishes
        self._axes = sorted({_noise_axis(name, problem) for name in wishes.noise_by})
        self._spikes: Array | None = None

    def check(self, gp: Process) -> None:
        """Refuse now an engine that could not do what was asked."""
        problem = self._raw
        check_engine(problem, gp)
        problem.data.check_mean(gp.known_mean)
        if self._axes:
            levels = {problem.axes[d].name: {problem.axes[d].values[0]: 1.0} for d in self._axes}
            problem.solver(replace(gp, noise_levels=levels))
        if self._wishes.outliers and problem.engine != "auto" and not problem.traits(gp).is_general:
            raise InputError(
                f"The {problem.engine_for(gp).name} engine cannot leave out outliers. Use ",
                Option("engine", "auto"),
                ".",
            )

    def settle(self, pilot: Pilot, deadline: float) -> Process | None:
        """Choose the transform, and find first noise levels, spikes and censored values.

        Return the last pilot model that those needed, if any.
        """
        gp = self._choose_transforms(pilot, deadline)
        if self._axes or self._wishes.outliers:
            gp = self.update(pilot(self.problem, None))
            for _ in range(1, thresholds.PILOT_ROUNDS):
                gp = self.update(pilot(self.problem, gp)) if time.time() < deadline else gp
            return gp
        return None if self._raw.data.limits is None else self.update(gp or pilot(self.problem, None))

    def _choose_transforms(self, pilot: Pilot, deadline: float) -> Process | None:
        """Go on under the likeliest transforms. Return their pilot model, if there was a choice."""
        raw, candidates = self._raw, candidates_for(self._raw.data, self._wishes.transforms)
        self._use([each[0] for each in candidates])
        if all(len(each) == 1 for each in candidates):
            return None
        if self._wishes.outliers:  # Spikes would pass for skew.
            self.update(pilot(self.problem, None), levels=False)
        data = raw.data if self._spikes is None else raw.data.without(self._spikes)
        chosen, gp = likeliest(raw.with_data(data), candidates, pilot, deadline)
        self._use(chosen)
        return gp

    def update(self, gp: Process, *, levels: bool = True) -> Process:
        """Find the censored values and the spikes anew under a process, and return that with better noise levels."""
        outliers, limits = self._wishes.outliers, self._whole.data.limits
        if not outliers and not self._axes and limits is None:
            return gp
        gp = replace(gp, output_scales=self.problem.output_scales)
        if limits is not None:
            self._whole = self.problem = self.final = propagated(self._whole, gp)
        if not outliers and not self._axes:
            return gp

        whole = self._whole
        sites = max((len(whole.points[d]) for d in self._axes if not whole.geography.is_ordered(d)), default=0)
        most = None if outliers else max(thresholds.RESIDUAL_CELLS, thresholds.CELLS_PER_LEVEL * sites)
        covariance, spike = whole.covariance(gp, gradient=False), thresholds.SPIKE if outliers else math.inf
        residuals = local_residuals(whole.observations(gp), covariance, most=most, spike=spike)
        if limits is not None:
            residuals = _picked(residuals, ~np.isin(residuals.cells, limits.cells))
        if outliers:
            is_spike = find_spikes(whole, residuals)
            self._set_aside(gp, _picked(residuals, is_spike))
            residuals = _picked(residuals, ~is_spike)
        if not self._axes or not levels:
            return gp
        return self._unless_harmful(with_levels(whole, gp, self._axes, residuals), most)

    def concluded(self, gp: Process) -> Problem:
        """Return what to condition a trained process on."""
        return propagated(self.final, gp)

    def _unless_harmful(self, gp: Process, most: int | None) -> Process:
        """Replace mild noise levels by even ones if those predict better.

        Such levels follow the field's own roughness, and would smooth it away.
        """
        assert gp.noise_levels is not None
        if max(max(each.values()) / min(each.values()) for each in gp.noise_levels.values()) > thresholds.MILD_LEVELS:
            return gp
        even = replace(gp, noise_levels={name: dict.fromkeys(each, 1.0) for name, each in gp.noise_levels.items()})
        covariance = self.problem.covariance(gp, gradient=False)

        def loss(candidate: Process) -> float:
            found = local_residuals(
                self.problem.observations(candidate), covariance, most=most or thresholds.RESIDUAL_CELLS
            )
            return float(np.mean(found.errors**2))

        return min(even, gp, key=loss)

    def _use(self, transforms: list[Transform]) -> None:
        data = with_cavities(self._raw.data.transformed(transforms))
        if data is not self._raw.data or self._wishes.outliers or self._whole is not self._raw:
            self._whole = self.problem = self.final = self._raw.with_data(
                replace(data, marks_outliers=self._wishes.outliers)
            )

    def _set_aside(self, gp: Process, spikes: Residuals) -> None:
        """Replace the spikes by draws from their predictions for training, and mark them missing for conditioning."""
        data, backend = self._whole.data, self._whole.backend
        change, is_spike = np.zeros(data.shape), np.zeros(data.shape, dtype=bool)
        draws = np.random.default_rng([self._whole.seed, _STREAM]).standard_normal(len(spikes.cells))
        change.flat[spikes.cells], is_spike.flat[spikes.cells] = draws * np.sqrt(spikes.variances) - spikes.errors, True
        self._spikes = backend.asarray(is_spike, "bool")
        values = data.values + backend.asarray(change * (gp.output_scales or 1.0))
        self.problem, self.final = (
            self._whole.with_data(each) for each in (replace(data, values=values), data.without(self._spikes))
        )
        self.final.output_scales = self.problem.output_scales


def _picked(residuals: Residuals, mask: Array) -> Residuals:
    return Residuals(*(each[mask] for each in vars(residuals).values()))


def _noise_axis(name: str | int, problem: Problem) -> int:
    axes = problem.axes
    if isinstance(name, int) and not -len(axes) <= name < len(axes):
        raise InputError(Option("noise_by"), f" names axis {name}, but y has {len(axes)} axes.")
    try:
        axis = axes[name] if isinstance(name, int) else axis_named(name, axes)
    except InputError as error:
        raise InputError(f"noise_by: {error}") from None
    if axis.width > 1:
        raise InputError(
            Option("noise_by"), f" names {axis.name}, whose coordinates are vectors; expected labels or numbers."
        )
    return axes.index(axis)
