"""The covariance between several outputs, as in the intrinsic coregionalisation model.

    B_ij = s_i s_j R_ij,

where s holds the outputs' scales and R is their correlation matrix. R is built from partial correlations, which are
free to vary independently (Lewandowski, Kurowicka and Joe 2009).
"""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ttgp.checks import positive
from ttgp.errors import InputError, TooLargeError
from ttgp.kernels.base import AxisKernel, Kind, check_names
from ttgp.protocols import HostArray

MOST_OUTPUTS = 1_000
"""Every pair of outputs has a parameter, so this many have half a million."""


@dataclass(frozen=True, init=False)
class Coregion(AxisKernel):
    """A free covariance matrix between outputs, which lie along an axis of labels or of the integers from 0.

    Its parameters are ``scale1``, ``scale2``, ... (the term's amplitude stands in for the first output's), and
    ``odds1_0``, ``odds2_0``, ``odds2_1``, .... Each of those is (1 + ρ) / (1 − ρ), where ρ is the correlation of two
    outputs given the outputs before both. So any positive values make a valid matrix, and odds below one are
    negative correlations (Lewandowski, Kurowicka and Joe, 2009).

    Parameters
    ----------
    outputs : int
        How many there are; at most 1,000.
    scales : (outputs,), optional
        Each output's standard deviation, as a multiple of the term's amplitude. One by default.
    correlation : (outputs, outputs) or float, optional
        Their correlation matrix, or one correlation for all pairs. Uncorrelated by default.
    odds : (outputs (outputs - 1) / 2,), optional
        The same, given as the parameters themselves.
    """

    outputs: int
    scales: tuple[float, ...]
    odds: tuple[float, ...]

    def __init__(
        self,
        outputs: int,
        *,
        scales: Sequence[float] | None = None,
        correlation: Any = None,
        odds: Sequence[float] | None = None,
    ) -> None:
        if not isinstance(outputs, numbers.Integral) or outputs < 1:
            raise InputError(f"Coregion's outputs must be their number, at least 1, but is {outputs!r}.")
        if outputs > MOST_OUTPUTS:
            raise TooLargeError(f"Coregion may have at most {MOST_OUTPUTS:,} outputs, but has {outputs:,}.")
        if correlation is not None:
            if odds is not None:
                raise InputError("Coregion takes either correlation or odds, not both.")
            odds = _odds_of(correlation, outputs)
        object.__setattr__(self, "outputs", int(outputs))
        object.__setattr__(self, "scales", _positive_values(scales, outputs, "scales"))
        object.__setattr__(self, "odds", _positive_values(odds, outputs * (outputs - 1) // 2, "odds"))

    @property
    def correlation(self) -> HostArray:
        """The outputs' correlation matrix."""
        partial, unexplained = self._factors()
        root = partial * unexplained
        return np.asarray(root @ root.T)

    def _factors(self) -> tuple[HostArray, HostArray]:
        """Return the partial correlations, and the standard deviation that is left unexplained before each.

        Their entrywise product is the Cholesky factor of R.
        """
        odds = np.ones((self.outputs, self.outputs))
        odds[np.tril_indices(self.outputs, -1)] = self.odds
        partial = (odds - 1) / (odds + 1) + np.eye(self.outputs)
        unexplained = np.cumprod(2 * np.sqrt(odds) / (odds + 1), axis=1)
        return partial, np.hstack([np.ones((self.outputs, 1)), unexplained[:, :-1]])

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        covariance = self.correlation * np.outer(self.scales, self.scales)
        return covariance[np.ix_(self._indices(x), self._indices(z))]

    def diagonal(self, x: HostArray) -> HostArray:
        return np.asarray(np.square(self.scales)[self._indices(x)])

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        partial, unexplained = self._factors()
        scales, indices = np.array(self.scales)[:, None], self._indices(x)
        root = scales * partial * unexplained
        # Each parameter moves one row of the covariance's Cholesky factor.
        moves = [(i, root[i]) for i in range(1, self.outputs)]
        for i, j, odds in zip(*np.tril_indices(self.outputs, -1), self.odds, strict=True):
            row = np.where(np.arange(self.outputs) > j, -partial[i, j] / 2 * root[i], 0.0)
            row[j] = self.scales[i] * unexplained[i, j] * 2 / (odds + 2 + 1 / odds)
            moves.append((int(i), row))
        halves = (np.outer(indices == i, root[indices] @ row) for i, row in moves)
        return {name: half + half.T for name, half in zip(self.parameters, halves, strict=True)}

    @property
    def parameters(self) -> dict[str, float]:
        pairs = zip(*np.tril_indices(self.outputs, -1), self.odds, strict=True)
        scales = {f"scale{i}": self.scales[i] for i in range(1, self.outputs)}
        return scales | {f"odds{i}_{j}": value for i, j, value in pairs}

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        check_names(values, self.parameters, "values")
        merged = [self.scales[0], *{**self.parameters, **values}.values()]
        return type(self)(self.outputs, scales=merged[: self.outputs], odds=merged[self.outputs :])

    def kind(self, name: str) -> Kind:
        return "scale" if name.startswith("scale") else "odds"

    def _indices(self, x: HostArray) -> Any:
        if x.shape[1] != 1 or not np.isin(x, np.arange(self.outputs)).all():
            raise InputError(
                f"Coregion({self.outputs}) needs an axis of at most {self.outputs} labels, "
                f"or of the integers 0 to {self.outputs - 1}."
            )
        return x[:, 0].astype(np.intp)


def _positive_values(values: Sequence[float] | None, count: int, name: str) -> tuple[float, ...]:
    if values is None:
        return (1.0,) * count
    if np.shape(values) != (count,):
        raise InputError(f"Coregion's {name} must have shape ({count},), but has shape {np.shape(values)}.")
    return tuple(positive(value, f"Each of Coregion's {name}") for value in values)


def _odds_of(correlation: Any, outputs: int) -> list[float]:
    problem = InputError(
        f"Coregion's correlation must be a symmetric positive definite {outputs} × {outputs} matrix "
        "with a unit diagonal, or one number that makes such a matrix."
    )
    try:
        matrix = np.asarray(correlation, dtype=np.float64)
        if matrix.ndim == 0:
            matrix = np.where(np.eye(outputs), 1.0, matrix)
        root = np.linalg.cholesky(matrix)
    except (TypeError, ValueError):
        raise problem from None
    if matrix.shape != (outputs, outputs) or not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise problem
    unexplained = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
    below = np.tril_indices(outputs, -1)
    partial = root[below] / unexplained[below]
    return list((1 + partial) / (1 - partial))
