"""The steps of `ttgp.fit`: choose a kernel, train its hyperparameters, and condition on the data."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from ttgp.errors import InputError, Message, Option
from ttgp.heartbeat import is_late
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.kernels import AxisKernel, Kernel, Matern32
from ttgp.kernels.description import family
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.conclusion import Fitted, conditioned
from ttgp.training.judge import best_at_filling, is_worth_judging
from ttgp.training.learning.advice import advice
from ttgp.training.learning.factors import learn_factors
from ttgp.training.learning.measurement import Measurement, Wishes
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.optimise.trust_region import Stop
from ttgp.training.run import Run
from ttgp.training.scales import measure
from ttgp.training.search.coordinates import coordinate_notes
from ttgp.training.search.first_term import Family, first_guesses, guessed, one_term
from ttgp.training.search.given import starting_point
from ttgp.training.search.loop import choose_model
from ttgp.training.search.maps import along_major_axes
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.proposals import linear_interpolant
from ttgp.training.search.setting import Search, names_parameters
from ttgp.training.search.starts import paired, with_terms
from ttgp.training.stages import Trained, train
from ttgp.training.subgrid import subgrid


class AutomaticFit:
    """The steps of `ttgp.fit`, which describes the arguments. ``blank`` gives the process's class and its mean.

    The constructor checks the arguments. It then uses a roughly fitted pilot model to choose the transform and to find
    the first noise levels, outliers and censored values, where the fit has any.
    """

    def __init__(
        self,
        run: Run,
        blank: Process,
        constraints: Constraints,
        wishes: Wishes,
        terms: int | None,
        kernel: Any,
        noise_std: float | None,
    ) -> None:
        self._run, self._constraints, self._wishes = run, constraints, wishes
        self._terms, self._noise_std = terms, noise_std
        problem, is_given = run.problem, isinstance(kernel, Kernel)
        if is_given and terms not in (None, len(kernel.terms)):
            raise InputError(Option("terms"), f" is {terms}, but kernel has {len(kernel.terms)}; leave terms out.")
        self._families = families = None if kernel is None or is_given else _families(kernel, problem)
        order, is_named = len(problem.axes), names_parameters(families, constraints)
        if not is_given:
            kernel = one_term(problem, families or [Matern32] * order, [1.0] * order, is_named=is_named)
        template = replace(blank, kernel=kernel, noise_std=noise_std or 1.0, output_scales=problem.output_scales)
        self._counts = range(0) if is_given else _term_counts(template, terms, constraints)
        # A wrong engine, mean or option is refused before any work.
        problem.engine_for(template), problem.trend(template)
        self._measurement = measurement = Measurement(problem, wishes)
        measurement.check(template)
        self._pilot = pilot = measurement.settle(partial(_pilot, run, template), run.deadline)
        run.use(measurement.problem, measurement.final)
        self._template = replace(
            template, output_scales=run.problem.output_scales, noise_levels=pilot.noise_levels if pilot else None
        )

    def given_start(self) -> tuple[Objective, Process, Process]:
        """Return what `train` needs for a given kernel, after updating any noise levels and outliers under it."""
        run, gp = self._run, self._template
        gp = gp if self._noise_std else _with_guessed_noise(gp, run.problem)
        if self._pilot is not None:
            gp = self._remeasured(train(run, *starting_point(run, gp, self._constraints))[0])
        return starting_point(run, gp, self._constraints)

    def search_and_train(self) -> Trained:
        """Choose a model, and train it: together with learned factors where those help, and otherwise on its own."""
        search = Search(self._run, self._template, self._constraints, self._counts, self._families, self._noise_std)
        self._run.is_automatic = search.objective.is_automatic
        run, gp, learned = self._run, self._remeasured(choose_model(search)), None
        objective = replace(search.objective, problem=run.problem)
        if not names_parameters(None, self._constraints):
            is_free, may_grow = self._families is None, self._terms is None
            learned, stop = learn_factors(run, objective, gp, ordered=is_free, may_grow=may_grow)
        gp = learned or gp
        if not self._constraints.tell_terms_apart:
            gp = with_terms(gp, sorted(gp.kernel.terms, key=lambda term: -term.amplitude))
        if learned is None:
            return self._judged(search, objective, *train(run, objective, gp))
        run.space = objective.space(gp)
        return gp, stop

    def _judged(self, search: Search, objective: Objective, gp: Process, stop: Stop) -> Trained:
        """Return a rival in place of the trained model if it is clearly better in cross-validation (see `judge`).

        This applies only where the user has left the whole model open.
        """
        run, problem = self._run, objective.problem
        is_open = not search.is_named and self._terms is None and not self._constraints.touch(["noise_std"])
        is_open &= problem.data.limits is None  # Copies of the gaps would hide pseudo-observations too.
        if not (is_open and search.rivals and is_worth_judging(problem)) or time.time() >= run.deadline:
            return gp, stop
        rivals = [gp, *search.rivals, linear_interpolant(search)]
        rivals = [replace(each, output_scales=gp.output_scales, noise_levels=gp.noise_levels) for each in rivals]
        if not (best := best_at_filling([(problem, each) for each in rivals], 0)):
            return gp, stop
        better = along_major_axes(objective.on_vecchia_sample(gp, thresholds.SEARCH_CELLS).rescaled(rivals[best]))
        run.space, run.candidates = objective.space(better), [replace(each, chosen=False) for each in run.candidates]
        run.hold("screen", better)
        return better, Stop.JUDGED

    def conclude(self, gp: Process, stop: Stop) -> Fitted:
        """Solve for the posterior, and add any advice to the report."""
        self._run.use(self._run.problem, self._measurement.concluded(gp))
        source, report = conditioned(self._run, gp, stop)
        notes = (*coordinate_notes(source.problem, source.gp), self._advice(source))
        return source, replace(report, notes=tuple(filter(None, notes)))

    def _advice(self, source: Conditioned) -> str | None:
        if note := source.problem.data.angle_note:
            return note
        if is_late() and source.weights.residual is not None:
            return Message(Option("max_seconds"), " ended the solve early; std includes what it left.")
        if time.time() >= self._run.deadline:
            return None
        return advice(source, tried_transforms=self._wishes.transforms is not None)

    def _remeasured(self, gp: Process) -> Process:
        """Update the noise levels, outliers and censored values under a process, if there is time."""
        run, measurement = self._run, self._measurement
        gp = measurement.update(gp) if time.time() < run.deadline else gp
        run.use(measurement.problem, measurement.final)
        return replace(gp, output_scales=run.problem.output_scales)


def _pilot(run: Run, template: Process, problem: Problem, earlier: Process | None) -> Process:
    """Roughly fit a short-range and a long-range term, whatever the user's kernel, or continue an earlier pilot."""
    sample, families = subgrid(problem), [Matern32] * len(problem.axes)
    gp = replace(earlier or template, output_scales=problem.output_scales, mean=template.mean)
    scales = measure(problem, sample, gp)
    if earlier is None:
        gp = paired(guessed(problem, gp, families, first_guesses(sample, scales), scales.size, is_named=False))
    objective = Objective(problem, Constraints({}, {}, {}), scales, problem.data.count)
    objective = objective.on_vecchia_sample(gp, thresholds.RECORD_CELLS)
    if earlier is not None:  # A new transform, or the removal of outliers, has changed the data's size.
        gp = objective.rescaled(gp)
    return MultiStart(objective, run).descend([gp], thresholds.PILOT_STEPS[earlier is not None])[0].gp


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
        instance = cls(1.0)
    except TypeError:
        instance = None
    if instance is None or [instance.kind(name) for name in instance.parameters][:1] != ["length"]:
        raise InputError(f"kernel must be a class that can be made from a length scale alone, but is {cls.__name__}.")
    return cast(Family, cls)
