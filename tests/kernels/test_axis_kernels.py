import json
from dataclasses import dataclass, field

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.dense import axis_matrix
from ttgp.errors import InputError
from ttgp.kernels import (
    AxisKernel,
    Constant,
    Coregion,
    Cosine,
    Isotropic,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    RationalQuadratic,
    SquaredExponential,
    White,
)
from ttgp.kernels.description import describe_axis, family, restore_axis

ISOTROPIC = [SquaredExponential(0.7), Matern12(0.7), Matern32(0.7), Matern52(0.7), RationalQuadratic(0.7, 1.6)]
OTHERS = [Periodic(0.8, 1.3), Cosine(1.3), Linear(), Linear(0.5, origin=1.0), Constant(), White()]
KERNELS = [*ISOTROPIC, *OTHERS, Matern32(2.0) * Periodic(0.8, 1.3) * Linear(0.3)]


@dataclass(frozen=True)
class Stretched(Isotropic):
    lengthscale: float
    power: float = field(default=1.5, kw_only=True)

    def profile(self, distance):
        return np.exp(-((distance / self.lengthscale) ** self.power))


def points(count, width=1, seed=0):
    return np.random.default_rng(seed).uniform(0, 3, (count, width))


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_values_match_scikit_learn(kernel):
    x, z = points(7), np.vstack([points(4, seed=1), points(2)])
    np.testing.assert_allclose(kernel.matrix(x, z), axis_matrix(kernel, x, z), atol=1e-14)
    np.testing.assert_allclose(kernel.diagonal(x), np.diag(axis_matrix(kernel, x, x)), atol=1e-14)


@pytest.mark.parametrize("kernel", [*ISOTROPIC, Linear(0.5)], ids=repr)
def test_vector_coordinates_match_scikit_learn(kernel):
    x, z = points(7, 3), points(4, 3, seed=1)
    np.testing.assert_allclose(kernel.matrix(x, z), axis_matrix(kernel, x, z), atol=1e-14)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("kernel", [*KERNELS, Stretched(0.7)], ids=repr)
def test_matrices_are_positive_semidefinite_with_the_right_derivatives(kernel, width):
    x = points(30, width)
    assert np.linalg.eigvalsh(kernel.matrix(x, x))[0] > -1e-12
    derivatives = kernel.derivatives(x)
    assert list(derivatives) == list(kernel.parameters)
    for name, value in kernel.parameters.items():
        up, down = (kernel.with_parameters({name: value * np.exp(step)}).matrix(x, x) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(derivatives[name], (up - down) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("kernel", [*ISOTROPIC, Matern52(3.0) * SquaredExponential(1.0)], ids=repr)
def test_a_circle_has_no_seam_and_stays_positive_definite(kernel):
    x = np.arange(24.0)[:, None] / 12
    matrix = kernel.on_circle(2.0).matrix(x, x)
    np.testing.assert_allclose(matrix, np.roll(matrix, (5, 5), axis=(0, 1)), atol=1e-13)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    np.testing.assert_allclose(kernel.on_circle(1e5).matrix(x, x), kernel.matrix(x, x), atol=1e-8)


@given(st.lists(st.floats(-6, 6), min_size=9, max_size=9))
def test_any_positive_coregion_parameters_make_a_valid_matrix(logs):
    kernel = Coregion(4).with_parameters(dict(zip(Coregion(4).parameters, np.exp(logs), strict=True)))
    np.testing.assert_allclose(np.diag(kernel.correlation), 1)
    assert np.linalg.eigvalsh(kernel.correlation)[0] > -1e-14


def test_coregion_takes_negative_correlations():
    correlation = np.array([[1, -0.8, 0.3], [-0.8, 1, -0.1], [0.3, -0.1, 1]])
    kernel = Coregion(3, scales=[1, 2, 3], correlation=correlation)
    x = np.arange(3.0)[:, None]
    np.testing.assert_allclose(kernel.matrix(x, x), correlation * np.outer([1, 2, 3], [1, 2, 3]))
    assert min(kernel.parameters.values()) > 0
    assert kernel.parameters["odds1_0"] == pytest.approx(0.2 / 1.8)


def test_a_user_kernel_has_settings_that_are_not_parameters():
    assert Stretched(2.0, power=1.2).with_parameters({"lengthscale": 3}) == Stretched(3.0, power=1.2)
    assert Stretched(2.0).parameters == {"lengthscale": 2.0}
    assert Stretched(2.0).kind("lengthscale") == "length"
    assert Periodic().kind("lengthscale") == "shape"


def test_a_user_kernel_that_is_no_dataclass_is_told_so():
    class Bare(AxisKernel):
        def matrix(self, x, z):
            return x @ z.T

    with pytest.raises(InputError, match="dataclass"):
        _ = Bare().parameters


@pytest.mark.parametrize("kernel", [*KERNELS, Stretched(0.7, power=1.1), Coregion(3, correlation=-0.3)], ids=repr)
def test_descriptions_survive_json(kernel):
    assert restore_axis(json.loads(json.dumps(describe_axis(kernel)))) == kernel


def test_families_go_by_any_usual_spelling():
    assert family("Matérn 3/2") is family("matern32") is Matern32
    assert family("squared_exponential") is family("RBF") is SquaredExponential


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *[(lambda v=v: Matern32(v), "lengthscale must be a positive") for v in (0, -1, np.nan, np.inf, "1", [1], None)],
        (lambda: Periodic(1, 0), "period must be a positive"),
        (lambda: Linear(origin=np.nan), "origin"),
        (lambda: Matern32().with_parameters({"period": 1}), "unknown parameter 'period'"),
        (lambda: Coregion(0), "outputs"),
        (lambda: Coregion(2, scales=[1]), "scales must have shape"),
        (lambda: Coregion(3, correlation=-0.9), "positive definite"),
        (lambda: Coregion(2).matrix(points(2), points(2)), "integers 0 to 1"),
        (lambda: family("cubic"), "kernel must be one of"),
        (lambda: restore_axis({"type": "os.system"}), "unknown"),
        (lambda: restore_axis({"type": "matern32", "width": 1}), "cannot be made"),
    ],
)
def test_bad_kernels_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_coregion_derivatives_match_finite_differences():
    kernel = Coregion(4, scales=[0.5, 1, 2, 3], odds=[0.2, 3, 1, 7, 0.6, 2])
    x = np.array([[2.0], [0], [3], [1], [2]])
    for name, expected in AxisKernel.derivatives(kernel, x).items():
        np.testing.assert_allclose(kernel.derivatives(x)[name], expected, atol=1e-8)
