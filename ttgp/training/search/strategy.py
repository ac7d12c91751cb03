"""Which search suits the data: on a subgrid, on regressions, on completed fields, or that of a record."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ttgp.inference.problem import Problem
from ttgp.kernels import Matern32, SquaredExponential
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.imputation import Imputer
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.run import Run
from ttgp.training.scales import measure, spectrum_if_large, with_spectrum
from ttgp.training.search.cycles import find_cycles
from ttgp.training.search.first_term import Family, first_guesses, one_term
from ttgp.training.search.maps import along_major_axes, on_maps
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.records import is_record, search_record
from ttgp.training.search.selection import Selection
from ttgp.training.search.starts import paired, patterned
from ttgp.training.search.subgrid import subgrid
from ttgp.training.stages import (
    is_for_bases,
    leave_time_to_solve,
    screens,
)


def names_parameters(families: Sequence[Family] | None, constraints: Constraints) -> bool:
    """Say whether the user has named a family, or a parameter of the kernel."""
    return families is not None or any(key != "noise_std" for table in vars(constraints).values() for key in table)


def search(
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
    is_named = names_parameters(families, constraints)
    if spectrum is not None:
        families = [SquaredExponential] * order
        typical = [length or guess for length, guess in zip(spectrum.lengthscales, guesses[1][0], strict=True)]
        guesses = [(typical, max(math.sqrt(spectrum.noise_variance), scales.spread / 30))]
    # Noise-free data does not get from a Matérn to the squared exponential, whose length scales are far shorter.
    choices: list[Sequence[Any]] = [families] if families else [[Matern32] * order, [SquaredExponential] * order]
    groups = [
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
    starts = groups[0]
    cycles = find_cycles(problem, scales) if families is None and not constraints.tell_terms_apart else []
    if cycles:
        shapes = {"*.factor0.lengthscale": (None, thresholds.SMOOTHEST_CYCLE), **constraints.bounds}
        constraints = replace(constraints, fixed={**constraints.fixed, "*.factor0.period": None}, bounds=shapes)
    objective = Objective(problem, constraints, scales, problem.data.count)
    leave_time_to_solve(run, starts[0])
    select = partial(Selection, terms=counts, choose_families=families is None, cycles=cycles, prefer_noise=True)
    if len(counts) > 1 and not is_named and is_record(problem, starts[0]):
        return objective, search_record(run, objective, starts[0], cycles, select)
    if not problem.data.is_regular or problem.has_long_axis:
        return objective, _search_with_gaps(run, objective, sample, starts, select, maps=families is None)
    # The sample of chunked data is one block, which misses its broad scales, and its projection is as cheap.
    searched = objective if spectrum and problem.data.field.is_lazy else objective.on(sample)
    selection = select(MultiStart(searched, run))
    gp = selection.conclude(selection.choose(groups))
    if (
        families is None
        and len(counts) > 1
        and _is_a_small_map(problem)
        and (rivals := on_maps(paired(starts), objective))
    ):
        selection = select(MultiStart(objective.on_regressions(gp, thresholds.SEARCH_CELLS), run))
        if winner := selection.challenge(gp, rivals):
            gp = along_major_axes(selection.conclude(winner))
    return objective, objective.resolvable(gp)


def _is_a_small_map(problem: Problem) -> bool:
    """Say whether a complete grid is one map of few cells, with an engine that takes a kernel over it."""
    order = sum(problem.data.shape[d] > 1 for d in problem.geography.ordered_axes)
    is_small = problem.data.field.is_in_memory and problem.data.count <= thresholds.SMALL_GRID
    return is_small and order == 2 and problem.engine in ("auto", "cholesky", "kronecker")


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
    pair = paired(guesses)
    selection = select(MultiStart(objective.on_regressions(pair, thresholds.SEARCH_CELLS), run))
    pilot = selection.multistart.best(guesses if selection.terms[-1] == 1 else [pair, *patterned(pair, objective)])
    selection.multistart.hold(pilot)
    if selection.multistart.is_late:
        return selection.conclude(selection.extend([pilot.gp]))
    suits_bases = is_for_bases(objective.problem, pilot.gp)
    is_screened = not suits_bases or screens(objective.problem, pilot.gp)
    starts = [pilot.gp, *(on_maps(pilot.gp, objective) if maps and is_screened else ())]
    if len(starts) > 1 or not suits_bases:
        selection.multistart = MultiStart(objective.on_regressions(pilot.gp, thresholds.SEARCH_CELLS), run)
        best = selection.best_of(starts)
        if not suits_bases or objective.problem.bind(best.gp).has_maps:
            return along_major_axes(selection.conclude(selection.extend([best.gp])))
    imputer = Imputer(sample, pilot.gp)

    def completion(gp: Process) -> MultiStart:
        return MultiStart(objective.on(imputer.completed(gp)), run)

    selection = select(completion(pilot.gp), completion=completion)
    return objective.resolvable(selection.conclude(selection.extend([pilot.gp])))
