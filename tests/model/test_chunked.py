import pickle

import numpy as np
import pytest

from support.smooth import CountedReads, expand, unit_axes
from ttgp.errors import InputError, TooLargeError
from ttgp.model.checking import check_data
from ttgp.model.fields import blocks as streaming_blocks
from ttgp.model.fields import chunked as streaming
from ttgp.model.fields.chunked import ProjectedField
from ttgp.model.fields.kinds import field_of
from ttgp.model.fields.parts import lazy_grid

da = pytest.importorskip("dask.array")

SHAPE = (40, 6, 45)
AXES = unit_axes(*SHAPE)
VALUES = 300 + np.random.default_rng(0).standard_normal(SHAPE)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(streaming, "SMALL_CELLS", 100)
    monkeypatch.setattr(streaming, "_BLOCK_CELLS", 50)
    monkeypatch.setattr(streaming_blocks, "_BLOCK_CELLS", 1000)


def opened(y, axes=AXES):
    return check_data(y, axes, None, None)


def assert_projects(found, values):
    bases = [np.eye(n) if basis is None else basis for n, basis in zip(values.shape, found.bases, strict=True)]
    core = expand(values, [basis.T for basis in bases])
    np.testing.assert_allclose(found.coordinates(), core, atol=1e-9)
    assert found.discarded == pytest.approx(np.sum((values - expand(core, bases)) ** 2), rel=1e-10)
    assert (found.mean, found.variance) == pytest.approx((values.mean(), values.var()), rel=1e-10)


@pytest.mark.parametrize("chunks", [(7, 4, 11), (1, -1, -1), (-1, -1, 2), ((30, 0, 10), 1, 45)])
def test_one_pass_projects_any_chunking(chunks):
    source = CountedReads(VALUES)
    field = opened(source.chunked(chunks)).field
    assert_projects(field.overview, VALUES)
    assert_projects(field.shifted(-290).overview, VALUES - 290)
    assert 1 <= source.passes < 1.5  # a box in the middle is read first, for the level
    assert source.counts["largest"] < VALUES.size / 4


def test_zarr_arrays_of_integers_stream_in_sorted_order():
    zarr = pytest.importorskip("zarr")
    values = np.round(VALUES).astype("int16")
    stored = zarr.create_array({}, data=values, chunks=(16, 3, 20))
    order = np.random.default_rng(1).permutation(45)
    field = opened(stored, [AXES[0][::-1], AXES[1], AXES[2][np.argsort(order)]]).field
    assert_projects(field.overview, values[::-1][:, :, order].astype(float))
    np.testing.assert_array_equal(field.whole(), values[::-1][:, :, order])


def test_small_data_is_loaded():
    loaded = opened(da.from_array(VALUES[:4, :, :3], 2), unit_axes(4, 6, 3)).values
    assert type(loaded) is np.ndarray
    np.testing.assert_array_equal(loaded, VALUES[:4, :, :3])


def test_gaps_are_loaded_if_they_fit_and_refused_if_not(monkeypatch):
    masked = da.ma.masked_greater(da.from_array(VALUES, 9), 302)
    np.testing.assert_array_equal(opened(masked).original(), np.where(VALUES > 302, np.nan, VALUES))
    for module in ("ttgp.model.fields.chunked", "ttgp.backend.backend"):
        monkeypatch.setattr(f"{module}.free_host_memory", lambda: 10 * VALUES.nbytes)
    with pytest.raises(TooLargeError, match=rf"{np.sum(VALUES > 302)} missing cells.* needs about"):
        _ = opened(masked).field.overview


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: da.where(y > 302, np.inf, y), "infinite values"),
        (lambda y: y * 1e200, "overflow"),
        (lambda y: y.astype(complex), "real numbers"),
        (lambda y: y[1:], "40 coordinates, but y has 39"),
        (lambda y: y[y[:, 0, 0] > 0], "unknown size"),
    ],
)
def test_bad_chunks_are_named(spoil, message):
    with pytest.raises(InputError, match=message):
        opened(spoil(da.from_array(VALUES, 9)))


def test_a_projection_outlives_its_chunks():
    arrays, field = {}, opened(da.from_array(VALUES, 9)).field
    entry = field_of(field.overview).pack("values", arrays)
    kept = pickle.loads(pickle.dumps(field_of(ProjectedField.unpack(entry, "values", arrays, None))))
    assert_projects(kept.shifted(-290), VALUES - 290)
    with pytest.raises(InputError, match="only a projection"):
        kept.whole()


def test_lazy_grid_matches_dense_algebra(backend):
    rng = np.random.default_rng(0)
    core, factors = rng.standard_normal((3, 6, 4)), [rng.standard_normal((40, 3)), None, rng.standard_normal((45, 4))]
    constant = (np.full((1, 1, 1), 2.0), [np.ones((n, 1)) for n in SHAPE])
    grid = lazy_grid([constant, (backend.asarray(core), factors)])
    assert grid.npartitions > 4
    np.testing.assert_allclose(grid.compute(), 2 + expand(core, [factors[0], np.eye(6), factors[2]]), atol=1e-13)
