"""The Gaussian process: a kernel, a noise level and a mean."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ttgp.engines.base import Engine
from ttgp.errors import InputError
from ttgp.kernels import Kernel
from ttgp.kernels.base import as_number, check_names, positive
from ttgp.model.likelihood import Likelihood
from ttgp.model.posterior import Posterior
from ttgp.model.problem import Problem


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process on a grid, observed with independent noise. It is immutable.

    Parameters
    ----------
    kernel : Kernel
        A `Separable` term, or a sum of them.
    noise_std : float
        The noise's standard deviation, in the data's units.
    mean : float, "constant" or "linear"
        A known mean, or one to estimate by generalised least squares. Each output has its own estimate.
    output_scales : sequence of float, optional
        One unit for each variable of a Dataset. Amplitudes and ``noise_std`` are then multiples of these, so that
        variables of different sizes can share them.
    """

    kernel: Kernel
    noise_std: float
    mean: float | str = 0.0
    output_scales: Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"kernel must be a Separable([...]) term or a sum of them, but is {self.kernel!r}.")
        object.__setattr__(self, "noise_std", positive(self.noise_std, "noise_std"))
        if math.isfinite(level := as_number(self.mean)):
            object.__setattr__(self, "mean", level)
        elif not isinstance(self.mean, str) or self.mean not in ("constant", "linear"):
            raise InputError(f'mean must be a finite number, "constant" or "linear", but is {self.mean!r}.')
        if self.output_scales is not None:
            if isinstance(self.output_scales, numbers.Real | Mapping):
                raise InputError(f"output_scales must list one number per variable, but is {self.output_scales!r}.")
            scales = tuple(positive(scale, "Each of output_scales") for scale in self.output_scales)
            object.__setattr__(self, "output_scales", scales)

    @property
    def parameters(self) -> dict[str, float]:
        """The kernel's parameters and ``noise_std`` by name, in the user's units."""
        return self.kernel.parameters | {"noise_std": self.noise_std}

    @property
    def known_mean(self) -> float:
        """The mean if it is a number, and zero if it is estimated."""
        return 0.0 if isinstance(self.mean, str) else self.mean

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """Return a copy with some parameters replaced."""
        check_names(values, self.parameters, "values")
        kernel = self.kernel.with_parameters({name: value for name, value in values.items() if name != "noise_std"})
        return replace(self, kernel=kernel, noise_std=values.get("noise_std", self.noise_std))

    def evaluate(
        self,
        y: Any,
        axes: Any = None,
        *,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        cell_std: Any = None,
        circular: Any = None,
        executor: Any = None,
    ) -> Likelihood:
        """Return the negative log-likelihood of the data, and its gradient.

        Parameters
        ----------
        y : (n_1, ..., n_D)
            An array of any backend, a DataArray, a Dataset of variables on one grid, or a TensorTrain.
            Gaps are marked by NaN or by a mask. An axis has at most 20,000 points.
        axes : list or dict of (n_d,) or (n_d, k), optional
            Numbers, dates, durations or labels, in any order. By default y's own, or 0, 1, 2, ....
        engine : {"auto", "cholesky", "kronecker", "tt", "tt-reference"} or an engine
        seed : int
            Fixes the random probes, so that the same call gives the same answer.
        tolerance : float, optional
            The standard error wanted on the result, in nats. By default ``max(1, √N / 500)`` for N cells.
        cell_std : (n_1, ..., n_D), optional
            A further, known noise level: a cell's noise variance is ``noise_std**2 + cell_std**2``.
        circular : {axis name or position: period} or False, optional
            The axes that close on themselves. By default, an xarray longitude that goes all the way round.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where independent work runs.
        """
        return Problem(
            y,
            axes,
            engine=engine,
            seed=seed,
            tolerance=tolerance,
            cell_std=cell_std,
            circular=circular,
            executor=executor,
        ).likelihood(self)

    def condition(
        self,
        y: Any,
        axes: Any = None,
        *,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        cell_std: Any = None,
        circular: Any = None,
        executor: Any = None,
    ) -> Posterior:
        """Return the posterior given the data, keeping the parameters. The arguments are those of `evaluate`.

        Data of more than eight million cells is not copied: leave it unchanged while the posterior is in use.
        """
        return Problem(
            y,
            axes,
            engine=engine,
            seed=seed,
            tolerance=tolerance,
            cell_std=cell_std,
            circular=circular,
            executor=executor,
        ).posterior(self)

    def fit(
        self,
        y: Any,
        axes: Any = None,
        *,
        fixed: Any = (),
        bounds: Any = None,
        priors: Any = None,
        optimizer: Any = "auto",
        max_evaluations: int | None = None,
        progress: Any = None,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        cell_std: Any = None,
        circular: Any = None,
        executor: Any = None,
    ) -> Posterior:
        """Train the parameters from their present values, and return the posterior.

        Parameters
        ----------
        fixed : list of names, or {name: value}
            Parameters that are not trained.
        bounds : {name: (lower, upper)}, optional
            Limits in the user's units.
        priors : {name: prior}, optional
            With these, training finds the most probable parameters.
        optimizer : {"auto", "fisher", "lbfgs"}
            The model of the curvature that the trust region uses.
        max_evaluations : int, optional
            The most likelihood evaluations to spend.
        progress : callable, optional
            Called after each step.

        The other arguments are those of `evaluate`.
        """
        from ttgp.model.training import train

        problem = Problem(
            y,
            axes,
            engine=engine,
            seed=seed,
            tolerance=tolerance,
            cell_std=cell_std,
            circular=circular,
            executor=executor,
        )
        return train(
            self,
            problem,
            fixed=fixed,
            bounds=bounds,
            priors=priors,
            optimizer=optimizer,
            max_evaluations=max_evaluations,
            progress=progress,
        )
