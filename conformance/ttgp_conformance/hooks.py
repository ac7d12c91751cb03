"""Checks of the plugin's own hooks."""

import pickle
from typing import Any

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

from ttgp.backend import Backend, resolve_backend
from ttgp.errors import ConvergenceError, TooLargeError
from ttgp_conformance.harness import check, fetch, must_raise, require, require_close
from ttgp_conformance.problems import representable, with_spectrum

sizes = strategies.integers(1, 70)
stacks = strategies.sampled_from([(), (), (3,)])

_ROUNDING = 300  # A result may be off by this many times the machine epsilon.


def _apply(backend: Backend, method: Any, *arguments: Any, **options: Any) -> Any:
    """Call a method on copies of host arrays, check that it leaves them alone, and fetch its results."""
    arrays = [backend.asarray(argument.copy()) for argument in arguments]
    result = method(*arrays, **options)
    for array, argument in zip(arrays, arguments, strict=True):
        require(np.array_equal(fetch(backend, array), representable(backend, argument)), "an input was overwritten")
    return [fetch(backend, part) for part in result] if isinstance(result, tuple) else fetch(backend, result)


def _definite(rng: Generator, stack: tuple[int, ...], size: int) -> Any:
    matrices = [with_spectrum(rng, rng.uniform(0.5, 3, size)) for _ in np.ndindex(stack)]
    return np.reshape(matrices, (*stack, size, size))


def _require_orthonormal(columns: Any, tolerance: float, what: str) -> None:
    gram = columns.mT @ columns
    require_close(gram, np.broadcast_to(np.eye(gram.shape[-1]), gram.shape), tolerance, f"the Gram matrix of {what}")


@check(cost=5)
def check_transfers(backend: Backend, rng: Generator) -> None:
    """Values reach the device and return unchanged, whatever their layout and type on the host."""
    plain = rng.standard_normal((4, 6))
    read_only = np.broadcast_to(plain[0], (3, 6))
    layouts = [plain, plain.T, plain[::-1, ::2], read_only, plain[:0], plain[0, 0], plain.tolist()]
    for host in [*layouts, plain.astype(np.float32), plain.astype(">f8"), np.arange(5)]:
        require(np.array_equal(fetch(backend, backend.asarray(host)), representable(backend, host)), "values changed")
    for host in (plain > 0, np.arange(5, dtype=np.int64) + 2**60):
        back = backend.to_numpy(backend.asarray(host, host.dtype.name))
        require(back.dtype == host.dtype and np.array_equal(back, host), f"{host.dtype} values changed")


@check(cost=100)
def check_arrays_are_recognised(backend: Backend, rng: Generator) -> None:
    """New arrays are on the device, in the precision, and lead back to the backend, which survives pickling."""
    made = [(backend.zeros((2, 3)), np.zeros((2, 3))), (backend.ones(2), np.ones(2)), (backend.eye(3), np.eye(3))]
    for array, expected in made:
        require_close(fetch(backend, array, "a new array"), expected, 0.0, "a new array")
    for dtype in ("float32", "float64"):
        other = backend.with_dtype(dtype)
        fetch(other, other.asarray(backend.ones(2)), "a converted array")
    require(resolve_backend() == backend, "the config block does not select it")
    require(pickle.loads(pickle.dumps(backend)) == backend, "it does not survive pickling")


@check(size=sizes, stack=stacks)
def check_cholesky(backend: Backend, rng: Generator, size: int, stack: tuple[int, ...]) -> None:
    """The factor is the lower one."""
    a = _definite(rng, stack, size)
    require_close(_apply(backend, backend.cholesky, a), np.linalg.cholesky(a), _ROUNDING * backend.eps, "the factor")


@check(size=sizes, stack=stacks)
def check_eigh(backend: Backend, rng: Generator, size: int, stack: tuple[int, ...]) -> None:
    """Eigenvalues ascend, and the eigenvectors are orthonormal columns."""
    a, tolerance = _definite(rng, stack, size) - np.eye(size) / 4, _ROUNDING * backend.eps
    values, vectors = _apply(backend, backend.eigh, a)
    require_close(values, np.linalg.eigvalsh(a), tolerance, "the spectrum")
    require_close((vectors * values[..., None, :]) @ vectors.mT, a, tolerance, "the product of the factors")
    _require_orthonormal(vectors, tolerance, "the eigenvectors")


@check(rows=sizes, columns=sizes, stack=stacks)
def check_qr(backend: Backend, rng: Generator, rows: int, columns: int, stack: tuple[int, ...]) -> None:
    """The factors are the reduced ones, for tall and for wide matrices, and R can be had alone."""
    a, tolerance = rng.standard_normal((*stack, rows, columns)), _ROUNDING * backend.eps
    q, r = _apply(backend, backend.qr, a)
    require(q.shape[-1] == min(rows, columns) and not np.tril(r, -1).any(), "R is not reduced and upper triangular")
    require_close(q @ r, a, tolerance, "the product of the factors")
    _require_orthonormal(q, tolerance, "Q")
    one = a.reshape(-1, rows, columns)[0]
    r = _apply(backend, backend.triangular_factor, one)
    require(len(r) == min(rows, columns) and not np.tril(r, -1).any(), "R alone is not reduced and upper triangular")
    require_close(r.T @ r, one.T @ one, tolerance, "the Gram matrix of R alone")


