"""The plan of a fit: which methods train the model, solve for its mean and estimate its standard deviation.

It follows from the data's shape and gaps, the options and the form of the kernel; only a close choice between the
preconditioners takes a short trial on a small box. A fit makes it when the search has chosen that form, and every later
step reads it.

"The bound" is the negative log-likelihood with the preconditioner's log-determinant in place of the covariance's. That
can only raise it, and needs no Hutchinson probes.
"""

from dataclasses import dataclass
from enum import Enum

from ttgp.engines.base import Engine, Route, route_of, traits_of
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.inference.problem import Problem
from ttgp.model.process import Process

EXACT_CELLS = 1_000
"""Up to this many observed cells, a likelihood with gaps takes a tenth of a second, so training can afford it."""

LARGE_CELLS = 30_000
"""On a complete grid of more cells than this, the bound's optimum predicts as well as the likelihood's, and sooner."""

LARGE_SOLVE_ERROR = 1e-4
"""The last solve on such a grid leaves an error of about this many noise standard deviations in the mean."""


class Training(Enum):
    """What training minimises."""

    LIKELIHOOD = "the likelihood"
    BOUND_FIRST = "a bound on the likelihood, and then the likelihood"
    BOUND = "a bound on the likelihood"
    RUNS = "the likelihood of a sample of the runs"
    VECCHIA = "the Vecchia likelihood of a sample of the cells"


@dataclass(frozen=True)
class Plan:
    """The methods of one fit.

    Attributes
    ----------
    bound_engine, engine : Engine
        These evaluate the bound and the likelihood in training. On a small grid only the second is exact.
    route : Route
        The last solve, and the standard deviation after it.
    reports_likelihood : bool
        Whether the fit evaluates the likelihood at its end. Otherwise that waits for its first use.
    """

    training: Training
    bound_engine: Engine
    engine: Engine
    route: Route
    reports_likelihood: bool

    def lines(self) -> tuple[str, ...]:
        """Return the plan in plain words."""
        return (
            f"Trained on {self.training.value}.",
            f"Solved by {self.route.solve}.",
            f"Standard deviation from {self.route.variance}.",
        )


def make_plan(problem: Problem, gp: Process, final: Problem | None = None, *, is_automatic: bool = False) -> Plan:
    """Return the plan for a process of this form.

    ``final`` is the data of the last solve, where outliers make that differ from training's. A model that
    ``is_automatic`` was chosen by the search, so its user wants predictions, and no particular hyperparameters.
    """
    final = final or problem
    covariance, is_irregular = problem.covariance(gp, gradient=False), problem.is_irregular(gp)
    engine = problem.engine_for(gp, "train", covariance)
    traits, count = traits_of(engine), problem.data.count
    is_quick = is_automatic and count > LARGE_CELLS and traits.is_preconditioned and not problem.tolerance

    if traits.minimises_its_estimate:
        training = Training.LIKELIHOOD
    elif is_irregular and count > EXACT_CELLS and (problem.engine == "auto" or traits.is_preconditioned):
        training = Training.RUNS if problem.is_design(gp) else Training.VECCHIA
    elif is_irregular:  # The bound is no cheaper here.
        training = Training.LIKELIHOOD
    else:
        training = Training.BOUND if is_quick else Training.BOUND_FIRST

    bound_engine = problem.engine_for(gp, "screen", covariance) if training is Training.BOUND_FIRST else engine
    solving = engine if final is problem else final.engine_for(gp, "train", covariance)
    if is_quick and problem.engine == "auto" and not final.is_irregular(gp):
        solving = final.with_engine(KroneckerEngine(solve_tol=LARGE_SOLVE_ERROR)).engine_for(gp, "train", covariance)
    route = route_of(solving, final.observations(gp), covariance)
    reports_likelihood = bool(problem.tolerance) or not (final.is_irregular(gp) or is_quick)
    return Plan(training, bound_engine, engine, route, reports_likelihood)
