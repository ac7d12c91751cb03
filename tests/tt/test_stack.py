import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.trains import dense, random_train
from ttgp.errors import TooLargeError
from ttgp.tt.stack import Stack


def test_a_stack_reads_as_the_train_of_its_members(backend):
    members = [random_train((4, 5), 1 + k, k) for k in range(3)]
    stack, expected = Stack(members.__getitem__, (3, 4, 5), backend), np.array([dense(x) for x in members])
    for key in (1, (slice(None, None, -1), 2), (..., slice(3, None, -2)), (slice(1, 3), 0, -1)):
        assert_allclose(backend.to_numpy(stack[key].to_dense()), expected[key])
    indices = np.array([[2, 1, 0], [0, 3, 4], [-1, 0, 2]])
    assert_allclose(backend.to_numpy(stack.entries(indices)), expected[tuple(indices.T)])
    assert stack[2, 1, 0] == pytest.approx(expected[2, 1, 0])
    assert stack.ranks == (1.0 * stack).ranks == (1, 3, 6, 1)
    assert_allclose(dense(stack - 3 * stack), -2 * expected)
    assert stack.to_backend(backend.with_dtype("float32"))[0].backend.itemsize == 4


def test_too_many_members_for_one_train_can_still_be_read():
    member = random_train((4, 5), 4)
    stack = Stack(lambda k: k * member, (10**7, 4, 5), member.backend)
    assert stack[10**6].norm() == pytest.approx(1e6 * member.norm())
    with pytest.raises(TooLargeError, match="one at a time"):
        stack.norm()
