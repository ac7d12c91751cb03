"""The end of a fit: the solve for the posterior, and the report."""

import time
from functools import partial

from ttgp.engines.base import Limited
from ttgp.inference.conditioned import Conditioned
from ttgp.model.process import Process
from ttgp.training.optimise.descent import with_enough_noise
from ttgp.training.optimise.trust_region import Stop
from ttgp.training.report import FitReport
from ttgp.training.run import Run

Fitted = tuple[Conditioned, FitReport]


def conditioned(run: Run, trained: Process, stop: Stop) -> Fitted:
    """Solve for the posterior, and evaluate the likelihood if the plan says so and there is time."""
    problem, plan = run.final, run.plan(trained)
    assert run.space is not None
    is_wanted = plan.reports_likelihood and (problem.tolerance or time.time() < run.deadline)
    solve = partial(problem.solved, effort="full" if is_wanted else None, engine=plan.route.engine)
    gp, (solution, likelihood) = with_enough_noise(run.space, trained, solve)
    stop = Stop.RAISED_NOISE if gp is not trained else Stop.DEADLINE if run.was_hurried else stop
    source = Conditioned(gp, problem, likelihood=likelihood, solution=solution, is_fitted=True)
    # An engine may know that its own limit stopped training.
    notice = solution.barrier_notice if isinstance(solution, Limited) else ""
    return source, run.report(gp, notice or stop.value, converged=stop.converged and not notice)
