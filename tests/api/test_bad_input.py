from dataclasses import dataclass

import cftime
import numpy as np
import pytest
import xarray as xr

from ttgp.api.process import GaussianProcess
from ttgp.errors import ConvergenceError, InputError, TooLargeError
from ttgp.kernels import AxisKernel, Coregion, Matern32, Separable
from ttgp.tt import TensorTrain

KERNEL = Separable([Matern32(1.0), Matern32(1.0)])
GP = GaussianProcess(KERNEL, 0.1)
Y, X, Z = np.arange(12.0).reshape(3, 4), np.arange(3.0), np.arange(4.0)
FIELD = xr.DataArray(Y, {"time": [cftime.Datetime360Day(2000, month, 1) for month in (1, 2, 3)], "z": Z})


@pytest.mark.parametrize(
    ("y", "axes", "message"),
    [
        (Y, [Z, X], r"axes\['axis0'\] has 4 coordinates, but y has 3"),
        (Y, [X], "axes has 1 entries; expected 2"),
        (Y, {"x": X}, "axes has 1 entries; expected 2"),
        (Y, 3, "axes must be a list or dict"),
        (Y, [X, [0, 1, np.nan, 3]], "NaN, NaT or infinity"),
        (Y, [X, [0, 1, None, 3]], "NaN, NaT or infinity"),
        (Y, [np.array(["2000", "NaT", "2001"], "datetime64[D]"), Z], "NaN, NaT or infinity"),
        (Y, [X, np.ma.masked_equal(Z, 1)], "masked coordinates"),
        (Y, [X, Z * 1j], "real numbers"),
        (FIELD.stack(cell=["time", "z"]), None, "Unstack"),
        (Y, [X, Z.astype("timedelta64[M]")], "months or years"),
        (Y, [X, np.zeros((4, 2, 2))], r"shape \(n,\) or \(n, k\)"),
        (Y, [[[0], [1, 2], [3]], Z], "rows differ"),
        (Y, [np.array([0, "a", 1], dtype=object), Z], "only numbers, only dates or only labels"),
        (Y, [list("abc"), Z], r"holds labels; expected Coregion\(3\)"),
        (Y[..., None], None, "2 axis kernels, but the data has 3 axes"),
        (np.where(Y == 5, np.inf, Y), None, "y holds infinities"),
        (np.where(Y == 5, -np.inf, np.where(Y == 0, np.nan, Y)), None, "y holds infinities"),
        (Y * 1e200, None, "Rescale"),
        (Y * np.nan, None, "y has no observed cell"),
        (np.ma.masked_all((3, 4)), None, "y has no observed cell"),
        (Y.astype(str), None, "y must be an array of real numbers"),
        (Y * 1j, None, "y must be an array of real numbers"),
        ([[1, 2], [3]], None, "y must be a rectangular array"),
        (None, None, "y must be an array of real numbers"),
        ("data.nc", None, "y must be an array of real numbers"),
        (1.0, None, "at least one axis"),
        (np.zeros((0, 4)), [[], Z], "at least one axis and one cell"),
        (FIELD, [X, Z], "axes must be omitted"),
        (xr.Dataset({"a": FIELD, "b": FIELD[0].drop_vars("time")}), None, "variables on one grid"),
        (xr.Dataset({"a": FIELD, "b": FIELD * np.nan}), None, r"y\['b'\] has no observed cell"),
    ],
)
def test_bad_data(y, axes, message):
    with pytest.raises(InputError, match=message):
        GP.evaluate(y, axes)


