"""A model file, made ready for a command."""

from pathlib import Path

from ttgp.io.model_file import load
from ttgp.model.posterior import Posterior
from ttgp.tt import TensorTrain


def open_model(path: Path, *, spreads: bool, executor: object = None) -> Posterior:
    """Load a model. With ``spreads``, it will be asked for them on a grid.

    The tensor-train engine has none on a large grid, and a command cannot condition again by hand. So where
    that engine was fitted to a full array, the same process is conditioned with one that always has them.
    """
    posterior = load(path)
    problem = posterior._problem
    problem.executor = executor
    if spreads and problem.engine in ("tt", "tt-reference") and not isinstance(problem.data.values, TensorTrain):
        problem.engine = "auto"
        return problem.posterior(posterior.gp, posterior.report, posterior._likelihood)
    return posterior
