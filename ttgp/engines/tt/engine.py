"""The options of the tensor-train engine."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

from ttgp.checks import check_choice, check_count, check_fraction
from ttgp.engines.base import Solver
from ttgp.engines.tt.solver import TTSolver
from ttgp.errors import InputError
from ttgp.krylov.frechet import Method
from ttgp.krylov.options import Krylov
from ttgp.model.observations import Observations

ProbeKind = Literal["auto", "cells", "rank-one", "train", "full"]


@dataclass(frozen=True, kw_only=True)
class TTEngine:
    """The engine in which data, covariance and solutions stay tensor trains.

    Parameters
    ----------
    probes : int, optional
        How many probes estimate the log-determinant. By default they are added until the tolerance is met.
    probe_kind : {"auto", "cells", "rank-one", "train", "full"}
        ``"cells"`` draws cells by importance and corrects the whitening bound at them: the only kind that is
        accurate on large grids. The others are random signs: in the cores of a train of rank one or of
        ``probe_rank``, or in every cell. ``"auto"`` takes full probes on small grids, and else cells.
    probe_rank : int, optional
        For ``"train"`` probes; by default one less than the number of axes, and at least 2.
    krylov : {"polynomial", "rational"}
        The Krylov space of each probe of signs.
    gradient : {"one-run", "block"}
        One Lanczos run per probe of signs for all parameters, or one run on a block operator for each.
    whitening : bool
        Whether to change the basis of each axis so that the covariance is nearly diagonal.
    krylov_tol, amen_tol, rounding_tol : float, optional
        The relative errors allowed in each probe's form, in the residual of each solve, and in rounding the data
        and the Krylov vectors. By default they follow from the accuracy that the likelihood needs.
    quadratic_tol : float
        The relative error allowed in the likelihood's quadratic form y'α, unless ``amen_tol`` is set.
    max_rank : int, optional
        A solution or Krylov vector that needs more ends in ConvergenceError. By default 256, or twice the data's.
    max_steps : int, optional
        The limit on each Krylov run.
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
    quadratic_tol: float = 1e-3
    max_rank: int | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("probe_kind", ProbeKind), ("krylov", Krylov), ("gradient", Method)):
            check_choice(getattr(self, name), name, get_args(choices))
        for name in ("probes", "probe_rank", "max_rank", "max_steps"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        for name in ("krylov_tol", "amen_tol", "rounding_tol"):
            if getattr(self, name) is not None:
                check_fraction(getattr(self, name), name)
        check_fraction(self.quadratic_tol, "quadratic_tol")
        if not isinstance(self.whitening, bool):
            raise InputError(f"whitening must be True or False, not {self.whitening!r}.")
        if self.probe_rank is not None and self.probe_kind != "train":
            raise InputError(f"probe_rank belongs to probe_kind='train', not to {self.probe_kind!r}.")
        krylov_options = (self.krylov, self.gradient, self.krylov_tol, self.max_steps)
        if self.probe_kind == "cells" and krylov_options != ("polynomial", "one-run", None, None):
            raise InputError(
                "krylov, gradient, krylov_tol and max_steps belong to probes of signs; "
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

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        """Return a solver for a train or a full array, or raise InputError for gaps or noise per cell."""
        remedy = 'Use engine="kronecker" or "cholesky" on a full array.'
        if data.missing is not None:
            raise InputError(f"The {self.name} engine cannot take missing cells: a train has no gaps. {remedy}")
        if data.cell_variance is not None:
            raise InputError(f"The {self.name} engine cannot take cell_std: it needs one noise for all cells. {remedy}")
        return TTSolver(self, data, seed, executor)
