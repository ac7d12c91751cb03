"""Error beside time on six 21³ problems: ttgp, dense Cholesky, GPyTorch and the published algorithm.

    python tests/benchmarks/bench_peers.py [--cases NAME ...] [--peers NAME ...] [--limit SECONDS] [--plot PNG]

Every method but Cholesky returns the negative log-likelihood with its gradient. Cholesky's time is that of the
factorisation alone, and the least over the cases, since underflow slows some of them. It needs 2 GB.
The published algorithm can take minutes, so it gets one seed and is stopped at the limit.
"""

import argparse
import itertools
import signal
import sys
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.linalg

import ttgp
from ttgp.engines import TTEngine
from ttgp.kernels import Matern32, Matern52, Separable, SquaredExponential

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import row, timed

POINTS = np.linspace(-1, 1, 21)
NOISE = 0.01
CROSSED = [1, 0.7, 1.2], [[0.1, 1, 0.8], [2, 0.15, 1.1], [0.7, 1.2, 0.12]]
CASES = {
    "start": (SquaredExponential, [1, 1.01, 0.99], [[0.1, 0.105, 0.095], [0.103, 0.098, 0.1], [0.094, 0.1, 0.107]]),
    "sample": (SquaredExponential, [1, 0.1, 0.01], [[0.06, 0.05, 0.04], [0.2, 0.19, 0.21], [0.3, 0.4, 0.5]]),
    "smooth": (SquaredExponential, [1, 0.7, 1.2], [[1, 1.5, 0.8], [2, 0.6, 1.1], [0.7, 1.2, 3]]),
    "crossed": (SquaredExponential, *CROSSED),
    "crossed-matern32": (Matern32, *CROSSED),
    "crossed-matern52": (Matern52, *CROSSED),
}
PEERS = ("cholesky", "gpytorch", "gpytorch-tight", "tt-reference", "tt-rational")


def correlation(family, distance, exp=np.exp):
    """Return a kernel at distances in length scales, written apart from ttgp's so that it can check them."""
    if family is SquaredExponential:
        return exp(-(distance**2) / 2)
    s = distance * (3 if family is Matern32 else 5) ** 0.5
    return (1 + s + (s * s / 3 if family is Matern52 else 0)) * exp(-s)


def factors_and_slopes(case):
    """Return the terms, and their derivatives in the order of ``gp.parameters``; the noise is the last of each."""
    family, amplitudes, lengthscales = case
    gaps, eye = abs(POINTS[:, None] - POINTS), np.eye(len(POINTS))
    terms, slopes = [], []
    for amplitude, scales in zip(amplitudes, lengthscales, strict=True):
        # A complex step in the logarithm gives the derivative to full precision.
        stepped = [correlation(family, gaps / (scale * np.exp(1e-30j))) for scale in scales]
        stepped[0] = amplitude**2 * stepped[0]
        term = [matrix.real for matrix in stepped]
        terms.append(term)
        slopes.append([2 * term[0], *term[1:]])
        slopes += [[*term[:d], stepped[d].imag * 1e30, *term[d + 1 :]] for d in range(3)]
    return [*terms, [NOISE**2 * eye, eye, eye]], [*slopes, [2 * NOISE**2 * eye, eye, eye]]


@dataclass
class Reference:
    y: np.ndarray
    nll: float
    gradient: np.ndarray
    fisher: np.ndarray


def dense_reference(case):
    """Draw data and return its exact figures, by dense algebra.

    The grid is symmetric, so even and odd functions of each axis split the covariance into eight blocks.
    """
    terms, slopes = factors_and_slopes(case)
    signs, vectors = np.linalg.eigh(np.eye(len(POINTS))[::-1])
    rng = np.random.default_rng(0)
    y, nll, gradient, fisher = 0, 0, np.zeros(len(slopes)), np.zeros(len(slopes))
    for bases in itertools.product([vectors[:, signs > 0], vectors[:, signs < 0]], repeat=3):

        def block(term, bases=bases):
            return reduce(np.kron, [basis.T @ factor @ basis for basis, factor in zip(bases, term, strict=True)])

        root = scipy.linalg.cholesky(sum(map(block, terms)), lower=True)
        white = rng.standard_normal(len(root))
        y = y + np.einsum(
            "ia,jb,kc,abc->ijk", *bases, (root @ white).reshape([b.shape[1] for b in bases]), optimize=True
        )
        nll += np.log(root.diagonal()).sum() + (white @ white + len(root) * np.log(2 * np.pi)) / 2
        for i, slope in enumerate(slopes):
            lower = np.tril(scipy.linalg.lapack.dsygst(block(slope), root, lower=1)[0])
            whitened = lower + np.tril(lower, -1).T
            gradient[i] += (np.trace(whitened) - white @ whitened @ white) / 2
            fisher[i] += np.sum(whitened**2) / 2
    return Reference(y, nll, gradient, fisher)


