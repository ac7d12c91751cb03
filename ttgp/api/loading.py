"""``ttgp.load``, and the same for a command."""

from functools import partial
from typing import Any

from ttgp.api.posterior import Posterior
from ttgp.api.process import GaussianProcess
from ttgp.api.state import unpack
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.io.atomic import PathLike
from ttgp.io.model_file import read_model
from ttgp.tt import TensorTrain


def load(path: PathLike) -> Posterior:
    """Read a model that `Posterior.save` or ``ttgp fit`` wrote, onto the configured backend.

    Loading runs no code from the file, and does not need the training file. The class of a
    user-defined kernel must have been imported or defined first.

    Raises
    ------
    InputError
        If the file is missing, truncated, damaged, of another kind, or of a newer format.
    """
    return open_model(path, spreads=False)


def open_model(path: PathLike, *, spreads: bool, executor: Any = None) -> Posterior:
    """Load a model. With ``spreads``, it will be asked for them on a grid.

    The tensor-train engine has none on a large grid, and a command cannot condition again by hand. So where
    that engine was fitted to a full array, the same process is conditioned with one that always has them.
    """
    source, report = read_model(path, partial(unpack, process=GaussianProcess, executor=executor))
    saved = source.problem
    if spreads and saved.engine in ("tt", "tt-reference") and not isinstance(saved.data.values, TensorTrain):
        problem = Problem(saved.data, "auto", saved.seed, saved.tolerance, executor)
        source = Conditioned(source.gp, problem, likelihood=source.known_likelihood)
    return Posterior(source, report)
