"""The parts of a Gaussian process: a kernel, a noise level and a mean."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ttgp.checks import as_number, positive
from ttgp.errors import InputError, Option
from ttgp.kernels import Kernel
from ttgp.kernels.base import check_names
from ttgp.model.measurement.levels import Levels, check_levels
from ttgp.protocols import HostArray

_DECIMAL = re.compile(r"(?<![\w.'])\d+\.\d+(e[-+]\d+)?")
_LONG_LIST = re.compile(r"(?<==)\((?:[-+\d.e, ]|\([-+\d.e, ]*\))*\)")
_LONGEST_LIST = 60  # A list of numbers with more characters than this is left out of a repr.


@dataclass(frozen=True, repr=False)
class Process:
    """All of `ttgp.GaussianProcess` that needs no data."""

    kernel: Kernel
    noise_std: float
    mean: float | str = 0.0
    output_scales: Sequence[float] | None = field(default=None, kw_only=True)
    transform: Any = field(default=None, kw_only=True)
    noise_levels: Levels | None = field(default=None, kw_only=True, hash=False, repr=False)
    covariate_names: Sequence[str] = field(default=(), kw_only=True, compare=False, repr=False)
    output_names: Sequence[Any] | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"kernel must be a Separable([...]) term or a sum of them, but is {self.kernel!r}.")
        object.__setattr__(self, "noise_std", positive(self.noise_std, "noise_std"))
        if math.isfinite(level := as_number(self.mean)):
            object.__setattr__(self, "mean", level)
        elif not isinstance(self.mean, str) or self.mean not in ("constant", "linear"):
            raise InputError(Option("mean"), f' must be a finite number, "constant" or "linear", but is {self.mean!r}.')
        if self.noise_levels is not None:
            object.__setattr__(self, "noise_levels", check_levels(self.noise_levels))
        if self.output_scales is not None:
            if isinstance(self.output_scales, numbers.Real | Mapping):
                raise InputError(f"output_scales must list one number per variable, but is {self.output_scales!r}.")
            scales = tuple(positive(scale, "Each of output_scales") for scale in self.output_scales)
            object.__setattr__(self, "output_scales", scales)

    def __repr__(self) -> str:
        """Show four digits of each number, and no long lists. `parameters` has them in full."""
        transform = self.transform if isinstance(self.transform, str | tuple | list | None) else str(self.transform)
        if isinstance(transform, tuple):
            transform = tuple(each if isinstance(each, numbers.Real | None) else str(each) for each in transform)
        shown = {
            "noise_std": self.noise_std,
            "mean": self.mean,
            "output_scales": self.output_scales,
            "transform": transform,
        }
        text = ", ".join(
            [repr(self.kernel), *(f"{name}={value!r}" for name, value in shown.items() if value is not None)]
        )
        text = _DECIMAL.sub(lambda number: repr(float(f"{float(number[0]):.4g}")), text)
        text = _LONG_LIST.sub(lambda found: found[0] if len(found[0]) <= _LONGEST_LIST else "(...)", text)
        return f"{type(self).__name__}({text})"

    @property
    def parameters(self) -> dict[str, float]:
        """The kernel's parameters and ``noise_std`` by name, in the user's units."""
        return self.kernel.parameters | {"noise_std": self.noise_std}

    @property
    def known_mean(self) -> float:
        """The mean if it is a number, and zero if it is estimated."""
        return 0.0 if isinstance(self.mean, str) else self.mean

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """Return a copy with some parameters replaced.

        Parameters
        ----------
        values : {name: float}
            By the names in `parameters`, in the user's units.
        """
        check_names(values, self.parameters, "values")
        kernel = self.kernel.with_parameters({name: value for name, value in values.items() if name != "noise_std"})
        return replace(self, kernel=kernel, noise_std=values.get("noise_std", self.noise_std))


def output_scale(scales: Sequence[float] | None, cells: Any) -> HostArray:
    """Return the scale of the variable that each of some flat indices, or positions along the last axis, lies in."""
    # NumPy's mode="wrap" subtracts until an index fits, which takes as long as the index is large.
    return np.asarray(np.take(scales or [1.0], np.mod(cells, len(scales or [1.0]))))
