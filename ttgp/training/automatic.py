"""A model, its start and its training, all from the data."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from ttgp.errors import InputError
from ttgp.inference.problem import Problem
from ttgp.kernels import AxisKernel, Kernel, Matern32, SquaredExponential, Stations
from ttgp.kernels.description import family
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.names import direction_of
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.imputation import Imputer
from ttgp.training.learning.advice import advice
from ttgp.training.learning.factors import learn_factors
from ttgp.training.learning.measurement import Measurement, Wishes
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.optimise.trust_region import Stop
from ttgp.training.run import Run
from ttgp.training.scales import measure, spectrum_if_large, with_spectrum
from ttgp.training.search.cycles import find_cycles
from ttgp.training.search.maps import along_major_axes, on_maps
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.selection import Selection
from ttgp.training.search.starts import (
    Family,
    first_guesses,
    one_term,
    patterned,
    record,
    with_flicker,
    with_members,
    with_terms,
)
from ttgp.training.search.subgrid import subgrid
from ttgp.training.stages import (
    Fitted,
    Trained,
    conditioned,
    finish,
    is_for_bases,
    leave_time_to_solve,
    screens,
    train_from,
)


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
    order, is_named = len(problem.axes), _is_named(families, constraints)
    first = kernel if is_given else one_term(problem, families or [Matern32] * order, [1.0] * order, is_named=is_named)
    template = replace(blank, kernel=first, noise_std=noise_std or 1.0, output_scales=problem.output_scales)
    counts = range(0) if is_given else _term_counts(template, terms, constraints)
    # A wrong engine, mean or option is refused before any work.
    problem.engine_for(template), problem.trend(template)
    measurement = Measurement(problem, wishes)
    measurement.check(template)
    pilot = measurement.settle(partial(_pilot, run, template))
    run.use(problem := measurement.problem, measurement.final)
    template = replace(
        template, output_scales=problem.output_scales, noise_levels=pilot.noise_levels if pilot else None
    )

    def remeasured(gp: Process) -> Process:
        gp = measurement.update(gp)
        run.use(measurement.problem, measurement.final)
        return replace(gp, output_scales=run.problem.output_scales)

    if is_given:
        gp, stop = train_from(run, template if noise_std else _with_guessed_noise(template, problem), constraints)
        gp, stop = (gp, stop) if pilot is None else train_from(run, remeasured(gp), constraints)
    else:
        objective, gp = _search(run, template, constraints, counts, families, noise_std)
        gp = remeasured(gp)
        gp, stop = _trained(
            run,
            replace(objective, problem=run.problem),
            gp,
            constraints,
            ordered=families is None,
            may_grow=terms is None,
        )
    source, report = conditioned(run, gp, stop)
    return source, replace(
        report, notes=tuple(filter(None, [advice(source, tried_transforms=wishes.transforms is not None)]))
    )


def _trained(
    run: Run, objective: Objective, gp: Process, constraints: Constraints, *, ordered: bool, may_grow: bool
) -> Trained:
    """Learn the chosen model's factors, or where that would add little train its parameters alone."""
    learned = (
        None if _is_named(None, constraints) else learn_factors(run, objective, gp, ordered=ordered, may_grow=may_grow)
    )
    gp = learned or gp
    if not constraints.tell_terms_apart:
        gp = with_terms(gp, sorted(gp.kernel.terms, key=lambda term: -term.amplitude))
    if learned is None:
        return finish(run, objective, gp)
    run.space = objective.space(gp)
    return gp, Stop.LEARNED


