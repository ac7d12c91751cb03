"""The tensor-train engine: its options, and the solver that they steer.

The negative log-likelihood is (y' K⁻¹ y + log det K + N log 2π) / 2, for data y on N cells with the covariance K. The
first term comes from AMEn, in `least_squares`, and the second from an estimator in `logdet`. The method with Hutchinson
probes is that of König, Pfeffer and Stoll (arXiv 2312.15305).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np

from ttgp.checks import check_choice, check_count, check_fraction
from ttgp.engines.base import Effort, Evaluation, Solution, Solver, Traits, product_along_an_axis
from ttgp.engines.tt.adaptive import RankAdaptive
from ttgp.engines.tt.bases import refined_orthogonal
from ttgp.engines.tt.conditioning import check_condition, with_barrier
from ttgp.engines.tt.least_squares import Goal, LeastSquares
from ttgp.engines.tt.logdet.cell_probes import CellProbes, DiagonalSum
from ttgp.engines.tt.logdet.draws import estimate_logdet
from ttgp.engines.tt.logdet.estimate import Estimator
from ttgp.engines.tt.logdet.sign_probes import SignProbes
from ttgp.engines.tt.posterior.solution import TTSolution
from ttgp.engines.tt.system import System, working_on
from ttgp.errors import InputError, Option
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.krylov.frechet.forms import Method
from ttgp.krylov.options import Krylov, Options
from ttgp.model.fields.base import EXPANDABLE_CELLS
from ttgp.model.observations import Observations
from ttgp.preconditioning.kronecker.axes import full_grid_weights, orthogonal_bases, refine, rotate, stack_terms
from ttgp.tt import TensorTrain

ProbeKind = Literal["auto", "cells", "rank-one", "train", "full"]

# A grid within this size and rank is small: a product at full ranks takes about a millisecond.
_SMALL_CELLS, _SMALL_RANK = 40_000, 64
_MEAN_ERROR = 0.25  # The mean may be off by this share of the posterior standard deviation, which adds 3% to its error.
# A posterior's quadratic form has this relative error, which keeps the trend's coefficients sound.
_CONDITIONING_SHARE = 0.05
_QUADRATIC_TOL = 1e-3  # This is the default relative error of y'α.
_AFFORDABLE_CORE = 2**17  # A solve whose cores have grown to this many entries has taken a few seconds.
_DATA_TOL = 1e-13  # A full array is compressed to this tolerance, which is little more than round-off.
_MAX_RANK = 256  # This is the default limit on ranks. A sweep costs its cube, so the user should decide on more.
# A probe's form is found to these tolerances, without and with scaling, far below the probes' scatter.
_KRYLOV_TOL, _SCALED_KRYLOV_TOL = 1e-5, 1e-4
_BASIS_SWEEPS, _BASIS_GAIN = 30, 0.01  # Joint diagonalisation stops after so many sweeps, or at a gain of so few nats.
# A solve costs this fixed amount plus this many products with each core, in the kronecker engine's units.
_FIXED_FLOPS, _CORE_PRODUCTS = 3e11, 8e5
_ADDED_RANK = 20  # With several terms, a solution is expected to have this much more rank than the data.
_RANK_GROWTH = 4  # The largest product of a solve is taken to have this many times the data's rank.


def _on_cores(data: Observations) -> float:
    if not isinstance(data.values, TensorTrain):
        return product_along_an_axis(data)
    return float(max(math.prod(core.shape) * core.shape[0] for core in data.values.cores) * _RANK_GROWTH**3)


@dataclass(frozen=True, kw_only=True)
class TTEngine:
    """The engine in which data, covariance and solutions stay tensor trains.

    Parameters
    ----------
    probes : int, optional
        How many probes estimate the log-determinant. By default they are added until the tolerance is met.
    probe_kind : {"auto", "cells", "rank-one", "train", "full"}
        ``"cells"`` draws cells by importance and corrects Hadamard's bound at them: the only kind that is
        accurate on large grids. The others are Hutchinson probes, with random signs in the cores of a train of rank one
        or of ``probe_rank``, or in every cell. ``"auto"`` takes full probes on small grids, and else cells.
    probe_rank : int, optional
        For ``"train"`` probes; by default one less than the number of axes, and at least 2.
    krylov : {"polynomial", "rational"}
        The Krylov space of each Hutchinson probe.
    gradient : {"one-run", "block"}
        One Lanczos run per Hutchinson probe for all hyperparameters, or one run on a block operator for each.
    whitening : bool
        Whether to diagonalise the terms jointly on each axis, which makes the covariance nearly diagonal.
    krylov_tol, amen_tol, rounding_tol : float, optional
        The relative errors allowed in each probe's form, in the residual of each solve, and in rounding the data
        and the Krylov vectors. By default they follow from the accuracy that the likelihood needs.
    quadratic_tol : float, optional
        The relative error allowed in the likelihood's quadratic form y'α, unless ``amen_tol`` is set. By default it
        is 1e-3 as far as a few seconds allow. The error is always small beside that of the log-determinant.
    max_rank : int, optional
        A solution or Krylov vector that needs more ends in ConvergenceError. By default 256, or twice the data's.
    max_steps : int, optional
        The limit on each Krylov run.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> from ttgp.kernels import Matern32, Separable
    >>> gp = ttgp.GaussianProcess(Separable([Matern32(2.0)] * 2), noise_std=0.1)
    >>> gp.evaluate(np.ones((4, 5)), engine=TTEngine.reference(probes=2)).engine
    'tt-reference'
    """

    probes: int | None = None
    probe_kind: ProbeKind = "auto"
    probe_rank: int | None = None
    krylov: Krylov = "polynomial"
    gradient: Method = "one-run"
    whitening: bool = True
    krylov_tol: float | None = None
    amen_tol: float | None = None
    rounding_tol: float | None = None
    quadratic_tol: float | None = None
    max_rank: int | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("probe_kind", ProbeKind), ("krylov", Krylov), ("gradient", Method)):
            check_choice(getattr(self, name), name, get_args(choices))
        for name in ("probes", "probe_rank", "max_rank", "max_steps"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        for name in ("krylov_tol", "amen_tol", "rounding_tol", "quadratic_tol"):
            if getattr(self, name) is not None:
                check_fraction(getattr(self, name), name)
        if not isinstance(self.whitening, bool):
            raise InputError(f"whitening must be True or False, not {self.whitening!r}.")
        if self.probe_rank is not None and self.probe_kind != "train":
            raise InputError(f"probe_rank belongs to probe_kind='train', not to {self.probe_kind!r}.")
        krylov_options = (self.krylov, self.gradient, self.krylov_tol, self.max_steps)
        if self.probe_kind == "cells" and krylov_options != ("polynomial", "one-run", None, None):
            raise InputError(
                "krylov, gradient, krylov_tol and max_steps belong to Hutchinson probes; "
                "probe_kind='cells' needs no Krylov run. Leave them out, or choose another probe_kind."
            )

    @classmethod
    def reference(cls, **changes: Any) -> Self:
        """Return the preset ``"tt-reference"``, the method of König, Pfeffer and Stoll, with any options changed."""
        preset = cls(
            probes=10, probe_kind="rank-one", gradient="block", whitening=False, krylov_tol=1e-6, amen_tol=1e-6
        )
        return replace(preset, **changes)

    @property
    def name(self) -> str:
        """``"tt-reference"`` for the published method, with any number of probes and any tolerances; else ``"tt"``."""
        method = (self.probe_kind, self.krylov, self.gradient, self.whitening)
        return "tt-reference" if method == ("rank-one", "polynomial", "block", False) else "tt"

    @property
    def traits(self) -> Traits:
        # In the plain bases the probes' error exceeds most gains, so a fit that heeded it would stop at once.
        is_published = self.probes is not None and not self.whitening and self.probe_kind not in ("auto", "cells")
        return Traits(is_general=False, minimises_its_estimate=is_published, largest_product=_on_cores)

    def cost(self, data: Observations, covariance: Covariance, effort: Effort) -> float:
        """Return about the operations in the solve with a train, which outweighs the rest.

        Up to `EXPANDABLE_CELLS` it offers a likelihood alone: the full array allows less noise and a sharper mean.
        """
        if not isinstance(train := data.values, TensorTrain) or spans_maps(covariance.terms):
            return math.inf
        if data.field.fits_in_memory and (data.irregularity or (effort != "full" and data.count <= EXPANDABLE_CELLS)):
            return math.inf
        added = _ADDED_RANK if len(covariance.terms) > 1 else 0
        ranks = [1, *(rank + added for rank in train.ranks[1:-1]), 1]
        cores = zip(ranks, train.shape, ranks[1:], strict=False)
        return _FIXED_FLOPS + _CORE_PRODUCTS * sum(a * n * b * (n + max(a, b)) for a, n, b in cores)

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        """Return a solver for a train or a full array, or raise InputError for what a train cannot hold."""
        if cause := data.irregularity:
            raise InputError(
                f"The {self.name} engine cannot take {cause}: it needs a complete grid with one noise for all cells "
                "and a separable mean. Use ",
                Option("engine", "kronecker"),
                " or ",
                Option("engine", "cholesky"),
                " on a full array.",
            )
        return TTSolver(self, data, seed, executor)


class TTSolver:
    """Holds the data as a train, and chooses the bases, the estimator and the accuracy of each evaluation."""

    def __init__(self, engine: TTEngine, data: Observations, seed: int, executor: Any) -> None:
        self._engine, self._seed, self._executor = engine, seed, executor
        # Beyond memory the condition number is at least the number of cells, which single precision cannot carry.
        self._backend, self._output = data.backend.with_dtype("float64"), data.backend
        self._shape: tuple[int, ...] = data.shape
        self._cells = math.prod(self._shape)
        full_rank = max(min(left := math.prod(self._shape[:d]), self._cells // left) for d in range(len(self._shape)))
        self._small = self._cells <= _SMALL_CELLS and full_rank <= _SMALL_RANK
        self._kind = self._choose_kind()
        with working_on(self._backend):
            values = data.values
            if not isinstance(values, TensorTrain):
                values = TensorTrain.from_dense(self._backend.asarray(values), tol=engine.rounding_tol or _DATA_TOL)
            self._method = RankAdaptive(
                engine.max_rank or max(_MAX_RANK, 2 * max(values.ranks)), engine.amen_tol, self._small
            )
            self._data = LeastSquares(values.to_backend(self._backend), data.separable_trend, self._method)

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        with working_on(self._backend):
            return self._evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        with working_on(self._backend):
            system = self._system(covariance)
            # Over the grid, the mean's error is to the posterior standard deviation as the residual is to √freedom.
            residual = _MEAN_ERROR * math.sqrt(system.diagonal.freedom())
            fit = self._data.fit(system, Goal(share=_CONDITIONING_SHARE, residual=residual))
        return TTSolution(system, fit, self._method, self._output, self._seed, self._executor)

    def _evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        system, full = self._system(covariance), effort == "full"
        is_diagonal = system.terms == 1 and self._engine.whitening and self._engine.probe_kind == "auto"
        probed = self._whitened(system) if self._scales and not is_diagonal else system
        estimator = DiagonalSum(system, self._seed, full) if is_diagonal else self._estimator(probed, full)
        estimate, met = estimate_logdet(estimator, self._engine.probes, tolerance, effort, self._executor)
        # In training, the solve need only be accurate beside the noise of the probes.
        nats = max(estimate.stderr / 5, 0.1)
        goal, share = Goal(nats), self._engine.quadratic_tol
        if full:
            goal = Goal(nats, share) if share else Goal(nats, _QUADRATIC_TOL, affordable=_AFFORDABLE_CORE)
        solve = self._data.fit(system, goal).data
        traces = estimate.values[1:] + 2.0 * self._cells * system.is_noise
        value = Evaluation(
            count=self._cells,
            logdet=float(estimate.values[0] + self._cells * math.log(covariance.noise_variance)),
            quadratic=solve.quadratic,
            stderr=math.hypot(estimate.stderr, solve.error) / 2,
            gradient=(traces - system.along_directions(solve.x)) / 2,
            gradient_stderr=np.sqrt(estimate.variances[1:]) / 2,
            information=None if full else probed.information(),
            converged=met,
            probes=estimate.probes,
            iterations=estimate.steps,
        )
        if full:
            return value
        if self._engine.traits.minimises_its_estimate:
            value = replace(value, stderr=solve.error / 2, gradient_stderr=np.zeros_like(value.gradient))
        return with_barrier(value, system)

    def _estimator(self, system: System, full: bool) -> Estimator:
        engine = self._engine
        if self._kind == "cells":
            return CellProbes(system, self._seed, engine.probes, self._method.max_rank, full)
        rank = {"rank-one": 1, "train": engine.probe_rank or max(len(self._shape) - 1, 2), "full": None}[self._kind]
        tol = engine.krylov_tol or (_SCALED_KRYLOV_TOL if self._scales else _KRYLOV_TOL)
        options = Options(tol, engine.krylov, engine.max_steps, engine.rounding_tol, self._method.max_rank)
        return SignProbes(system, self._seed, rank, self._scales, engine.gradient, options, engine.whitening, full)

    def _choose_kind(self) -> str:
        engine = self._engine
        if engine.probe_kind != "auto":
            return engine.probe_kind
        if self._small:
            return "full"
        return "cells" if (engine.krylov, engine.gradient) == ("polynomial", "one-run") else "train"

    @property
    def _scales(self) -> bool:
        """Whether the probes also see the diagonal scaled to one, which takes a train of full rank."""
        return self._engine.whitening and self._small and self._kind != "cells"

    def _system(self, covariance: Covariance) -> System:
        """Return the covariance in orthogonal bases, where the noise stays the identity."""
        stacks = stack_terms(covariance.factors, covariance.noise_variance)
        if not self._engine.whitening:
            # The plain diagonal does not show the largest eigenvalue.
            check_condition(System(covariance, rotate(stacks, orthogonal_bases(stacks)), self._backend))
            return System(covariance, rotate(stacks, [np.eye(size) for size in self._shape]), self._backend)
        whitening = rotate(stacks, orthogonal_bases(stacks)) if self._scales else refined_orthogonal(stacks)
        system = System(covariance, whitening, self._backend)
        check_condition(system)
        return system

    def _whitened(self, system: System) -> System:
        """Return the covariance in the bases, not orthogonal, that bring it nearest to diagonal."""
        stacks = stack_terms(system.covariance.factors, system.covariance.noise_variance)
        weigh = full_grid_weights(self._backend)
        whitening = refine(stacks, system.whitening, weigh, sweeps=_BASIS_SWEEPS, enough=_BASIS_GAIN)
        return replace(system, whitening=whitening)
