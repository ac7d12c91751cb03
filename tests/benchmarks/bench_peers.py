"""The likelihood's error beside its time on six 21³ problems: ttgp, dense Cholesky and GPyTorch.

Cholesky's time is that of the factorisation alone, and the lesser of two cases, since underflow slows some. It needs
2 GB. The picture error-against-time.png is drawn into the current folder.
"""

import itertools
import sys
import warnings
from dataclasses import dataclass
from functools import partial, reduce
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.linalg

import ttgp
from ttgp.kernels import Matern32, Matern52, Separable, SquaredExponential

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import figure, line, section_parser, table, timed

POINTS = np.linspace(-1, 1, 21)
NOISE = 0.01
CROSSED = [1, 0.7, 1.2], [[0.1, 1, 0.8], [2, 0.15, 1.1], [0.7, 1.2, 0.12]]
CASES = {
    "The paper's start": (
        SquaredExponential,
        [1, 1.01, 0.99],
        [[0.1, 0.105, 0.095], [0.103, 0.098, 0.1], [0.094, 0.1, 0.107]],
    ),
    "Its second experiment": (
        SquaredExponential,
        [1, 0.1, 0.01],
        [[0.06, 0.05, 0.04], [0.2, 0.19, 0.21], [0.3, 0.4, 0.5]],
    ),
    "Smooth": (SquaredExponential, [1, 0.7, 1.2], [[1, 1.5, 0.8], [2, 0.6, 1.1], [0.7, 1.2, 3]]),
    "Each term rough along another axis": (SquaredExponential, *CROSSED),
    "The same, Matérn 3/2": (Matern32, *CROSSED),
    "The same, Matérn 5/2": (Matern52, *CROSSED),
}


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


def cholesky_seconds(case):
    """Return the time of the factorisation alone."""
    matrix = np.zeros((len(POINTS) ** 3,) * 2)
    for term in factors_and_slopes(case)[0]:
        matrix += reduce(np.kron, term)
    return timed(lambda: scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False))[1]


def run_ttgp(case, y, seed):
    family, amplitudes, lengthscales = case
    terms = [
        Separable(list(map(family, scales)), amplitude=a) for a, scales in zip(amplitudes, lengthscales, strict=True)
    ]
    gp = ttgp.GaussianProcess(reduce(lambda a, b: a + b, terms), noise_std=NOISE)
    value = gp.evaluate(y, [POINTS] * 3, seed=seed)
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


def draw(results, cholesky):
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    picture = Figure(figsize=(9, 4), layout="constrained")
    axes, markers = picture.subplots(), dict(zip(results, "os^Dv*", strict=False))
    for name, scores in results.items():
        for i, found in enumerate(scores.values()):
            axes.loglog(found.seconds, found.error, markers[name], color=f"C{i}")
    handles = [Line2D([], [], color=f"C{i}", linewidth=5, label=method) for i, method in enumerate(scores)]
    handles.append(axes.axvline(cholesky, color="black", linestyle=":", label="Cholesky: exact, no gradient"))
    handles += [Line2D([], [], color="grey", marker=markers[name], linestyle="", label=name) for name in results]
    axes.set(xlabel="seconds for the likelihood and its gradient", ylabel="error of the log-likelihood, nats")
    picture.legend(handles=handles, loc="outside right center", frameon=False)
    picture.savefig("error-against-time.png", dpi=100)


def main(tiny):
    global POINTS
    POINTS, seeds = (POINTS[::5], 2) if tiny else (POINTS, 20)
    methods = {"ttgp": (run_ttgp, seeds)}
    if find_spec("gpytorch"):
        methods["GPyTorch"] = partial(run_gpytorch, tight=False), 1
        methods["GPyTorch, tightened"] = partial(run_gpytorch, tight=True), 1
    for method, _ in list(methods.values())[:2]:  # The first call pays for imports.
        method(CASES["Its second experiment"], np.ones((len(POINTS),) * 3), 0)
    cholesky = min(cholesky_seconds(CASES[name]) for name in ("Smooth", "The same, Matérn 3/2"))
    table(
        f"The time of the likelihood with its gradient, and its error in nats, for three terms on {len(POINTS)}³ cells "
        f"with noise {NOISE}. The error is the root mean square of {seeds} seeds for ttgp, and one seed for GPyTorch. "
        f"SciPy's Cholesky factorisation alone takes {figure(cholesky, 2)} s. The target is 0.5 nats at 120 times its "
        "speed.",
        *("Kernels", "Speed over Cholesky's", *methods),
    )
    results = {}
    for name, case in CASES.items():
        reference = dense_reference(case)
        scores = results[name] = {key: score(partial(run, case), reference, n) for key, (run, n) in methods.items()}
        cells = (f"{figure(each.seconds, 2)} s, {figure(each.error, 2)}" for each in scores.values())
        line(name, f"{cholesky / scores['ttgp'].seconds:.0f}×", *cells)
    draw(results, cholesky)
    own = [scores["ttgp"] for scores in results.values()]
    print(
        "\n![Error against time for each method and case](images/error-against-time.png)\n\n"
        f"Of ttgp's {seeds * len(own)} estimates, {sum(each.outliers for each in own)} were off by more than three of "
        f"their standard errors. Its worst gradient entry erred by {max(each.gradient_error for each in own):.2f} of "
        "the root of that hyperparameter's Fisher information."
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="linear_operator|gpytorch")  # The error shows how far GPyTorch got.
    main(section_parser(__doc__).parse_args().tiny)
