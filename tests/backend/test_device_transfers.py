"""What a whole fit and a whole fill move between the host and the stand-in device.

The bounds are for each evaluation or step of conjugate gradients, so they do not depend on the path of the search.
"""

import sys
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ttgp
from ttgp.backend import Backend, resolve_backend
from ttgp.engines.base import Evaluation
from ttgp.krylov import cg

strict = pytest.importorskip("array_api_strict")

SHAPE = (16, 24, 28)
CELLS = int(np.prod(SHAPE))


@dataclass
class Traffic:
    """The sizes of the reads from the device and of the writes to it, by the loop that they were in."""

    reads: dict = field(default_factory=lambda: {"cg": [], "evaluation": [], "neither": []})
    writes: dict = field(default_factory=lambda: {"cg": [], "evaluation": [], "neither": []})
    steps: int = 0
    evaluations: int = 0


def callers():
    frame, names = sys._getframe(), set()
    while frame := frame.f_back:
        names.add(frame.f_code.co_name)
    return names


def loop_of(names):
    return "cg" if cg.conjugate_gradients.__name__ in names else "evaluation" if "evaluate" in names else "neither"


@pytest.fixture
def traffic(monkeypatch):
    seen, kind = Traffic(), type(strict.ones(1))

    def before(owner, name, note):
        original = getattr(owner, name)

        def noted(*arguments, **options):
            note(*arguments)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, noted)

    def read(array, *_):
        # Only the stand-in sorts in order to scatter. PyTorch and CuPy do it in one call, with no read.
        if Backend.scatter_add.__name__ not in (names := callers()):
            seen.reads[loop_of(names)].append(array.size)

    def write(array, *_):
        if isinstance(array, np.ndarray):
            seen.writes[loop_of(callers())].append(array.size)

    for name in ("__bool__", "__int__", "__index__", "__float__", "__dlpack__"):
        before(kind, name, read)
    before(strict, "asarray", write)
    before(cg, "beat", lambda: setattr(seen, "steps", seen.steps + 1))
    before(Evaluation, "__init__", lambda *_: setattr(seen, "evaluations", seen.evaluations + 1))
    with ttgp.config(backend="strict", device="device1"):
        yield seen


def smooth_field():
    rng = np.random.default_rng(0)
    signal = gaussian_filter(rng.standard_normal(SHAPE), 2.5)
    return signal / signal.std() + 0.05 * rng.standard_normal(SHAPE)


def check_loops(traffic):
    assert traffic.steps > 0
    assert traffic.evaluations > 0
    assert traffic.steps <= len(traffic.reads["cg"]) <= 6 * traffic.steps + 2 * traffic.evaluations
    assert max(traffic.reads["cg"] + traffic.writes["cg"]) < CELLS / 4
    assert len(traffic.reads["evaluation"]) <= 50 * traffic.evaluations
    assert len(traffic.reads["neither"]) <= 1000


def test_a_complete_fit_keeps_the_data_on_the_device(traffic):
    prediction = ttgp.fit(resolve_backend().asarray(smooth_field()), max_evaluations=10).predict()
    assert prediction.mean.shape == prediction.std.shape == SHAPE
    check_loops(traffic)
    assert max(traffic.reads["evaluation"]) < CELLS / 4
    assert sum(traffic.reads["neither"]) <= 20 * CELLS


def test_a_cloudy_fill_moves_only_its_table_of_covariances_in_an_evaluation(traffic):
    clouds = gaussian_filter(np.random.default_rng(1).standard_normal(SHAPE), (0, 3, 3))
    y = np.where(clouds > np.quantile(clouds, 0.7), np.nan, smooth_field())
    assert ttgp.fill(resolve_backend().asarray(y), terms=1).shape == SHAPE
    check_loops(traffic)
    # The table has an entry for each distinct lag in the Vecchia likelihood's sample, however large the grid is.
    assert sum(traffic.reads["evaluation"]) <= 2 * CELLS * traffic.evaluations
    # The blocks of indices into it are far larger, and are sent once for each sample.
    assert sum(size > 10 * CELLS for size in traffic.writes["evaluation"]) <= traffic.evaluations / 2
    assert sum(traffic.reads["neither"]) <= 80 * CELLS
