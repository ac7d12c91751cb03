"""Emulators, learning curves and many scattered points, each beside its peer, as Markdown tables.

Run ``python tests/benchmarks/bench_points.py FOLDER``; ``--tiny`` makes it a trial of a few seconds. The folder holds
``learning_curves.nc`` and ``canopy_height.nc``, each with ``truth`` and a mask ``test``. The peers are scikit-learn,
gpboost and botorch. Each fit has a process of its own, and a peer that outlasts its limit is stopped.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.emulators import RANGES, borehole, circuit, design, friedman, piston, wing
from support.measure import peak_memory


def rmse(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - truth) ** 2)))


def line(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def table(sentence, *headings):
    print(f"\n{sentence}\n", flush=True)
    line(*headings)
    line(*["---"] * len(headings))


def emulators(sizes):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    import ttgp

    table(
        "Emulators of noise-free functions. The error is the RMSE over the function's standard deviation. scikit-learn "
        "has a length scale for each input, scaled to the unit cube. The target is at most 1.1 of its error, and less "
        "time at 1,000 runs.",
        *("Function", "Inputs", "Runs", "Error", "Over scikit-learn's", "Seconds", "scikit-learn's seconds"),
    )
    ttgp.fit(np.arange(9.0))  # This does the imports.
    for runs in sizes:
        for function in (friedman, circuit, piston, borehole, wing):
            (x, y), (new, truth), (low, high) = design(function, runs, 0), design(function, 2000, 1), RANGES[function]
            kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(len(low))) + kernels.WhiteKernel(1e-4, (1e-10, 1))
            began = time.perf_counter()
            ours = rmse(ttgp.fit(y, [x]).predict([new]).mean, truth)
            between, span = time.perf_counter(), np.subtract(high, low)
            with warnings.catch_warnings(action="ignore"):
                peer = GaussianProcessRegressor(kernel, normalize_y=True).fit((x - low) / span, y)
            theirs = rmse(peer.predict((new - low) / span), truth)
            seconds = between - began, time.perf_counter() - between
            line(function.__name__, len(low), runs, float(ours / truth.std()), ours / theirs, *seconds)


def with_ttgp(y):
    import ttgp

    prediction = ttgp.fit(y).predict(where=np.isnan(y.values))
    prediction.interval(0.95, noise=True)
    return prediction.mean.values


def with_gpboost(y):
    """Vecchia's approximation with 20 neighbours and an exponential kernel, with predictive variances."""
    import gpboost

    x, seen = np.c_[y.x, y.y], np.isfinite(y.values)
    model = gpboost.GPModel(gp_coords=x[seen], cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
    model.fit(y.values[seen].astype(float), X=np.ones((seen.sum(), 1)))
    mean = np.zeros(len(x))
    mean[~seen] = model.predict(gp_coords_pred=x[~seen], X_pred=np.ones(((~seen).sum(), 1)), predict_var=True)["mu"]
    return mean


def with_botorch(y):
    """The latent Kronecker GP with iterative solves and 30 steps of Adam; its mean is that of 32 posterior samples."""
    import torch
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    x = np.column_stack([y[name].values for name in y.coords if name not in y.dims])
    x = np.where((x.min(axis=0) > 0) & (x.mean(axis=0) > 1.2 * np.median(x, axis=0)), np.log(x.clip(1e-300)), x)
    t = np.log(y[y.dims[1]].values)[:, None]
    x, t = (torch.tensor((each - each.min(axis=0)) / np.ptp(each, axis=0)) for each in (x, t))
    model = LatentKroneckerGP(x, t, torch.tensor(y.values, dtype=torch.float64))
    likelihood, adam = ExactMarginalLogLikelihood(model.likelihood, model), torch.optim.Adam(model.parameters(), 0.1)
    with model.use_iterative_methods():
        model.train()
        for _ in range(30):
            adam.zero_grad()
            (-likelihood(model(*model.train_inputs), model.train_targets)).backward()
            adam.step()
        with torch.no_grad():
            return model.posterior(x, t).rsample(torch.Size([32])).mean(dim=0).numpy()


def _scored(method, truth, hidden, send):
    warnings.simplefilter("ignore")
    y, began = truth.where(~hidden), time.perf_counter()
    mean = method(y)
    send.send((time.perf_counter() - began, rmse(mean[hidden], truth.values[hidden]), peak_memory() / 2**30))


def scored(method, truth, hidden, limit):
    """Return the seconds, the RMSE and the peak gigabytes of a method in a fresh process; or why there are none."""
    if not find_spec(method.__name__.removeprefix("with_")):
        return "not installed", "", ""
    context = multiprocessing.get_context("spawn")
    receive, send = context.Pipe(False)
    process = context.Process(target=_scored, args=(method, truth, hidden, send))
    process.start()
    send.close()
    try:
        return receive.recv() if receive.poll(limit) else (f"over {limit}", "", "")
    except EOFError:
        return "failed", "", ""
    finally:
        process.kill()


def simulated(count):
    """Return a rough field at points of one density, and a mask of four in nine."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, np.sqrt(count), (2, count))
    waves = zip(*rng.normal(size=(2, 60)) / np.geomspace(2, 100, 60), rng.uniform(0, 7, 60), strict=True)
    values = sum(np.cos(a * x + b * y + phase) for a, b, phase in waves) + rng.normal(0, 1, count)
    return xr.DataArray(values, {"x": ("point", x), "y": ("point", y)}, "point"), rng.random(count) < 4 / 9


def growth(count):
    table(
        "Simulated points, with intervals at four more for every five. The target is at most 12 times the time and the "
        "memory for ten times the points.",
        *("Observed points", "Seconds", "RMSE", "GB"),
    )
    for size in (count, 10 * count):
        line(f"{size:,}", *scored(with_ttgp, *simulated(size * 9 // 5), 120))


def beside_peers(folder, tiny, limit):
    table(
        "Real data with no options, each beside a peer. GPBoost has 20 neighbours. BoTorch's latent Kronecker GP takes "
        "30 steps of Adam, with the skewed settings on a logarithmic scale.",
        *("Data", "Method", "Seconds", "RMSE", "GB", "Target"),
    )
    for name, method, label, target in [
        ("learning_curves", with_ttgp, "ttgp", "RMSE 0.26, in 20 s"),
        ("canopy_height", with_ttgp, "ttgp", "40 s; a third of GPBoost's time, at no higher error"),
        ("canopy_height", with_gpboost, "GPBoost", ""),
        ("learning_curves", with_botorch, "BoTorch", ""),
    ]:
        if (path := folder / f"{name}.nc").exists():
            data = xr.load_dataset(path)
            data = data.isel({data.truth.dims[0]: slice(None, None, 100 if tiny else 1)})
            line(name, label, *scored(method, data.truth, data.test.values > 0, limit), target)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--limit", type=int, default=100, help="the seconds that a peer may take")
    options = parser.parse_args()
    if find_spec("sklearn"):
        emulators([30] if options.tiny else [100, 1000])
    growth(100 if options.tiny else 105_000)
    beside_peers(options.folder, options.tiny, options.limit)
