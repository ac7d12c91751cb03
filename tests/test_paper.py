"""The command that reruns the paper's experiments, on a tiny grid."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from support.dense import DenseProcess
from support.paper import krylov_sample, process, sample, start, waves
from support.paper_runs import taylor_errors, train
from support.trains import relative_error
from ttgp.engines import TTEngine
from ttgp.tt import TensorTrain


def test_the_krylov_square_root_draws_from_the_true_process():
    experiment = krylov_sample(0, points=4)
    x = np.linspace(-1, 1, 7)
    covariance = 0
    for term in experiment.truth.kernel.terms:
        a, b, c = (np.exp(-(((x[:, None] - x) / kernel.lengthscale) ** 2) / 2) for kernel in term.kernels)
        covariance += term.amplitude**2 * np.kron(a, np.kron(b, c))
    values, vectors = np.linalg.eigh(covariance)
    white = np.random.default_rng(0).standard_normal(7**3)
    assert relative_error(experiment.field.ravel(), vectors @ (np.sqrt(values) * (white @ vectors))) < 1e-6


@pytest.mark.parametrize("make", [waves, sample])
def test_test_points_lie_midway_between_training_points(make):
    experiment = make(0)
    assert (experiment.y.shape, experiment.test_y.shape) == ((21,) * 3, (20,) * 3)
    assert experiment.test_axes[0] == pytest.approx(np.linspace(-0.95, 0.95, 20))
    assert experiment.noise_floor == pytest.approx(0.01 * 20**1.5, rel=0.03)


def test_the_taylor_error_is_of_first_order():
    errors = list(taylor_errors(waves(0, points=4), start(0), seed=0).values())
    assert errors[5] / errors[4] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("krylov", ["polynomial", "rational"])
def test_the_published_method_trains_on_every_backend(backend, krylov):
    experiment, gp = waves(0, points=3), process([1.0], [[0.6, 0.5, 0.4]], noise_std=0.1)
    y, engine = TensorTrain.from_dense(backend.asarray(experiment.y)), TTEngine.reference(probes=2, krylov=krylov)
    if krylov == "rational":
        trained = gp.fit(
            y, experiment.axes, engine=engine, optimizer="lbfgs", fixed=["noise_std"], max_evaluations=3
        ).gp
    else:
        trained = train(y, experiment.axes, gp, engine, 3).gp
    before, after = (DenseProcess(each, experiment.y, experiment.axes).nll for each in (gp, trained))
    assert after < before - 5


def test_the_command_draws_its_figures(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    main = runpy.run_path(str(Path(__file__).parent / "benchmarks/bench_paper.py"))["main"]
    options = "--points 3 --probes 1 --bounded 1 --evaluations 2 --trace-probes 2 --draws 0 0 --output"
    main([*options.split(), str(tmp_path)])
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"paper-{n}.png" for n in ("checks", "errors", "slices")
    ]
    assert "Experiment 2" in capsys.readouterr().out