@pytest.mark.parametrize("method", [GP.evaluate, GP.condition, GP.fit])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell_std": -Y}, "cell_std must not be negative"),
        ({"cell_std": Y.T}, r"cell_std must have the shape of y, \(3, 4\)"),
        ({"cell_std": Z}, "cell_std must have the shape"),
        ({"cell_std": Y * np.nan}, "cell_std is NaN or infinite at an observed cell"),
        ({"cell_std": "small"}, "cell_std must be an array of real numbers"),
        ({"cell_std": FIELD.assign_coords(z=Z + 1)}, "other coordinates along z"),
        ({"seed": -1}, "seed must be an integer"),
        ({"seed": 0.5}, "seed must be an integer"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"engine": "fast"}, "engine"),
        ({"circular": {"lon": 360}}, "circular names the axis 'lon'"),
        ({"circular": {"z": 0}}, "must be a positive"),
        ({"circular": "z"}, "circular must map axes to their periods"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(InputError, match=message):
        method(FIELD, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianProcess(Matern32(1.0), 0.1), "kernel must be a Separable"),
        (lambda: GaussianProcess(KERNEL, 0), "noise_std must be a positive"),
        (lambda: GaussianProcess(KERNEL, 0.1, mean="quadratic"), "mean must be"),
        (lambda: GaussianProcess(KERNEL, 0.1, mean=np.nan), "mean must be"),
        (lambda: GaussianProcess(KERNEL, 0.1, mean=Y), "mean must be"),
        (lambda: GaussianProcess(KERNEL, 0.1, output_scales=[1, 2]).evaluate(Y), "one per variable of a Dataset"),
        (lambda: GP.with_parameters({"noise": 1}), "unknown parameter 'noise'"),
        (lambda: GP.fit(Y, fixed=["noise"]), "fixed.*'noise'"),
        (lambda: GaussianProcess(KERNEL, 0.1, "linear").evaluate(np.where(np.eye(4), 1, np.nan)), "lie on a line"),
    ],
)
def test_bad_processes(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.predict({"depth": Z}), "'depth', which is no axis"),
        (lambda p: p.predict([Z]), "expected 2 coordinate arrays"),
        (lambda p: p.predict({"z": []}), "not be empty"),
        (lambda p: p.predict({"z": [np.nan]}), "NaN"),
        (lambda p: p.predict({"z": np.zeros((2, 2))}), r"must have shape \(m,\)"),
        (lambda p: p.predict({"z": ["a"]}), "must hold numbers"),
        (lambda p: p.predict({"time": [3.0]}), "dates of the 360_day calendar"),
        (lambda p: p.predict({"time": ["2000-01-31"]}), "dates of the 360_day calendar"),
        (lambda p: p.predict({"time": [cftime.DatetimeNoLeap(2000, 1, 1)]}), "noleap"),
        (lambda p: p.predict(std_tolerance=0), "std_tolerance"),
        (lambda p: p.predict().sample(0), "count must be an integer"),
        (lambda p: p.predict_at(np.zeros((5, 3))), r"points must have shape \(m, 2\)"),
        (lambda p: p.predict_at({"z": Z}), "points lacks time"),
        (lambda p: p.predict_at({"time": FIELD.time, "z": Z}), "expected one length"),
    ],
)
def test_bad_places(ask, message):
    with pytest.raises(InputError, match=message):
        ask(GP.condition(FIELD))


def test_an_unobserved_output_has_no_estimated_mean():
    gp = GaussianProcess(Separable([Coregion(3), Matern32(1.0)]), 0.1, "constant")
    posterior = gp.condition(np.where(Y < 4, np.nan, Y), [list("abc"), Z])
    assert np.isfinite(posterior.predict([["b"], Z]).std).all()
    with pytest.raises(InputError, match="output 'a' has no observed cell"):
        posterior.predict()


def test_what_cannot_fit_in_memory_is_refused_before_it_is_allocated():
    with pytest.raises(TooLargeError, match="cholesky engine"):
        GP.evaluate(np.zeros((2000, 2000)), engine="cholesky")
    many_terms = GaussianProcess(sum([KERNEL] * 2000), 0.1)
    with pytest.raises(TooLargeError, match="matrices for the axes"):
        many_terms.evaluate(np.zeros((2500, 2500)), engine="kronecker")
    huge = GP.condition(Y).predict([np.arange(1e6)] * 2)
    for name in ("mean", "std", "covariance"):
        with pytest.raises(TooLargeError):
            getattr(huge, name)
    with pytest.raises(TooLargeError, match="cell_std"):
        GP.evaluate(TensorTrain.ones([100] * 8), cell_std=0.1)


@dataclass(frozen=True)
class Box(AxisKernel):
    width: float

    def matrix(self, x, z):
        return 1.0 * (np.abs(x - z.T) < self.width)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker", "tt"])
def test_a_kernel_that_is_no_covariance_is_named(engine):
    with pytest.raises(ConvergenceError, match=r"Box.*positive semidefinite"):
        GaussianProcess(Separable([Matern32(1.0), Box(1.5)]), 0.1).evaluate(Y, engine=engine)


def test_a_sample_along_a_long_axis_needs_no_matrix_of_it():
    draw = GP.condition(Y).predict([np.arange(2e4), [0.0]]).sample()[0, 20:, 0]
    assert np.var(draw) == pytest.approx(1, abs=0.05)
    assert np.mean(draw[1:] * draw[:-1]) == pytest.approx((1 + 3**0.5) * np.exp(-(3**0.5)), abs=0.05)
