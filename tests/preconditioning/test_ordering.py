"""Which cells are conditioned on which."""

import numpy as np
from scipy.spatial.distance import cdist

from support.gaps import clouds
from ttgp.preconditioning.vecchia.ordering import ABSENT, conditioning_sets


def test_every_cell_is_regressed_on_the_earlier_one_beside_it():
    points = np.argwhere(~clouds((6, 30, 31), 0.4, 2.0)) * [6, 1, 1]
    points = points + np.random.default_rng(0).uniform(0, 0.1, points.shape)
    blocks = conditioning_sets(points, 32, 72)
    order = blocks.members[blocks.members != ABSENT]
    assert sorted(order) == list(range(len(points)))
    for j, (neighbours, members) in enumerate(zip(blocks.neighbours[1:], blocks.members[1:], strict=True), 1):
        earlier = np.setdiff1d(blocks.members[:j], ABSENT)
        assert set(neighbours) <= {*earlier, ABSENT}
        distances = cdist(points[members[members != ABSENT]], points[earlier])
        assert set(earlier[distances.argmin(axis=1)[distances.min(axis=1) < 1.2]]) <= set(neighbours)
