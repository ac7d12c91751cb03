"""One array library, on one device, in one precision."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ttgp.backend.memory import format_bytes, free_host_memory
from ttgp.backend.registry import owner_of, plugin_named
from ttgp.errors import ConvergenceError, InputError, Message, Option, TooLargeError
from ttgp.protocols import Array

PRECISIONS = ("float64", "float32")

# Up to this many bytes, an allocation is not checked: asking the system would cost more than making it.
_NEGLIGIBLE_BYTES = 2**25


@dataclass(frozen=True)
class Backend:
    """An array library, a device and a precision, with the operations that the array API lacks.

    Get one from `resolve_backend` or `backend_of`. It can be pickled. The factorisations take stacks of
    matrices, and raise ConvergenceError where a library would raise its own error or return NaN.

    Attributes
    ----------
    name, device_name, dtype_name : str
        The three settings, as `ttgp.config` takes them.
    xp : module
        The array API namespace. The attributes ``device`` and ``dtype`` are its objects for the two settings.
    eps : float
        The machine epsilon.
    itemsize : int
        The bytes in one number.
    """

    name: str
    device_name: str
    dtype_name: str
    xp: Any = field(compare=False, repr=False)
    device: Any = field(compare=False, repr=False)
    dtype: Any = field(compare=False, repr=False)
    eps: float = field(compare=False, repr=False)
    itemsize: int = field(compare=False, repr=False)
    _hooks: SimpleNamespace = field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return open_backend, (self.name, self.device_name, self.dtype_name)

    def __str__(self) -> str:
        return f"{self.name} on {self.device_name} in {self.dtype_name}"

    def with_dtype(self, dtype: str) -> "Backend":
        """Return the same library and device with a ``dtype`` of ``"float32"`` or ``"float64"``."""
        return open_backend(self.name, self.device_name, dtype)

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        """Return an array of any backend on this one, with no copy if it is already right.

        ``dtype`` is one of the namespace's, or its name, such as ``"bool"``; None is this backend's precision.
        """
        if dtype is None:
            dtype = self.dtype
        elif isinstance(dtype, str):
            dtype = getattr(self.xp, dtype)
        owner = owner_of(x)
        if owner is None or owner.name != self.name:
            x = self.to_numpy(x)
        self.activate()  # Lazy results may be computed in any thread, and all of them start with this method.
        if self.device_name != "cpu" and type(x) is np.ndarray and x.dtype == np.int8:
            x = self._hooks.to_device(x, self.xp.int8, self.device)  # Casting on the device moves fewer bytes.
        return self._hooks.to_device(x, dtype, self.device)

    def to_numpy(self, x: Any) -> NDArray[Any]:
        """Return an array of any backend on the host, in its own dtype. The two may share memory."""
        owner = owner_of(x)
        return np.asarray(x if owner is None else owner.hooks.to_numpy(x))

    def zeros(self, shape: int | Sequence[int]) -> Array:
        """Return zeros of a shape, or a vector of so many, on the device and in this precision."""
        return self.xp.zeros(_as_shape(shape), dtype=self.dtype, device=self.device)

    def ones(self, shape: int | Sequence[int]) -> Array:
        """Return ones of a shape, or a vector of so many, on the device and in this precision."""
        return self.xp.ones(_as_shape(shape), dtype=self.dtype, device=self.device)

    def eye(self, n: int) -> Array:
        """Return the (n, n) identity on the device."""
        return self.xp.eye(n, dtype=self.dtype, device=self.device)

    def cholesky(self, a: Array) -> Array:
        """Return the lower Cholesky factor of a, shape (..., n, n)."""
        factor = self._attempt("cholesky", a)
        # Whatever is not finite in a row of the factor reaches that row's diagonal entry.
        if factor is None or not self._finite(self.xp.linalg.diagonal(factor)):
            raise self._failure("Cholesky factorisation", "is not positive definite", a)
        return factor

    def eigh(self, a: Array) -> tuple[Array, Array]:
        """Return the ascending eigenvalues (..., n) and the eigenvectors (..., n, n) of a symmetric matrix."""
        parts = self._attempt("eigh", a) if self._finite(a) else None
        if parts is None or not self._finite(parts[0]):
            raise self._failure("eigendecomposition", "is too badly scaled", a)
        return parts[0], parts[1]

    def qr(self, a: Array) -> tuple[Array, Array]:
        """Return the reduced factors q (..., m, k) and r (..., k, n), where k is the lesser of m and n."""
        parts = self._attempt("qr", a)
        if parts is None or not self._finite(parts[1]):
            raise self._failure("QR factorisation", "is too badly scaled", a)
        return parts[0], parts[1]

    def triangular_factor(self, a: Array) -> Array:
        """Return r alone, shape (k, n), of the reduced QR factorisation of one (m, n) matrix."""
        r = self._attempt("triangular_factor", a)
        if r is None or not self._finite(r):
            raise self._failure("QR factorisation", "is too badly scaled", a)
        return r

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """Return the reduced factors u (..., m, k), s (..., k) and vh (..., k, n), by a second method if need be."""
        if self._finite(a):  # LAPACK may never return from an infinity
            for hook in ("svd", "svd_fallback"):
                parts = self._attempt(hook, a)
                if parts is not None and self._finite(parts[1]):
                    return parts[0], parts[1], parts[2]
        raise self._failure("singular value decomposition", "is too badly scaled", a)

    def solve(self, a: Array, b: Array) -> Array:
        """Return x with ``a x = b``; a is (..., n, n), and b is (n,) or (..., n, k)."""
        columns = b[:, None] if b.ndim == 1 else b
        if a.shape[:-2] != columns.shape[:-2]:  # CuPy does not broadcast, and PyTorch guesses
            stack = np.broadcast_shapes(a.shape[:-2], columns.shape[:-2])
            a, columns = (self.xp.broadcast_to(m, (*stack, *m.shape[-2:])) for m in (a, columns))
        x = self._attempt("solve", a, columns)
        if x is None or not self._finite(x):
            raise self._failure("linear solve", "is singular", a, b)
        return x[..., 0] if b.ndim == 1 else x

    def solve_triangular(self, a: Array, b: Array, lower: bool = True, transpose: bool = False) -> Array:
        """Return x with ``a x = b``, or with ``transpose``, ``a' x = b``.

        a is (n, n), and ``lower`` says which of its triangles is read. b is (n,) or (n, k).
        """
        x = self._attempt(
            "solve_triangular", a.T if transpose else a, b[:, None] if b.ndim == 1 else b, lower != transpose
        )
        if x is None or not self._finite(x):
            raise self._failure("triangular solve", "is singular", a, b)
        return x[:, 0] if b.ndim == 1 else x

    @property
    def fft(self) -> Any:
        """The Fourier transforms, as the array API names them."""
        return self._hooks.fft()

    def scatter_add(self, values: Array, indices: Array, size: int) -> Array:
        """Return the (size, b) sums of the rows of ``values`` (k, b), each added at its entry of ``indices`` (k,)."""
        return self._hooks.scatter_add(values, indices, size)

    def gather_sum(self, table: Array, indices: Array, weights: Array) -> Array:
        """Return the (k, b) sums over j of ``weights[i, j] * table[indices[i, j]]``, for a table of shape (u, b)."""
        return self._hooks.gather_sum(table, indices, weights)

    def take(self, array: Array, indices: Array) -> Array:
        """Return the rows of an array at indices of any shape, which may be on the host."""
        flat = self.xp.reshape(self.asarray(indices, "int64"), (-1,))
        return self.xp.reshape(self.xp.take(array, flat, axis=0), (*indices.shape, *array.shape[1:]))

    def free_memory(self) -> int:
        """Return the bytes that can still be allocated on the device."""
        free = self._hooks.free_memory(self.device)
        return free_host_memory() if free is None else int(free)

    def require_memory(self, nbytes: float, what: str, remedy: str) -> None:
        """Raise TooLargeError, reading "``what`` needs about ... ``remedy``", unless ``nbytes`` are free."""
        if nbytes > _NEGLIGIBLE_BYTES and nbytes > (free := self.free_memory()):
            raise TooLargeError(
                f"{what[:1].upper()}{what[1:]} needs about {format_bytes(nbytes)} of memory, "
                f"but only {format_bytes(free)} is free on {self.device_name}. ",
                remedy,
            )

    def has_host_threads(self) -> bool:
        """Return whether the library computes on a pool of host threads that is not NumPy's."""
        return bool(self._hooks.has_host_threads(self.device))

    def activate(self) -> None:
        """Make the device the current one of this thread, where the library has such a notion."""
        self._hooks.activate(self.device)

    def working(self) -> AbstractContextManager[Any]:
        """Return a ``with`` block on this device, in which no mode of the library's lowers the precision."""
        self.activate()
        return cast(AbstractContextManager[Any], self._hooks.full_precision(self.device))

    def synchronize(self) -> None:
        """Wait for the work queued on the device, as a timing must."""
        self._hooks.synchronize(self.device)

    def _finite(self, array: Array) -> bool:
        return bool(self.xp.all(self.xp.isfinite(array)))

    def _attempt(self, hook: str, *arguments: Any) -> Any:
        try:
            return getattr(self._hooks, hook)(*arguments)
        except (np.linalg.LinAlgError, *self._hooks.failures()):
            return None

    def _failure(self, operation: str, cause: str, a: Array, *others: Array) -> ConvergenceError:
        subject = f"The {operation} of a {a.shape[-2]} × {a.shape[-1]} matrix failed"
        single = a.dtype == self.xp.float32
        if all(self._finite(array) for array in (a, *others)):
            problem = f"{subject}: it {cause} in {'float32' if single else 'float64'}."
            remedy: str = Message(
                "Make the problem better conditioned, for example with a larger ", Option("noise_std"), "."
            )
        else:
            problem = f"{subject}: its input holds NaN or infinity."
            remedy = "Check the input, and rescale it if its values are extreme."
        return ConvergenceError(
            problem, Message(remedy, " Or work in ", Option("dtype", "float64"), ".") if single else remedy
        )


def _as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(shape) if isinstance(shape, Sequence) else (shape,)


@cache
def open_backend(name: str, device: str | None, dtype: str) -> Backend:
    """Return a backend by its settings, or raise BackendError; a device of None is the plugin's default."""
    if dtype not in PRECISIONS:
        raise InputError(Option("dtype"), f" must be 'float64' or 'float32', not {dtype!r}.")
    plugin = plugin_named(name)
    xp = plugin.xp
    device = plugin.device_name(device)
    eps, itemsize = float(np.finfo(dtype).eps), np.dtype(dtype).itemsize
    return Backend(name, device, dtype, xp, plugin.devices[device], getattr(xp, dtype), eps, itemsize, plugin.hooks)
