"""The kernel with a length scale for each coordinate, against formulas that share no code with it."""

from dataclasses import replace

import numpy as np
import pytest

import ttgp
from support.stations import apart, matern32
from ttgp.kernels import ARD, Matern12, Matern32, Matern52, RationalQuadratic, Separable, SquaredExponential, Stations
from ttgp.kernels.description import describe, restore
from ttgp.kernels.isotropic import of_distances

X = np.random.default_rng(0).random((12, 5)) * [20, 30, 5, 90, 1] + [40, 165, 0, 1, 0]
X[1], X[:, 4] = X[0], np.arange(12)  # Two points coincide, and the last column tells them apart.
TURNED = ARD(Matern32(), (9.0, None, 2.0), 0.4, 35.0, horizontal=True, logarithmic=(None, None, 1.0))
ON_GLOBE = ARD(Matern52(), (900.0, 3.0, 40.0), 0.5, 120.0, horizontal=True, centre=(50.0, 180.0))
KERNELS = [
    TURNED,
    ON_GLOBE,
    *(ARD(family(2.0), (4.0, 7.0, 1.0, 20.0)) for family in (Matern12, SquaredExponential, RationalQuadratic)),
    Stations(TURNED, places=("a", "b", "c", "d")),
    Stations(ON_GLOBE, 0.3, places=("a", "b", "c", "d")),
]


def points_of(kernel):
    return X if isinstance(kernel, Stations) else X[:, :4].copy()


def test_a_turned_pair_a_dropped_coordinate_and_a_logarithm():
    cos, sin = np.cos(np.radians(35)), np.sin(np.radians(35))
    along, across = X[:, 0] * cos + X[:, 1] * sin, X[:, 1] * cos - X[:, 0] * sin
    scaled = np.c_[along / 9, across / 3.6, np.log(X[:, 3]) / 2]
    np.testing.assert_allclose(TURNED.matrix(X[:, :4], X[:5, :4]), matern32(apart(scaled, scaled[:5]), 1.0))


def test_on_the_globe_the_angle_counts_from_north():
    kernel = ARD(Matern12(), (100.0,), 0.25, 90.0, horizontal=True, centre=(0.0, 180.0))
    found = kernel.matrix(np.array([[0.0, 179.9]]), np.array([[0.0, -179.9], [0.2, 179.9]]))[0]
    np.testing.assert_allclose(-np.log(found), np.radians(0.2) * 6371 / np.array([100, 25]), rtol=1e-4)


def test_a_logarithm_goes_on_as_its_tangent_below_the_data():
    kernel = ARD(Matern12(), (1.0,), logarithmic=(2.0,))
    np.testing.assert_allclose(-np.log(kernel.matrix(np.array([[2.0]]), np.array([[0.0], [-4.0]]))), [[1, 3]])


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_every_form_of_the_derivatives_matches_differences(kernel):
    x, (rows, columns) = points_of(kernel), np.random.default_rng(1).integers(12, size=(2, 9))
    derivatives, factored = kernel.derivatives(x), kernel.factored_derivatives(x)
    slope = kernel.slopes(x, x, rows, columns)
    np.testing.assert_allclose(kernel.entries(x, x, rows, columns), kernel.matrix(x, x)[rows, columns])
    assert set(derivatives) == set(kernel.parameters)
    for name, value in kernel.parameters.items():
        up, down = (kernel.with_parameters({name: value * np.exp(step)}).matrix(x, x) for step in (1e-6, -1e-6))
        expected = (up - down) / 2e-6
        np.testing.assert_allclose(derivatives[name], expected, atol=1e-7)
        if slope is not None:
            np.testing.assert_allclose(slope(name), expected[rows, columns], atol=1e-7)
        if name in factored:
            shared, left, right = factored[name]
            np.testing.assert_allclose(shared * (left @ right.T), expected, atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_a_description_and_a_repr_restore_it(kernel):
    assert restore(describe(Separable([kernel]))) == Separable([kernel])
    assert eval(repr(kernel), vars(ttgp.kernels)) == kernel


def test_another_family_scales_every_length():
    assert replace(TURNED, kernel=Matern52(0.5)).lengthscales == (4.5, None, 1.0)


@pytest.mark.parametrize("same", [True, False])
def test_a_large_matrix_is_the_same_by_blocks(same):
    x, z = np.random.default_rng(0).random((2, 301, 3))
    z = x if same else z
    np.testing.assert_allclose(of_distances(np.cos, x, z), np.cos(apart(x, z)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ARD(Matern32(), (None, None)), "one for each coordinate"),
        (lambda: ARD(Matern32(), (1.0, -1.0)), "lengthscales"),
        (lambda: ARD(Matern32(), (1.0, 1.0), names=("a", "a")), "distinct names"),
        (lambda: ARD(Matern32(), (1.0, 1.0), ratio=0.5), "horizontal=True"),
        (lambda: Stations(TURNED, places=("a", "b")), "4 coordinates"),
        (lambda: ttgp.GaussianProcess(Separable([TURNED]), 1.0).condition(X[:, 0], [X]), "expected 4 numbers"),
    ],
)
def test_a_wrong_kernel_is_refused(make, message):
    with pytest.raises(ttgp.InputError, match=message):
        make()