def run_cholesky(case, y):
    """Return the likelihood, and the time of the factorisation alone."""
    matrix = np.zeros((y.size, y.size))
    for term in factors_and_slopes(case)[0]:
        matrix += reduce(np.kron, term)
    root, seconds = timed(lambda: scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False))
    white = scipy.linalg.solve_triangular(root, y.ravel(), lower=True, check_finite=False)
    return np.log(root.diagonal()).sum() + (white @ white + y.size * np.log(2 * np.pi)) / 2, seconds


def run_ttgp(case, y, seed, engine="auto"):
    family, amplitudes, lengthscales = case
    terms = [
        Separable(list(map(family, scales)), amplitude=a) for a, scales in zip(amplitudes, lengthscales, strict=True)
    ]
    gp = ttgp.GaussianProcess(reduce(lambda a, b: a + b, terms), noise_std=NOISE)
    value = gp.evaluate(y, [POINTS] * 3, seed=seed, engine=engine)
    return value.nll, value.stderr, [value.gradient[name] for name in gp.parameters]


def run_gpytorch(case, y, seed, tight):
    import gpytorch
    import torch
    from linear_operator import operators

    family, amplitudes, lengthscales = case
    values = [*np.column_stack([amplitudes, lengthscales]).ravel(), NOISE]
    logs = torch.tensor(np.log(values), requires_grad=True)
    gaps = torch.tensor(abs(POINTS[:, None] - POINTS))
    terms = []
    for amplitude, *scales in logs[:-1].exp().reshape(-1, 4):
        first, *others = (correlation(family, gaps / scale, torch.exp) for scale in scales)
        terms.append(operators.KroneckerProductLinearOperator(amplitude**2 * first, *others))
    noise = operators.ConstantDiagLinearOperator(logs[-1:].exp() ** 2, y.size)
    covariance = operators.AddedDiagLinearOperator(operators.SumLinearOperator(*terms), noise)
    settings = gpytorch.settings
    torch.manual_seed(seed)
    with (
        settings.cg_tolerance(1e-3 if tight else settings.cg_tolerance.value()),
        settings.max_lanczos_quadrature_iterations(
            500 if tight else settings.max_lanczos_quadrature_iterations.value()
        ),
        settings.max_cg_iterations(2000 if tight else settings.max_cg_iterations.value()),
        settings.max_preconditioner_size(100 if tight else settings.max_preconditioner_size.value()),
    ):
        normal = gpytorch.distributions.MultivariateNormal(torch.zeros(y.size, dtype=torch.float64), covariance)
        nll = -normal.log_prob(torch.tensor(y.ravel()))
        nll.backward()
    return nll.item(), np.nan, logs.grad.numpy()


@dataclass
class Score:
    seconds: float
    error: float
    outliers: int = 0
    gradient_error: float = np.nan


def score(method, reference, seeds):
    """Return the median time, the rms error, the seeds beyond 3 standard errors and the worst gradient entry."""
    results, times = zip(*(timed(partial(method, reference.y, seed)) for seed in range(seeds)), strict=True)
    nlls, stderrs, gradients = map(np.array, zip(*results, strict=True))
    errors = nlls - reference.nll
    relative = np.sqrt(np.mean((gradients - reference.gradient) ** 2, axis=0) / reference.fisher)
    return Score(np.median(times), np.sqrt(np.mean(errors**2)), int(np.sum(abs(errors) > 3 * stderrs)), relative.max())