def _pilot(run: Run, template: Process, problem: Problem, earlier: Process | None) -> Process:
    """Fit a fine and a broad term roughly, whatever the user's kernel; or go on from an earlier such fit."""
    sample, order, free = subgrid(problem), len(problem.axes), Constraints({}, {}, {})
    gp = replace(earlier or template, output_scales=problem.output_scales, mean=template.mean)
    scales = measure(problem, sample, gp)
    if earlier is None:
        guesses = first_guesses(sample, scales)
        terms = [
            one_term(problem, [Matern32] * order, lengths, scales.size * share, is_named=False)
            for (lengths, _), share in zip(guesses, (1 / 3, 1), strict=True)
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


def _is_named(families: Sequence[Family] | None, constraints: Constraints) -> bool:
    return families is not None or any(key != "noise_std" for table in vars(constraints).values() for key in table)


def _with_guessed_noise(gp: Process, problem: Problem) -> Process:
    problem.bind(gp)
    sample = subgrid(problem)
    return replace(gp, noise_std=first_guesses(sample, measure(problem, sample, gp))[0][1])


def _search(
    run: Run,
    template: Process,
    constraints: Constraints,
    counts: range,
    families: Sequence[Family] | None,
    noise_std: float | None,
) -> tuple[Objective, Process]:
    """Return the objective to train on, and the model to start from."""
    problem, order = run.problem, len(run.problem.axes)
    spectrum = spectrum_if_large(problem) if families is None or set(families) == {SquaredExponential} else None
    sample = subgrid(problem, smooth=spectrum is not None)
    scales = with_spectrum(measure(problem, sample, template), spectrum)
    guesses = first_guesses(sample, scales)
    is_named = _is_named(families, constraints)
    if spectrum is not None:
        families = [SquaredExponential] * order
        typical = [length or guess for length, guess in zip(spectrum.lengthscales, guesses[1][0], strict=True)]
        guesses = [(typical, max(math.sqrt(spectrum.noise_variance), scales.spread / 30))]
    choices: list[Sequence[Any]] = [families] if families else [[Matern32] * order, [SquaredExponential] * order]
    starts = [
        [
            replace(
                template,
                kernel=one_term(problem, choice, lengths, scales.size, is_named=is_named),
                noise_std=noise_std or noise,
            )
            for lengths, noise in guesses
        ]
        for choice in choices
    ]
    cycles = find_cycles(problem, scales) if families is None and not constraints.tell_terms_apart else []
    if cycles:
        shapes = {"*.factor0.lengthscale": (None, thresholds.SMOOTHEST_CYCLE), **constraints.bounds}
        constraints = replace(constraints, fixed={**constraints.fixed, "*.factor0.period": None}, bounds=shapes)
    objective = Objective(problem, constraints, scales, problem.data.count)
    leave_time_to_solve(run, starts[0][0])
    select = partial(Selection, terms=counts, choose_families=families is None, cycles=cycles, prefer_noise=True)
    if len(counts) > 1 and not is_named and _is_record(problem, starts[0][0]):
        return objective, _search_record(run, objective, record(starts[0][0], objective, cycles), select)
    if not problem.data.is_regular or problem.has_long_axis:
        return objective, _search_with_gaps(run, objective, sample, starts[0], select, maps=families is None)
    # The sample of chunked data is one block, which misses its broad scales, and its projection is as cheap.
    searched = objective if spectrum and is_chunked(problem.data.values) else objective.on(sample)
    return objective, objective.resolvable(select(MultiStart(searched, run)).choose(starts))


def _is_record(problem: Problem, gp: Process) -> bool:
    """Say whether the data is a long series or those of stations, with no map among its other axes."""
    has_stations = any(isinstance(member, Stations) for member in gp.kernel.terms[0].kernels)
    on_map = sum(direction_of(axis.name, axis.attrs) in ("X", "Y") for axis in problem.axes) > 1
    is_series = problem.has_long_axis and sum(map(problem.geography.is_ordered, range(len(problem.axes)))) == 1
    return problem.data.is_in_memory and (has_stations or is_series) and not on_map


def _search_record(run: Run, objective: Objective, start: Process, select: Callable[..., Selection]) -> Process:
    """Trim a model that has every term that a record may need, which is far quicker than growing one."""
    pilot = MultiStart(objective.on_regressions(start, thresholds.PILOT_CELLS), run)
    pilot.hold(outcome := pilot.best([start]))
    if sum(map(objective.problem.geography.is_ordered, range(len(objective.problem.axes)))) > 1:
        # Its factors will be learned, and only then is it clear what each term is worth.
        return with_flicker(outcome.gp, objective)
    return select(MultiStart(objective.on_regressions(outcome.gp, thresholds.PILOT_CELLS), run)).trim(outcome.gp)


def _search_with_gaps(
    run: Run,
    objective: Objective,
    sample: Problem,
    guesses: Sequence[Process],
    select: Callable[..., Selection],
    *,
    maps: bool,
) -> Process:
    """Choose a model on the cells' regressions, or on completed fields where the bases suit the data better.

    A pilot settles which. It has a fine and a broad term if it may: one alone misjudges both form and neighbours.
    """
    fine, broad = (gp.kernel.terms[0] for gp in guesses)
    pair = with_terms(guesses[0], [with_members(fine, fine.kernels, fine.amplitude / 3), broad])
    selection = select(MultiStart(objective.on_regressions(pair, thresholds.SEARCH_CELLS), run))
    pilot = selection.multistart.best(guesses if selection.terms[-1] == 1 else [pair, *patterned(pair, objective)])
    selection.multistart.hold(pilot)
    if selection.multistart.is_late:
        return selection.extend([pilot.gp])
    suits_bases = is_for_bases(objective.problem, pilot.gp)
    is_screened = not suits_bases or screens(objective.problem, pilot.gp)
    starts = [pilot.gp, *(on_maps(pilot.gp, objective) if maps and is_screened else ())]
    if len(starts) > 1 or not suits_bases:
        selection.multistart = MultiStart(objective.on_regressions(pilot.gp, thresholds.SEARCH_CELLS), run)
        best = selection.best_of(starts)
        if not suits_bases or objective.problem.bind(best.gp).has_maps:
            return along_major_axes(selection.extend([best.gp]))
    imputer = Imputer(sample, pilot.gp)

    def completion(gp: Process) -> MultiStart:
        return MultiStart(objective.on(imputer.completed(gp)), run)

    return objective.resolvable(select(completion(pilot.gp), completion=completion).extend([pilot.gp]))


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
