"""Kernels on a grid: products over the axes, and sums of those.

    k(x, z) = Σ_r a_r² Π_f k_rf(x_f, z_f),

where a_r is the amplitude of term r, and x_f holds the coordinates on one axis or one map. On a grid, each term's
matrix is a Kronecker product.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.kernels.base import AxisKernel, check_names, updated

Key: TypeAlias = str | tuple[str, ...]
"""An axis's name, or the names of a map's coordinates."""


class Kernel(ABC):
    """A sum of one or more separable terms. Add kernels with ``+``."""

    @property
    @abstractmethod
    def terms(self) -> tuple["Separable", ...]:
        """The separable terms."""

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters' values by name: ``term0.amplitude``, ``term0.axis0.lengthscale`` and so on."""
        values = {}
        for r, term in enumerate(self.terms):
            values[f"term{r}.amplitude"] = term.amplitude
            for label, kernel in zip(term.labels, term.kernels, strict=True):
                values |= {f"term{r}.{label}.{name}": value for name, value in kernel.parameters.items()}
        return values

    def with_parameters(self, values: Mapping[str, float]) -> "Kernel":
        """Return a copy with the parameters that ``values`` names replaced."""
        check_names(values, self.parameters, "values")
        checked = {name: positive(value, name) for name, value in values.items()}
        terms = [term._updated(checked, f"term{r}.") for r, term in enumerate(self.terms)]
        return Sum(terms) if isinstance(self, Sum) else terms[0]

    def __add__(self, other: "Kernel") -> "Sum":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum([self, other])

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # where the built-in sum starts


@dataclass(frozen=True, init=False, repr=False)
class Separable(Kernel):
    """One term: ``amplitude²`` times the product of one kernel per axis, or per map.

    Parameters
    ----------
    kernels : list or dict of AxisKernel
        In the order of the data's axes, or by axis name in any order. A tuple of names gives one kernel to a map,
        whose coordinates it sees side by side. It may also name the 2-D coordinates of a curvilinear grid.
    amplitude : float
        The term's standard deviation, in the data's units.

    Examples
    --------
    >>> from ttgp.kernels import Matern12, Matern32, Separable
    >>> weather = Separable({"time": Matern12(3.0), ("y", "x"): Matern32(2.0)}, amplitude=0.5)
    >>> list(weather.parameters)
    ['term0.amplitude', 'term0.time.lengthscale', 'term0.y,x.lengthscale']
    """

    kernels: tuple[AxisKernel, ...]
    names: tuple[Key, ...] | None
    amplitude: float

    def __init__(self, kernels: Sequence[AxisKernel] | Mapping[Any, AxisKernel], amplitude: float = 1.0) -> None:
        if not isinstance(kernels, Sequence | Mapping) or not kernels:
            raise InputError(f"kernels must be a list or dict with one axis kernel per axis, but is {kernels!r}.")
        given = tuple(kernels.values() if isinstance(kernels, Mapping) else kernels)
        for kernel in given:
            if not isinstance(kernel, AxisKernel):
                raise InputError(f"kernels must hold axis kernels such as Matern32(1.0), but holds {kernel!r}.")
        object.__setattr__(self, "kernels", given)
        object.__setattr__(self, "names", tuple(map(_key, kernels)) if isinstance(kernels, Mapping) else None)
        object.__setattr__(self, "amplitude", positive(amplitude, "amplitude"))

    @property
    def terms(self) -> tuple["Separable", ...]:
        return (self,)

    @property
    def labels(self) -> tuple[str, ...]:
        """What the axes are called in parameter names."""
        if self.names is None:
            return tuple(f"axis{d}" for d in range(len(self.kernels)))
        return tuple(key if isinstance(key, str) else ",".join(key) for key in self.names)

    def _updated(self, values: Mapping[str, float], prefix: str) -> "Separable":
        pairs = zip(self.labels, self.kernels, strict=True)
        kernels = [updated(kernel, values, f"{prefix}{label}.") for label, kernel in pairs]
        amplitude = values.get(f"{prefix}amplitude", self.amplitude)
        return Separable(dict(zip(self.names, kernels, strict=True)) if self.names else kernels, amplitude)

    def __repr__(self) -> str:
        kernels = dict(zip(self.names, self.kernels, strict=True)) if self.names else list(self.kernels)
        return f"Separable({kernels!r}, amplitude={self.amplitude!r})"


def _key(name: Any) -> Key:
    if not isinstance(name, tuple):
        return str(name)
    if not name:
        raise InputError("kernels has an empty tuple as a key; expected the names of a map's axes.")
    return tuple(map(str, name)) if len(name) > 1 else str(name[0])


@dataclass(frozen=True, init=False, repr=False)
class Sum(Kernel):
    """A sum of separable terms, written ``a + b``.

    Parameters
    ----------
    kernels : list of Kernel
        The terms, or sums of them. They may group the axes into maps differently.
    """

    _terms: tuple[Separable, ...]

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise InputError(f"kernels must be one or more Separable terms, but is {kernels!r}.")
        terms = tuple(term for kernel in kernels for term in kernel.terms)
        counts = [len(t.kernels) + sum(len(key) - 1 for key in t.names or () if isinstance(key, tuple)) for t in terms]
        if len(set(counts)) > 1:
            raise InputError(f"Every term must have one kernel per axis, but the terms have {counts} kernels.")
        object.__setattr__(self, "_terms", terms)

    @property
    def terms(self) -> tuple[Separable, ...]:
        return self._terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))
