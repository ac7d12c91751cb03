"""The small problem that a Krylov basis V leaves: f(A) b ≈ ‖b‖ V f(H) e₁, where H = V'AV and V e₁ = b / ‖b‖.

The eigenvalues of H are the Ritz values. See Higham, "Functions of Matrices" (2008), chapter 13.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.errors import InputError
from ttgp.krylov.functions import GOOD_ENOUGH, Function
from ttgp.krylov.options import precision_remedy
from ttgp.protocols import HostArray

_SEMIDEFINITE_SLACK = 1000  # Rounding can leave a zero eigenvalue of a projection this many times eps below zero.
# The exponential's pole lies this far beyond the spectrum, like those of its best approximations.
_EXPONENTIAL_POLE = 10.0
_POLE_MARGIN = 30  # Poles are sought up to this factor beyond the Ritz values, which lie inside the spectrum.
_POLE_CANDIDATES = 600  # This many candidates lie under 10% apart, even over the whole range of float64's precision.


@dataclass(frozen=True)
class Projection:
    """A function of ``matrix``, H = V'AV, where the basis V starts with the normalised operand."""

    function: Function
    matrix: HostArray
    vectors: Sequence[Any]
    symmetric: bool
    eps: float

    @cached_property
    def eigenpairs(self) -> tuple[HostArray, HostArray]:
        """The Ritz values and vectors of a symmetric matrix. They lie in its spectrum's span, so they can refute it."""
        values, vectors = np.linalg.eigh(self.matrix)
        name, domain = self.function.name, self.function.domain
        noise = self.eps * np.abs(values).max()
        if domain == "positive" and values[0] <= noise:
            raise InputError(
                f"{name} needs a positive definite A, but A is {'indefinite' if values[0] < -noise else 'singular'} "
                f"in this precision: it has an eigenvalue of at most {values[0]:.3g}. Add a multiple of the identity."
                + precision_remedy(self.eps)
            )
        if domain == "nonnegative":
            if values[0] < -_SEMIDEFINITE_SLACK * noise:
                raise InputError(
                    f"{name} needs a positive semidefinite A, but A is indefinite: it has an eigenvalue of at most "
                    f"{values[0]:.3g}. Add a multiple of the identity."
                )
            values = values.clip(self.eps * noise)
        return values, vectors

    @cached_property
    def ritz_values(self) -> Any:
        """The eigenvalues of H, complex unless it is symmetric."""
        return self.eigenpairs[0] if self.symmetric else np.linalg.eigvals(self.matrix)

    @cached_property
    def column(self) -> Any:
        """f(H) e₁. It may be complex or not finite while the Ritz values are still on their way."""
        if not self.symmetric:
            return self._general_column[0]
        values, vectors = self.eigenpairs
        with np.errstate(all="ignore"):
            return vectors @ (self.function(values) * vectors[0])

    @cached_property
    def _general_column(self) -> tuple[Any, float]:
        return self.function.first_column(self.matrix)

    @property
    def sensitivity(self) -> float:
        """By how much the function can magnify a relative change in the matrix."""
        sizes = np.abs(self.ritz_values)
        real = self.ritz_values.real
        entire = self.function.domain == "real" or (self.function.domain == "unknown" and real.min() <= 0)
        if entire:
            return max(float(sizes.max()), 1.0)
        return float(sizes.max() / max(sizes.min(), self.eps * sizes.max())) if sizes.max() > 0 else 1.0

    def check_real(self, tol: float) -> None:
        """Refuse a final result that is not real and finite, or is made of rounding errors."""
        name, sizes = self.function.name, np.abs(self.ritz_values)
        if self.function.domain == "nonzero" and sizes.min() <= 2 * self.eps * sizes.max():
            raise InputError(
                f"{name} needs a nonsingular A, but A is singular in this precision: its eigenvalues range in size "
                f"from {sizes.min():.3g} to {sizes.max():.3g}. Add a multiple of the identity."
                + precision_remedy(self.eps)
            )
        if not np.isfinite(self.column).all():
            low, high = self.ritz_values.real.min(), self.ritz_values.real.max()
            raise InputError(f"{name} is not finite on the spectrum of A, which covers {low:.3g} to {high:.3g}.")
        if not self.symmetric and (error := self._general_column[1]) > max(tol, 10 * GOOD_ENOUGH):
            raise InputError(
                f"{name} can only be applied to about {error:.0e} here, as the matrix is nearly defective. That needs "
                "a function that is analytic in complex numbers (no abs, real or clip). Use such a one, loosen tol, "
                'or for a derivative at a symmetric A use method="one-run".'
            )
        if np.linalg.norm(self.column.imag) > max(tol, self.eps) ** 0.5 * np.linalg.norm(self.column):
            if self.ritz_values.real.min() > 0:
                raise InputError(f"{name}(A) is not real: f must have real values on the real line.")
            raise InputError(
                f"{name}(A) is not real: A is indefinite, with an eigenvalue near {self.ritz_values.real.min():.3g}. "
                "Add a multiple of the identity."
            )

    def next_shift(self, shifts: list[float]) -> float:
        """Return the s for the next solve with A + sI, given those used so far.

        The error of a function with a cut along the negative axis is an integral of the errors of shifted
        systems, whose residuals are proportional to Π|s - sⱼ| / Π|s + θⱼ|. The next pole goes where that
        is largest, which needs no bounds on the spectrum (Güttel and Knizhnerman's adaptive poles).
        """
        ritz = self.ritz_values
        low, high, size = ritz.real.min(), ritz.real.max(), np.abs(ritz).max() or 1.0
        if self.function.domain == "nonzero":
            return 0.0
        if self.function.domain == "real":  # The exponential gets a pole just beyond the end that dominates it.
            return -(max(float(high), 0.0) + _EXPONENTIAL_POLE)
        origin = 0.0 if low > 0 else float(0.1 * size - low)
        nearest = max(float(np.abs(ritz + origin).min()) / _POLE_MARGIN, 100 * self.eps * size)
        candidates = origin + np.geomspace(nearest, _POLE_MARGIN * size, _POLE_CANDIDATES)
        with np.errstate(divide="ignore"):
            residuals = np.log(np.abs(candidates[:, None] - np.array(shifts))).sum(axis=1)
        residuals -= np.log(np.abs(candidates[:, None] + ritz)).sum(axis=1)
        return float(candidates[np.argmax(residuals)])
