"""A model, its start and its training, all from the data."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from ttgp.errors import InputError
from ttgp.inference.problem import Problem
from ttgp.kernels import AxisKernel, Kernel, Matern32
from ttgp.kernels.description import family
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.learning.advice import advice
from ttgp.training.learning.factors import learn_factors
from ttgp.training.learning.measurement import Measurement, Wishes
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.run import Run
from ttgp.training.scales import measure
from ttgp.training.search.first_term import Family, first_guesses, one_term
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.starts import with_terms
from ttgp.training.search.strategy import names_parameters, search
from ttgp.training.search.subgrid import subgrid
from ttgp.training.stages import Fitted, conditioned, starting_point, train


def fit_automatically(
    run: Run,
    blank: Process,
    constraints: Constraints,
    wishes: Wishes,
    terms: int | None,
    kernel: Any,
    noise_std: float | None,
) -> Fitted:
    """Choose and train a process. ``blank`` gives its class and its mean; `ttgp.fit` describes the rest."""
    problem, is_given = run.problem, isinstance(kernel, Kernel)
    if is_given and terms not in (None, len(kernel.terms)):
        raise InputError(f"terms is {terms}, but kernel has {len(kernel.terms)}; leave terms out.")
    families = None if kernel is None or is_given else _families(kernel, problem)
    order, is_named = len(problem.axes), names_parameters(families, constraints)
    first = kernel if is_given else one_term(problem, families or [Matern32] * order, [1.0] * order, is_named=is_named)
    template = replace(blank, kernel=first, noise_std=noise_std or 1.0, output_scales=problem.output_scales)
    counts = range(0) if is_given else _term_counts(template, terms, constraints)
    # A wrong engine, mean or option is refused before any work.
    problem.engine_for(template), problem.trend(template)
    measurement = Measurement(problem, wishes)
    measurement.check(template)
    pilot = measurement.settle(partial(_pilot, run, template), run.deadline)
    run.use(problem := measurement.problem, measurement.final)
    template = replace(
        template, output_scales=problem.output_scales, noise_levels=pilot.noise_levels if pilot else None
    )

    def remeasured(gp: Process) -> Process:
        gp = measurement.update(gp) if time.time() < run.deadline else gp
        run.use(measurement.problem, measurement.final)
        return replace(gp, output_scales=run.problem.output_scales)

    if is_given:
        gp = template if noise_std else _with_guessed_noise(template, problem)
        gp, stop = train(run, *starting_point(run, gp, constraints))
        gp, stop = (gp, stop) if pilot is None else train(run, *starting_point(run, remeasured(gp), constraints))
    else:
        objective, gp = search(run, template, constraints, counts, families, noise_std)
        gp, learned = remeasured(gp), None
        objective = replace(objective, problem=run.problem)
        if not names_parameters(None, constraints):
            learned, stop = learn_factors(run, objective, gp, ordered=families is None, may_grow=terms is None)
        gp = learned or gp
        if not constraints.tell_terms_apart:
            gp = with_terms(gp, sorted(gp.kernel.terms, key=lambda term: -term.amplitude))
        if learned is None:  # factors would add little
            gp, stop = train(run, objective, gp)
        else:
            run.space = objective.space(gp)
    source, report = conditioned(run, gp, stop)
    if time.time() >= run.deadline:
        return source, report
    return source, replace(
        report, notes=tuple(filter(None, [advice(source, tried_transforms=wishes.transforms is not None)]))
    )


def _pilot(run: Run, template: Process, problem: Problem, earlier: Process | None) -> Process:
    """Fit a fine and a broad term roughly, whatever the user's kernel; or go on from an earlier such fit."""
    sample, order, free = subgrid(problem), len(problem.axes), Constraints({}, {}, {})
    gp = replace(earlier or template, output_scales=problem.output_scales, mean=template.mean)
    scales = measure(problem, sample, gp)
    if earlier is None:
        guesses = first_guesses(sample, scales)
        terms = [
            one_term(problem, [Matern32] * order, lengths, scales.size * share, is_named=False)
            for (lengths, _), share in zip(guesses, (thresholds.FINE_AMPLITUDE, 1), strict=True)
        ]
        gp = replace(with_terms(gp, terms), noise_std=guesses[0][1])
    objective = Objective(problem, free, scales, problem.data.count).on_regressions(gp, thresholds.PILOT_CELLS)
    if earlier is not None:  # on another scale, or without its spikes
        size = (
            math.sqrt(
                objective.problem.solver(gp).evaluate(problem.covariance(gp, gradient=False), None, "screen").quadratic
                / objective.count
            )
            or 1.0
        )
        gp = gp.with_parameters(
            {p.name: size * p.value for p in problem.bind(gp).parameters if p.kind in ("amplitude", "noise")}
        )
    outcome = MultiStart(objective, run).all([gp], thresholds.PILOT_STEPS[earlier is not None])[0]
    return gp if outcome is None else outcome.gp


def _with_guessed_noise(gp: Process, problem: Problem) -> Process:
    problem.bind(gp)
    sample = subgrid(problem)
    return replace(gp, noise_std=first_guesses(sample, measure(problem, sample, gp))[0][1])


def _term_counts(template: Process, terms: int | None, constraints: Constraints) -> range:
    """Return the numbers of terms to consider: enough to have every parameter that the user has named."""

    def repeated(count: int) -> Process:
        return with_terms(template, template.kernel.terms * count)

    most = terms or thresholds.MOST_TERMS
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
