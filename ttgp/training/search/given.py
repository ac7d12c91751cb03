"""The starting point for training a process whose kernel the user gave."""

from ttgp.engines.compressed.engine import refuse_rough_kernels
from ttgp.inference.problem import Problem
from ttgp.kernels import SquaredExponential
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.run import Run
from ttgp.training.scales import measure, spectrum_if_large, with_spectrum
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.starts import apart, within_reach
from ttgp.training.stages import leave_time_to_solve
from ttgp.training.subgrid import subgrid


def starting_point(run: Run, gp: Process, constraints: Constraints) -> tuple[Objective, Process, Process]:
    """Return what `train` needs to train a given process: its objective, a better start, and the process itself."""
    problem = run.problem
    constraints.check(gp)
    kernel = problem.bind(gp)
    problem.engine_for(gp)  # This refuses a wrong engine before any work.
    refuse_rough_kernels(problem.covariance(gp, gradient=False), problem.observations(gp))
    sample = subgrid(problem)
    axis_kernels = [axis_kernel.kernel for term in kernel.members for axis_kernel in term]
    is_smooth = not kernel.has_maps and all(isinstance(axis_kernel, SquaredExponential) for axis_kernel in axis_kernels)
    scales = with_spectrum(measure(problem, sample, gp), spectrum_if_large(problem) if is_smooth else None)
    objective = Objective(problem, constraints, scales, problem.data.count)
    gp = objective.space(gp).gp
    leave_time_to_solve(run, gp)
    searches = run.budget >= thresholds.LEAST_FOR_A_SEARCH and not problem.traits(gp).minimises_its_estimate
    return objective, _head_start(run, objective, sample, gp) if searches else gp, gp


def _head_start(run: Run, objective: Objective, sample: Problem, gp: Process) -> Process:
    """Return a better start for training on all the data.

    Near-equal terms are separated and overlong length scales shortened. Irregular data is first fitted on a sample.
    """
    problem, shortened, separated = objective.problem, within_reach(gp, objective), apart(gp, objective)
    # No sample is taken if the user chose another engine, or if the data is compressed and so already cheap.
    is_sampled = problem.engine in ("auto", "kronecker") and not any(objective.scales.shortest)
    is_irregular = is_sampled and problem.is_irregular(gp)
    if not separated and not shortened and not (is_irregular and objective.space(gp).names):
        return gp
    multistart = MultiStart(objective.sampled(gp, sample, thresholds.SEARCH_CELLS) if is_sampled else objective, run)
    finalists = max(len(separated), 1) + len(shortened) if is_sampled else 1
    outcome = multistart.descend([gp, *separated, *shortened], finalists=finalists)[0]
    multistart.hold(outcome)
    return objective.resolvable(outcome.gp) if is_sampled else outcome.gp
