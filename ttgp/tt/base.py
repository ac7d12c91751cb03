"""What trains and operators share: storage, sums, multiples, norms and rounding."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

from ttgp.backend import Backend, backend_of
from ttgp.errors import InputError
from ttgp.protocols import Array
from ttgp.tt import cores as arithmetic
from ttgp.tt.checks import as_scalar, check_accuracy, checked_cores
from ttgp.tt.implicit import Explicit, ImplicitSum
from ttgp.tt.rounding import round_deterministic, stable_norm
from ttgp.tt.scaling import to_float


class Train:
    """A list of cores on one backend. No operation changes it, and results may share its cores."""

    _LAYOUT: ClassVar[tuple[str, ...]]
    __array_ufunc__ = None  # This makes NumPy scalars defer to __rmul__.

    rounding_error: float = 0.0
    """The relative error of the rounding that made this train; 0 if it was not made by rounding."""
    _rounded_to: float | None = None

    def __init__(self, cores: Sequence[Array]) -> None:
        self._cores, self._backend = checked_cores(cores, self._LAYOUT)

    @classmethod
    def _of(cls, cores: Sequence[Array], backend: Backend, error: float = 0.0) -> Self:
        """Wrap cores that are known to be valid."""
        train = cls.__new__(cls)
        train._cores, train._backend, train.rounding_error = list(cores), backend, error
        return train

    @classmethod
    def unchecked(cls, cores: Sequence[Array]) -> Self:
        """Wrap valid cores as they are: on their own backend and in their own precision, whatever is configured.

        Parameters
        ----------
        cores : list of arrays
            As the class takes them.
        """
        return cls._of(cores, backend_of(cores[0]))

    @property
    def cores(self) -> list[Array]:
        """The cores, in a new list."""
        return list(self._cores)

    @property
    def backend(self) -> Backend:
        """The library, device and precision of the cores."""
        return self._backend

    @property
    def dtype(self) -> Any:
        """The dtype of the cores."""
        return self._backend.dtype

    @property
    def device(self) -> Any:
        """The device of the cores."""
        return self._backend.device

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks (1, r_1, ..., 1)."""
        return (1, *(core.shape[-1] for core in self._cores))

    @cached_property
    def _modes(self) -> tuple[Any, ...]:
        return tuple(core.shape[1] if core.ndim == 3 else tuple(core.shape[1:3]) for core in self._cores)

    @cached_property
    def _explicit(self) -> Explicit:
        return Explicit(self._cores, self._backend)

    @property
    def _total(self) -> ImplicitSum:
        return ImplicitSum([self._explicit])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self._modes}, ranks={self.ranks}, {self._backend})"

    def to_backend(self, backend: Backend) -> Self:
        """Return the same train in another library, device or precision.

        Parameters
        ----------
        backend : Backend
        """
        if backend == self._backend:
            return self
        cores = self._cores
        if backend.itemsize < self._backend.itemsize:
            cores = arithmetic.balanced(cores, self._backend)
        return self._of([backend.asarray(core) for core in cores], backend)

    def norm(self) -> float:
        """Return the Frobenius norm. It is accurate for a small difference of large trains, and at any scale."""
        return to_float(*stable_norm(self._total))

    def round(self, tol: float = 1e-8, max_rank: int | None = None) -> Self:
        """Return a train of lower ranks, within ``tol`` times the norm of this one.

        Parameters
        ----------
        tol : float
            The relative error allowed. Rounding the result again to the same tolerance returns it as it is.
        max_rank : int, optional
            A cap that overrides ``tol``. The result's ``rounding_error`` tells what it cost.
        """
        check_accuracy(tol, max_rank)
        if tol == self._rounded_to and (max_rank is None or max(self.ranks) <= max_rank):
            return self
        result = self._like(*round_deterministic(self._total, tol, max_rank))
        result._rounded_to = tol
        return result

    def kron(self, other: Self) -> Self:
        """Return the Kronecker product: this train's axes, followed by the other's.

        Parameters
        ----------
        other
            Of the same kind, on the same backend.
        """
        self._check_kind(other, "other", type(self))
        return self._of([*self._cores, *other._cores], self._backend)

    def __add__(self, other: Self) -> Self:
        self._check_match(other, "The second term")
        return self._of(arithmetic.summed([self._cores, other._cores], self._backend), self._backend)

    def __radd__(self, other: Any) -> Self:
        # The built-in sum starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: Self) -> Self:
        self._check_match(other, "The second term")
        return self + -other

    def __neg__(self) -> Self:
        return self._of([-self._cores[0], *self._cores[1:]], self._backend)

    def __mul__(self, other: Any) -> Self:
        factor = as_scalar(other)
        if factor is None:
            raise InputError(f"A {type(self).__name__} cannot be multiplied by a {type(other).__name__} with *.")
        return self._of(arithmetic.scaled(self._cores, factor, self._backend), self._backend)

    def __rmul__(self, other: float) -> Self:
        return self * other

    def __truediv__(self, other: float) -> Self:
        divisor = as_scalar(other)
        if not divisor:
            raise InputError(f"A {type(self).__name__} can only be divided by a number other than 0, not {other!r}.")
        return self * (1 / divisor)

    def _like(self, flat: Sequence[Array], error: float = 0.0) -> Self:
        """Wrap cores of three axes as a train of this one's kind and shape."""
        pairs = zip(flat, self._cores, strict=True)
        cores = [self._backend.xp.reshape(new, (new.shape[0], *old.shape[1:-1], -1)) for new, old in pairs]
        return self._of(cores, self._backend, error)

    def _check_kind(self, other: object, name: str, kind: "type[Train]") -> None:
        if not isinstance(other, kind):
            raise InputError(f"{name} must be a {kind.__name__}, not a {type(other).__name__}.")
        if other._backend != self._backend:
            raise InputError(
                f"Mismatched backends: {name} is {other._backend}, not {self._backend}. Convert one with to_backend."
            )

    def _check_match(self, other: Self, name: str) -> None:
        self._check_kind(other, name, type(self))
        if other._modes != self._modes:
            raise InputError(f"Mismatched shapes: {name} has shape {other._modes}, expected {self._modes}.")
