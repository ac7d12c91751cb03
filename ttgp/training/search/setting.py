"""What the search starts from: the data's scales, a sample, one-term guesses and the cycles to try."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ttgp.kernels import Matern32, SquaredExponential
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.run import Run
from ttgp.training.scales import measure, spectrum_if_large, with_spectrum
from ttgp.training.search.cycles import find_cycles
from ttgp.training.search.first_term import Family, first_guesses, guessed
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.selection import Selection
from ttgp.training.stages import (
    leave_time_to_solve,
)
from ttgp.training.subgrid import subgrid


def names_parameters(families: Sequence[Family] | None, constraints: Constraints) -> bool:
    """Say whether the user has named a family, or a parameter of the kernel."""
    return families is not None or any(key != "noise_std" for table in vars(constraints).values() for key in table)


class Search:
    """The setting of a search for a model with a number of ``terms``, and with given ``families`` or any.

    Attributes
    ----------
    objective : Objective
        On all the data; the winner is trained on it.
    sample : Problem
        A subgrid.
    guesses : [family][guess] of Process
        One-term models, short-range and then long-range. The roughest family comes first.
    is_smooth : bool
        Whether the data is large, and its spectrum has shown it to be compressible.
    rivals : list of Process
        Simpler models met during the search, which cross-validation may prefer to the winner (see `judge`).
    """

    def __init__(
        self,
        run: Run,
        template: Process,
        constraints: Constraints,
        terms: range,
        families: Sequence[Family] | None,
        noise_std: float | None,
    ) -> None:
        problem, order = run.problem, len(run.problem.axes)
        self.run, self.problem, self.terms = run, problem, terms
        spectrum = spectrum_if_large(problem) if families is None or set(families) == {SquaredExponential} else None
        self.is_named, self.is_smooth = names_parameters(families, constraints), spectrum is not None
        self.sample = subgrid(problem, smooth=self.is_smooth)
        scales = with_spectrum(measure(problem, self.sample, template), spectrum)
        guesses = first_guesses(self.sample, scales)
        if spectrum is not None:
            families = [SquaredExponential] * order
            typical = [length or guess for length, guess in zip(spectrum.lengthscales, guesses[1][0], strict=True)]
            guesses = [(typical, max(math.sqrt(spectrum.noise_variance), thresholds.SMOOTH_NOISE * scales.std))]
        self.chooses_families = families is None
        choices: list[Sequence[Any]] = [families] if families else [[Matern32] * order, [SquaredExponential] * order]
        guesses = [(lengths, noise_std or noise) for lengths, noise in guesses]
        self.guesses = [
            guessed(problem, template, each, guesses, scales.size, is_named=self.is_named) for each in choices
        ]
        self.cycles = find_cycles(problem, scales) if families is None and not constraints.tell_terms_apart else []
        if self.cycles:
            shapes = {"*.factor0.lengthscale": (None, thresholds.SMOOTHEST_CYCLE), **constraints.bounds}
            constraints = replace(constraints, fixed={**constraints.fixed, "*.factor0.period": None}, bounds=shapes)
        self.objective = Objective(problem, constraints, scales, problem.data.count, is_automatic=not self.is_named)
        self.rivals: list[Process] = []
        leave_time_to_solve(run, self.guesses[0][0])

    def compare(self, gp: Process, terms: range, cells: int = thresholds.SEARCH_CELLS) -> Selection:
        """Return a new comparison of models like ``gp``, on the sample that suits the data."""
        # The subgrid of chunked data is one block, which misses long scales. Its projection is just as cheap.
        is_streamed = self.is_smooth and self.problem.data.field.is_lazy
        return self.on(self.objective if is_streamed else self.objective.sampled(gp, self.sample, cells), terms)

    def on(self, objective: Objective, terms: range | None = None) -> Selection:
        """Return a fresh comparison of models by an objective."""
        return Selection(MultiStart(objective, self.run), terms or self.terms, self.chooses_families, self.cycles)
