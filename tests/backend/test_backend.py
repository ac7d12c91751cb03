"""What the conformance suite cannot see from outside: fallbacks, copies and the switches between methods."""

import numpy as np
import pytest

from ttgp.backend import backend_of
from ttgp.backend.backend import open_backend
from ttgp.backend.registry import plugin_named
from ttgp.errors import ConvergenceError
from ttgp_backends import numpy as numpy_plugin


def test_an_array_that_is_already_right_is_not_copied(backend):
    array = backend.ones(3)
    assert backend.asarray(array) is array


@pytest.mark.parametrize("source", ["numpy", "torch", "strict"])
def test_arrays_move_between_any_two_backends(backend, source):
    moved = backend.asarray(open_backend(source, None, "float32").asarray([1.5, 2.0]))
    assert backend_of(moved) == backend
    assert backend.to_numpy(moved).tolist() == [1.5, 2.0]


def test_tensors_in_a_graph_are_detached():
    backend = open_backend("torch", "cpu", "float64")
    tensor = backend.ones(2).requires_grad_()
    assert not backend.asarray(tensor).requires_grad
    assert backend.to_numpy(tensor.bfloat16()).tolist() == [1, 1]


@pytest.mark.parametrize("fault", ["raises", "nan"])
@pytest.mark.parametrize("shape", [(5, 3), (2, 3, 4)])
def test_a_failed_svd_falls_back(backend, monkeypatch, fault, shape):
    hooks = plugin_named(backend.name).hooks

    def failing(a):
        if fault == "raises":
            raise hooks.failures()[0]("SVD did not converge")
        return [part * np.nan for part in backend.xp.linalg.svd(a, full_matrices=False)]

    monkeypatch.setattr(hooks, "svd", failing)
    a = np.random.default_rng(0).standard_normal(shape)
    u, s, vh = backend.svd(backend.asarray(a))
    assert backend_of(u) == backend
    np.testing.assert_allclose(backend.to_numpy((u * s[..., None, :]) @ vh), a, atol=1e-13)

    monkeypatch.setattr(hooks, "svd_fallback", failing)
    with pytest.raises(ConvergenceError, match="singular value decomposition"):
        backend.svd(backend.asarray(a))


def test_a_failure_in_float32_suggests_float64(backend):
    single = backend.with_dtype("float32")
    with pytest.raises(ConvergenceError, match=r"not positive definite in float32.*float64"):
        single.cholesky(single.asarray(np.ones((2, 2)) + 1e-10 * np.eye(2)))


def test_numpy_agrees_on_both_sides_of_its_switch_to_scipy(monkeypatch):
    backend, root = open_backend("numpy", "cpu", "float64"), np.random.default_rng(0).standard_normal((40, 40))
    a, results = root @ root.T + np.eye(40), []
    for threshold in (10, 100):
        monkeypatch.setattr(numpy_plugin, "_LARGE", threshold)
        factor = backend.cholesky(a)
        results.append([factor, backend.solve_triangular(factor, root, transpose=True)])
        with pytest.raises(ConvergenceError):
            backend.cholesky(-a)
    np.testing.assert_allclose(*results, atol=1e-11)
