"""Cross finds the last rank of a piecewise function, which shows in only a few cells."""

import numpy as np
import pytest

from support.error_reports import random_cross
from support.trains import dense, relative_error
from ttgp.tt.interpolation.cross import _Cross
from ttgp.tt.interpolation.sampler import Sampler


@pytest.mark.parametrize("case", [138, 258, 668, 916])
def test_an_exact_fit_of_the_samples_is_not_taken_for_convergence(case):
    _, tol, reported, error = random_cross(case)
    assert reported is not None
    assert error <= tol


@pytest.mark.parametrize("sweeps", [1, 2])
def test_the_superblocks_of_three_axes_reveal_any_fault_beside_the_pivots(sweeps):
    shape = (4, 5, 6)
    values = np.random.default_rng(0).standard_normal(shape)
    run = _Cross(Sampler(lambda i: values[tuple(i.T)], shape, 10**6, 0), 1e-8, 1)
    run._sampler.at(np.zeros((1, 3), dtype=np.int64))
    for _ in range(sweeps):
        train = run._sweep(np.array([[3, 4, 5]]))
    indices = run._superblocks(10**6)
    assert (indices.max(axis=0) + 1).tolist() == list(shape)
    assert len(np.unique(indices[:, :2], axis=0)) == 4 * 5
    assert len(np.unique(indices[:, 1:], axis=0)) == 5 * 6
    assert relative_error(dense(train)[tuple(indices.T)], values[tuple(indices.T)]) > 0.1
