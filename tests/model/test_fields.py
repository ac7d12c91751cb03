"""Every kind of field against plain NumPy, and a kind of one's own."""

from dataclasses import dataclass

import numpy as np
import pytest

import ttgp
from support.smooth import expand, unit_axes
from ttgp.kernels import Matern32, Separable
from ttgp.model.checking import check_data
from ttgp.model.fields import chunked, kinds
from ttgp.model.fields.base import Field
from ttgp.model.fields.kinds import field_of
from ttgp.tt import TensorTrain

RNG = np.random.default_rng(0)
VALUES = 1e4 + RNG.standard_normal((9, 4, 7))
AXES = unit_axes(*VALUES.shape)


@pytest.fixture(params=["array", "train", "chunks"])
def field(request, backend, monkeypatch):
    monkeypatch.setattr(chunked, "SMALL_CELLS", 0)
    if request.param == "chunks":
        y = pytest.importorskip("dask.array").from_array(VALUES, 5)
    else:
        y = VALUES if request.param == "array" else TensorTrain.from_dense(VALUES, tol=1e-15)
    field = check_data(y, AXES, None, None).field
    assert (field.is_in_memory, field.is_lazy) == (request.param == "array", request.param == "chunks")
    return field


def assert_holds(values, expected):
    np.testing.assert_allclose(field_of(values).on_host(), expected, rtol=1e-11, atol=1e-9)


def test_each_kind_selects_shifts_and_maps_as_numpy_does(field):
    indices = [np.array([7, 0, 2]), np.arange(4), np.arange(7)[::-1]]
    matrices = [RNG.standard_normal((3, 9)), None, RNG.standard_normal((3, 7))]
    assert_holds(field.select(indices), VALUES[np.ix_(*indices)])
    assert_holds(field.shifted(-1e4), VALUES - 1e4)
    assert_holds(field.mapped(matrices), np.einsum("ai,ijk,ck->ajc", matrices[0], VALUES, matrices[2]))
    matrices[1] = RNG.standard_normal((3, 4))
    assert_holds(field.at_rows(matrices), np.einsum("ai,aj,ak,ijk->a", *matrices, VALUES))
    indices, sample = field.sample()
    assert_holds(sample, VALUES[np.ix_(*indices)])


def test_each_kind_projects_with_no_loss_to_a_large_level(field, backend):
    bases = [np.linalg.qr(np.vander(x, 3))[0] for x in AXES]
    found, core = field.project(bases, backend), expand(VALUES - 1e4, [basis.T for basis in bases])
    assert_holds(found.shifted(-1e4).coordinates(), core)
    assert found.discarded == pytest.approx(np.sum((VALUES - 1e4 - expand(core, bases)) ** 2), rel=1e-10)
    assert (found.mean, found.variance) == pytest.approx((VALUES.mean(), VALUES.var()), rel=1e-10)


def test_each_kind_sums_the_parts_of_a_result(field, backend, monkeypatch):
    monkeypatch.setattr("ttgp.model.fields.parts._SLAB_ENTRIES", 20)
    matrices, there = [RNG.standard_normal((3, n)) for n in VALUES.shape], RNG.standard_normal((3, 3, 3))
    core, given = field.values if field.is_factored else backend.asarray(VALUES), backend.asarray(there.copy())
    total = field.summed([(given, []), (core, matrices)], backend)
    assert field_of(total).is_factored == field.is_factored
    np.testing.assert_allclose(field_of(total).on_host(), there + expand(VALUES, matrices), atol=1e-6)
    assert_holds(given, there)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_masked_cells_of_a_mask_are_not_wanted(is_lazy):
    mask = np.ma.masked_array([True, True, False], [False, True, False])
    found = field_of(pytest.importorskip("dask.array").from_array(mask, 2) if is_lazy else mask).as_mask()
    assert np.asarray(found).tolist() == [True, False, False]


@dataclass(frozen=True)
class Table:
    """The products of two vectors' entries."""

    rows: np.ndarray
    columns: np.ndarray
    dtype = np.dtype(float)

    @property
    def shape(self):
        return len(self.rows), len(self.columns)


class TableField(Field):
    """A kind of one's own, which stays two vectors until an engine needs its cells."""

    @staticmethod
    def holds(values):
        return isinstance(values, Table)

    def whole(self):
        return np.outer(self.values.rows, self.values.columns)

    def without_gaps(self, axes, backend):
        table = Table(self.values.rows[axes[0].order], self.values.columns[axes[1].order])
        return table if np.isfinite([*table.rows, *table.columns]).all() else None


@pytest.mark.parametrize("last", [0.5, np.nan])
def test_a_new_kind_of_field_is_one_class_and_one_line(monkeypatch, tmp_path, last):
    monkeypatch.setattr(kinds, "FIELDS", [*kinds.FIELDS, TableField])
    table, axes = Table(np.sin(np.arange(8.0)), np.r_[np.cos(np.arange(6) / 2), last]), [np.arange(8)[::-1], None]
    assert isinstance(check_data(table, axes, None, None).values, np.ndarray if np.isnan(last) else Table)
    gp = ttgp.GaussianProcess(Separable([Matern32(2.0)] * 2), 0.1, mean=0.3)
    found, expected = (gp.fit(y, axes, fixed=["noise_std"]) for y in (table, TableField(table).whole()))
    assert found.gp.parameters == pytest.approx(expected.gp.parameters)
    found.save(tmp_path / "model")
    for posterior in (found, ttgp.load(tmp_path / "model")):
        np.testing.assert_allclose(posterior.predict().mean, expected.predict().mean, atol=1e-9)
        np.testing.assert_array_equal(posterior.data, expected.data)
