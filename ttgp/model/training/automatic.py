"""``ttgp.fit``: a model, its start and its training, all from the data."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from ttgp.checks import check_count
from ttgp.engines.base import Engine
from ttgp.errors import InputError
from ttgp.kernels import AxisKernel, Kernel, Matern32, SquaredExponential
from ttgp.kernels.base import positive
from ttgp.kernels.description import family
from ttgp.kronecker.streaming import is_chunked
from ttgp.model.posterior import Posterior
from ttgp.model.problem import Problem
from ttgp.model.process import GaussianProcess
from ttgp.model.training.constraints import Constraints
from ttgp.model.training.race import Course, Races
from ttgp.model.training.report import Progress
from ttgp.model.training.run import Run
from ttgp.model.training.scales import measure, survey_if_large, surveyed
from ttgp.model.training.selection import MOST_TERMS, Selection
from ttgp.model.training.stages import finish, train_from
from ttgp.model.training.starts import Family, first_guesses, one_term, with_terms
from ttgp.model.training.subgrid import subgrid

_CYCLE = "*.factor0.period"  # of a seasonal term


def fit(
    y: Any,
    axes: Any = None,
    *,
    terms: int | None = None,
    kernel: Any = None,
    noise_std: float | None = None,
    mean: float | str = "constant",
    fixed: Any = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, Any] | None = None,
    optimizer: str = "auto",
    max_evaluations: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    engine: str | Engine = "auto",
    seed: int = 0,
    tolerance: float | None = None,
    cell_std: Any = None,
    circular: Any = None,
    executor: Any = None,
) -> Posterior:
    """Fit a Gaussian process to data on a grid, choosing whatever is not given.

    Parameters
    ----------
    y : (n_1, ..., n_D)
        An array of any backend, a DataArray, a Dataset of variables on one grid, or a TensorTrain.
        Gaps are marked by NaN or by a mask.
    axes : list or dict of (n_d,) or (n_d, k), optional
        The coordinates. By default those of an xarray object, or 0, 1, 2, ....
    terms : int, optional
        The number of separable terms. By default, as many as pay for their parameters, up to four.
    kernel : str, or a list or dict with one per axis; optional
        ``"matern12"``, ``"matern32"``, ``"matern52"``, ``"squared-exponential"``, ``"rational-quadratic"``, or a
        kernel class that takes a length scale. By default the first four are compared, axis by axis, and a
        seasonal term is tried on dates. An axis of labels always gets a covariance between its outputs.
        A whole kernel, made of `Separable` terms, is trained from its own parameters.
    noise_std : float, optional
        Where the noise level starts.
    mean : float, "constant" or "linear"
        A known mean, or the form of one to estimate.
    fixed : {name: value} or list of names, optional
        Parameters that are not trained, such as ``{"noise_std": 0.1}``. Those without a value keep their start.
    bounds, priors, optimizer, max_evaluations, progress
        As for `GaussianProcess.fit`.
    engine, seed, tolerance, cell_std, circular, executor
        As for `GaussianProcess.evaluate`.

    Returns
    -------
    Posterior
        Its ``gp`` holds the parameters in the data's units, with the largest term first. Its ``report`` says what
        was compared and why training stopped.

    Raises
    ------
    FitInterrupted
        On Ctrl-C. It is a KeyboardInterrupt, whose ``posterior`` is the best model so far.
    """
    terms = None if terms is None else check_count(terms, "terms", 1)
    noise_std = None if noise_std is None else positive(noise_std, "noise_std")
    constraints = Constraints.parse(fixed, bounds, priors)
    options: dict[str, Any] = {"tolerance": tolerance, "cell_std": cell_std, "circular": circular}
    problem = Problem(y, axes, engine=engine, seed=seed, executor=executor, **options)
    run = Run(problem, optimizer, max_evaluations, progress)
    if isinstance(kernel, Kernel):
        if terms not in (None, len(kernel.terms)):
            raise InputError(f"terms is {terms}, but kernel has {len(kernel.terms)}; leave terms out.")
        gp = GaussianProcess(kernel, noise_std or 1.0, mean, output_scales=problem.output_scales)
        return train_from(run, gp if noise_std else _with_guessed_noise(gp, problem), constraints)
    families = None if kernel is None else _families(kernel, problem)
    term = one_term(problem, families or [Matern32] * len(problem.axes), [1.0] * len(problem.axes))
    template = GaussianProcess(term, 1.0, mean, output_scales=problem.output_scales)
    counts = _term_counts(template, terms, constraints)
    problem.engine_for(template)  # a wrong engine is refused before the search
    with run.interruptible():
        course, gp = _search(run, template, constraints, counts, families, noise_std)
        if not constraints.tell_terms_apart:
            gp = with_terms(gp, sorted(gp.kernel.terms, key=lambda term: -term.amplitude))
        return finish(run, course, gp)


def _with_guessed_noise(gp: GaussianProcess, problem: Problem) -> GaussianProcess:
    problem.bind(gp)
    sample = subgrid(problem)
    return replace(gp, noise_std=first_guesses(sample, measure(problem, sample, gp))[0][1])


def _search(
    run: Run,
    template: GaussianProcess,
    constraints: Constraints,
    counts: range,
    families: Sequence[Family] | None,
    noise_std: float | None,
) -> tuple[Course, GaussianProcess]:
    """Return the course to train on, and the model to start from."""
    problem, order = run.problem, len(run.problem.axes)
    survey = survey_if_large(problem) if families is None or set(families) == {SquaredExponential} else None
    sample = subgrid(problem, smooth=survey is not None)
    scales = surveyed(measure(problem, sample, template), survey)
    guesses = first_guesses(sample, scales)
    if survey is not None:
        families = [SquaredExponential] * order
        typical = [length or guess for length, guess in zip(survey.lengthscales, guesses[1][0], strict=True)]
        guesses = [(typical, max(math.sqrt(survey.noise_variance), scales.spread / 30))]
    choices: list[Sequence[Any]] = [families] if families else [[Matern32] * order, [SquaredExponential] * order]
    starts = [
        [
            replace(template, kernel=one_term(problem, choice, lengths, scales.size), noise_std=noise_std or noise)
            for lengths, noise in guesses
        ]
        for choice in choices
    ]
    try_seasons = families is None and not constraints.tell_terms_apart
    if try_seasons:
        constraints = replace(constraints, fixed={**constraints.fixed, _CYCLE: None})
    course = Course(problem, constraints, scales)
    # The sample of chunked data is one block, which misses its broad scales, and its projection is as cheap.
    searched = course if survey and is_chunked(problem.data.values) else course.on(sample)
    return course, course.audible(
        Selection(Races(searched, run), counts, families is None, try_seasons, prefer_noise=True).choose(starts)
    )


def _term_counts(template: GaussianProcess, terms: int | None, constraints: Constraints) -> range:
    """Return the numbers of terms to consider: enough to have every parameter that the user has named."""

    def repeated(count: int) -> GaussianProcess:
        return with_terms(template, template.kernel.terms * count)

    most = terms or MOST_TERMS
    constraints.check(repeated(most))
    return range(terms or next(n for n in range(1, most + 1) if not constraints.unmatched(repeated(n))), most + 1)


def _families(kernel: Any, problem: Problem) -> list[Family]:
    """Return one family per axis."""
    names = [axis.name for axis in problem.axes if axis.kind != "label"]
    if isinstance(kernel, list | tuple) and len(kernel) in (len(names), len(problem.axes)):
        every = names if len(kernel) == len(names) else [axis.name for axis in problem.axes]
        kernel = {name: choice for name, choice in zip(every, kernel, strict=True) if name in names}
    elif not isinstance(kernel, list | tuple | Mapping):
        return [_family(kernel)] * len(problem.axes)
    if not isinstance(kernel, Mapping) or set(kernel) != set(names):
        raise InputError(f"kernel must give one family for each of the axes {', '.join(names)}, but is {kernel!r}.")
    return [_family(kernel.get(axis.name, Matern32)) for axis in problem.axes]


def _family(choice: Any) -> Family:
    cls: Any = choice if isinstance(choice, type) and issubclass(choice, AxisKernel) else family(choice)
    try:
        member = cls(1.0)
    except TypeError:
        member = None
    if member is None or [member.kind(name) for name in member.parameters][:1] != ["length"]:
        raise InputError(f"kernel must be a class that can be made from a length scale alone, but is {cls.__name__}.")
    return cast(Family, cls)