@contextmanager
def time_limit(seconds):
    def stop(*_):
        raise TimeoutError(f"stopped after {seconds} s")

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def score_peer(peer, case, reference, options):
    if peer == "cholesky":
        nll, seconds = run_cholesky(case, reference.y)
        return Score(seconds, abs(nll - reference.nll))
    if peer.startswith("tt-"):
        # These options give the published method's numbers sooner.
        faster = {"krylov": "rational", "gradient": "one-run"} if peer == "tt-rational" else {}
        engine = TTEngine.reference(**faster)
        with time_limit(options.limit):
            return score(partial(run_ttgp, case, engine=engine), reference, 1)
    return score(partial(run_gpytorch, case, tight=peer == "gpytorch-tight"), reference, options.peer_seeds)


def measure(name, peers, options):
    case = CASES[name]
    reference = dense_reference(case)
    run_ttgp(case, reference.y, 0)  # the first call pays for imports
    scores = {"ttgp": score(partial(run_ttgp, case), reference, options.seeds)}
    for peer in peers:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the error column says how far a peer got
            try:
                scores[peer] = score_peer(peer, case, reference, options)
            except (ttgp.ConvergenceError, TimeoutError) as error:
                print(f"{name:<18}{peer:<16}no result: {error}", flush=True)
    return scores


def report(name, scores, seeds, cholesky_seconds):
    own = scores["ttgp"]
    row(f"{name}: NLL error, rms of {seeds} seeds", own.error, "<= 1.2 nats", own.error <= 1.2)
    row(f"{name}: seeds beyond 3 standard errors", own.outliers, "<= 2", own.outliers <= 2)
    row(f"{name}: worst gradient error / root Fisher", own.gradient_error, "<= 0.4", own.gradient_error <= 0.4)
    if cholesky_seconds is not None:
        ratio = cholesky_seconds / own.seconds
        row(f"{name}: speed against Cholesky", ratio, ">= 50", ratio >= 50)
    if tight := scores.get("gpytorch-tight"):
        ratio = tight.seconds / own.seconds
        row(f"{name}: speed against tightened GPyTorch", ratio, ">= 50", ratio >= 50)
        row(f"{name}: error against tightened GPyTorch", own.error / tight.error, "< 1", own.error < tight.error)


def draw(results, path):
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    colours = {method: f"C{i}" for i, method in enumerate(("ttgp", *PEERS))}
    markers = dict(zip(CASES, "os^Dv*", strict=True))
    for name, scores in results.items():
        for method, found in scores.items():
            axes.loglog(found.seconds, max(found.error, 1e-6), markers[name], color=colours[method])
    axes.axhline(1.2, color="grey", linestyle=":")
    axes.set(xlabel="seconds per evaluation", ylabel="rms error of the NLL in nats (at least 1e-6 drawn)")
    used = [method for method in colours if any(method in scores for scores in results.values())]
    handles = [Line2D([], [], color=colours[method], linewidth=5, label=method) for method in used]
    handles += [Line2D([], [], color="grey", marker=markers[name], linestyle="", label=name) for name in results]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=1)
    parser.add_argument("--limit", type=int, default=30, help="seconds that a tt peer may take on a case")
    parser.add_argument("--plot", type=Path, help="where to save the picture of error against time")
    options = parser.parse_args(arguments)
    peers = [peer for peer in options.peers if not peer.startswith("gpytorch") or find_spec("gpytorch")]
    if peers != options.peers:
        print("GPyTorch is not installed, and is left out.")
    elif any(peer.startswith("gpytorch") for peer in peers):
        run_gpytorch(CASES["sample"], np.ones(len(POINTS) ** 3), 0, tight=False)
    print(f"{'case':<18}{'method':<16}{'seconds':>10}{'NLL error':>12}{'gradient error / root Fisher':>31}")
    results = {}
    for name in options.cases:
        results[name] = measure(name, peers, options)
        for method, s in results[name].items():
            gradient = "" if np.isnan(s.gradient_error) else f"{s.gradient_error:.3g}"
            print(f"{name:<18}{method:<16}{s.seconds:>10.3f}{s.error:>12.3g}{gradient:>31}", flush=True)
    times = [scores["cholesky"].seconds for scores in results.values() if "cholesky" in scores]
    for name, scores in results.items():
        report(name, scores, options.seeds, min(times, default=None))
    if options.plot:
        draw(results, options.plot)


if __name__ == "__main__":
    main()
