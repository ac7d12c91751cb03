"""A Gaussian process with data, and its dense computation written out here."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

import ttgp
from ttgp.backend import Backend
from ttgp.backend.backend import open_backend
from ttgp.protocols import HostArray
from ttgp_conformance.harness import by_precision, require, require_close, using
from ttgp_conformance.problems import representable

Parameters = Mapping[str, float]


def on_numpy(dtype: str) -> Any:
    """Return the config block of the backend that others are compared with."""
    return using(open_backend("numpy", "cpu", dtype))


class Case:
    """Data drawn from a process, whose ``y`` may then be given gaps. ``prior`` returns its kernel among all cells."""

    def __init__(
        self, backend: Backend, rng: Generator, gp: Any, axes: Any, prior: Callable[[Parameters], HostArray]
    ) -> None:
        self.backend, self.gp, self.axes, self._prior = backend, gp, axes, prior
        self.y = np.zeros([len(x) for x in (axes.values() if isinstance(axes, dict) else axes)])
        draw = np.linalg.cholesky(self.covariance(gp.parameters)) @ rng.standard_normal(self.y.size)
        self.y = representable(backend, draw).reshape(self.y.shape)

    @property
    def seen(self) -> Any:
        return ~np.isnan(self.y.ravel())

    @property
    def values(self) -> Any:
        return self.y.ravel()[self.seen]

    def covariance(self, parameters: Parameters) -> Any:
        """Return the covariance of the observed cells, noise included."""
        return self._prior(parameters)[np.ix_(self.seen, self.seen)] + parameters["noise_std"] ** 2 * np.eye(
            self.seen.sum()
        )

    def solve(self, rhs: Any) -> Any:
        return np.linalg.solve(self.covariance(self.gp.parameters), rhs)

    def nll(self, name: str = "noise_std", step: float = 0.0) -> float:
        """Return the NLL, after a step in the logarithm of one parameter."""
        covariance = self.covariance(self.gp.parameters | {name: self.gp.parameters[name] * np.exp(step)})
        quadratic = self.values @ np.linalg.solve(covariance, self.values)
        return float(np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic) / 2

    def gradient(self) -> list[float]:
        return [(self.nll(name, 1e-5) - self.nll(name, -1e-5)) / 2e-5 for name in self.gp.parameters]

    def condition(self, engine: str) -> Any:
        return self.gp.condition(self.backend.asarray(self.y), self.axes, engine=engine)

    def require_exact(self, engine: str) -> None:
        value = self.gp.evaluate(self.backend.asarray(self.y), self.axes, engine=engine)
        tolerance, gradient = by_precision(self.backend, 1e-7, 1e-4), [value.gradient[k] for k in self.gp.parameters]
        require_close(value.nll, self.nll(), tolerance, f"the {engine} engine's NLL", self.y.size)
        require_close(gradient, self.gradient(), tolerance, f"the {engine} engine's gradient", self.y.size)

    def require_as_on_numpy(self, engine: Any) -> ttgp.Likelihood:
        """Return an engine's estimate, having checked its solve and compared it with NumPy's from the same seed."""
        backend, size = self.backend, self.y.size
        value: ttgp.Likelihood = self.gp.evaluate(backend.asarray(self.y), self.axes, engine=engine, seed=7)
        require(value.converged, "the evaluation did not converge")
        require_close(value.quadratic, self.values @ self.solve(self.values), 1e-2, "the quadratic form", size)
        with on_numpy(backend.dtype_name):
            reference = self.gp.evaluate(self.y, self.axes, engine=engine, seed=7)
        ours, numpys = ([each.nll, each.stderr, *each.gradient.values()] for each in (value, reference))
        require_close(ours, numpys, by_precision(backend, 1e-5, 1e-3), "the estimate, against NumPy's,", size)
        return value

    def require_within_errors(self, engine: Any, slack: float) -> None:
        """Check the same, and that the NLL and gradient are within their errors and so many nats of the dense ones."""
        value = self.require_as_on_numpy(engine)
        names, exact = ["the NLL", *self.gp.parameters], [self.nll(), *self.gradient()]
        estimates, errors = [value.nll, *value.gradient.values()], [value.stderr, *value.gradient_stderr.values()]
        for name, estimate, truth, stderr in zip(names, estimates, exact, errors, strict=True):
            # Eight standard errors, since they are themselves estimated from a few Hutchinson probes.
            require_close(estimate, truth, 1.0, f"the estimate for {name}", 8 * stderr + slack)