@check(rows=sizes, columns=sizes, stack=stacks)
def check_svd(backend: Backend, rng: Generator, rows: int, columns: int, stack: tuple[int, ...]) -> None:
    """The factors are the reduced ones, and singular values down to rounding level keep their absolute accuracy."""
    graded = rng.standard_normal((*stack, rows, columns)) * np.geomspace(1, backend.eps, columns)
    a, tolerance = graded @ np.linalg.qr(rng.standard_normal((columns, columns)))[0], _ROUNDING * backend.eps
    u, s, vh = _apply(backend, backend.svd, a)
    require_close(s, np.linalg.svd(a, compute_uv=False), tolerance, "the vector of singular values")
    require(u.shape[-1] == vh.shape[-2] == min(rows, columns), "the factors are not the reduced ones")
    require_close((u * s[..., None, :]) @ vh, a, tolerance, "the product of the factors")
    _require_orthonormal(u, tolerance, "U")
    _require_orthonormal(vh.mT, tolerance, "V")


@check(size=sizes, stack=stacks)
def check_solve(backend: Backend, rng: Generator, size: int, stack: tuple[int, ...]) -> None:
    """Nonsymmetric systems are solved for a vector, a matrix and a stack of matrices."""
    a = _definite(rng, stack, size) @ np.linalg.qr(rng.standard_normal((size, size)))[0]
    for shape in ((size,), (size, 2), (3, size, 2)):
        b = rng.standard_normal(shape)
        require_close(_apply(backend, backend.solve, a, b), np.linalg.solve(a, b), _ROUNDING * backend.eps, "x")


@check(size=sizes, columns=strategies.sampled_from([(), (3,)]))
def check_triangular_solves(backend: Backend, rng: Generator, size: int, columns: tuple[int, ...]) -> None:
    """Only the named triangle is read, as it stands or transposed."""
    a, b = np.eye(size) + rng.uniform(-0.5, 0.5, (size, size)) / size**0.5, rng.standard_normal((size, *columns))
    for lower, triangle in ((True, np.tril(a)), (False, np.triu(a))):
        for transpose, matrix in ((False, triangle), (True, triangle.T)):
            x = _apply(backend, backend.solve_triangular, a, b, lower=lower, transpose=transpose)
            require_close(x, np.linalg.solve(matrix, b), _ROUNDING * backend.eps, f"x with {lower=}, {transpose=}")


@check(size=sizes, count=sizes, width=strategies.integers(1, 4))
def check_indexed_sums(backend: Backend, rng: Generator, size: int, count: int, width: int) -> None:
    """Rows that share an index all count, whether they are scattered or gathered."""
    indices, tolerance = rng.integers(size, size=(count, 3)), _ROUNDING * backend.eps
    values, table, weights = (rng.standard_normal(shape) for shape in [(count, width), (size, width), (count, 3)])
    first, every = (backend.asarray(each, "int64") for each in (indices[:, 0], indices))
    scattered = _apply(backend, lambda rows: backend.scatter_add(rows, first, size), values)
    require_close(scattered, np.eye(size)[indices[:, 0]].T @ values, tolerance, "the scattered sums", count)
    gathered = _apply(backend, lambda rows, shares: backend.gather_sum(rows, every, shares), table, weights)
    require_close(gathered, np.einsum("kj,kjb->kb", weights, table[indices]), tolerance, "the gathered sums", count)


@check(rows=sizes, columns=sizes)
def check_fourier_transforms(backend: Backend, rng: Generator, rows: int, columns: int) -> None:
    """Padded transforms along two axes, and their inverses, give a circular convolution."""
    fft, padded = backend.fft, (rows + 3, columns + 2)

    def convolve(*pair: Any) -> Any:
        left, right = (fft.fft(fft.rfft(x, n=padded[1], axis=1), n=padded[0], axis=0) for x in pair)
        return fft.irfft(fft.ifft(left * right, axis=0), n=padded[1], axis=1)

    a, b = rng.standard_normal((2, rows, columns))
    expected = np.fft.irfft2(np.fft.rfft2(a, padded) * np.fft.rfft2(b, padded), padded)
    require_close(_apply(backend, convolve, a, b), expected, _ROUNDING * backend.eps, "the convolution")


@check(cost=5, size=strategies.integers(2, 40))
def check_failures_are_reported(backend: Backend, rng: Generator, size: int) -> None:
    """Indefinite, singular and non-finite matrices raise ConvergenceError, not the library's error or nothing."""
    with must_raise(ConvergenceError, "cholesky of an indefinite matrix"):
        backend.cholesky(backend.asarray(with_spectrum(rng, np.linspace(-0.1, 2, size))))
    for solve in (backend.solve, backend.solve_triangular):
        with must_raise(ConvergenceError, f"{solve.__name__} of a singular matrix"):
            solve(backend.asarray(np.diag(np.arange(size))), backend.ones(size))
    for poison in (np.nan, np.inf):
        a = _definite(rng, (), size)
        a[0, -1] = a[-1, 0] = poison
        for factorise in (backend.cholesky, backend.eigh, backend.qr, backend.triangular_factor, backend.svd):
            with must_raise(ConvergenceError, f"{factorise.__name__} of a matrix that holds {poison}"):
                factorise(backend.asarray(a))


@check(size=sizes)
def check_products_keep_their_precision(backend: Backend, rng: Generator, size: int) -> None:
    """Within `Backend.working`, a matrix product is right to the backend's own rounding error."""
    a, b = rng.standard_normal((2, size, size))
    with backend.working():
        require_close(_apply(backend, lambda x, y: x @ y, a, b), a @ b, _ROUNDING * backend.eps, "the product", size)


@check(cost=100)
def check_memory_and_synchronisation(backend: Backend, rng: Generator) -> None:
    """Free memory is a plausible count of bytes, so that a small job is let through and an absurd one refused."""
    backend.synchronize()
    require(backend.free_memory() > 2**24, f"only {backend.free_memory()} bytes are said to be free")
    with must_raise(TooLargeError, "asking for an exabyte"):
        backend.require_memory(1e18, "the check", "")
