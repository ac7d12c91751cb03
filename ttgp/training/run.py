"""The state of one fit: its options, its training curve and its best model so far."""

import math
import time
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ttgp.checks import check_count, positive
from ttgp.errors import InputError
from ttgp.inference.plan import Plan, make_plan
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.optimise.constraints import Space
from ttgp.training.optimise.curvature import CURVATURES, Point
from ttgp.training.optimise.priors import penalty
from ttgp.training.optimise.trust_region import Settings
from ttgp.training.report import Candidate, FitReport, Progress, Step


class Run:
    """Checks a fit's options, and keeps what its report will need."""

    def __init__(
        self, problem: Problem, optimizer: Any, max_evaluations: Any, progress: Any, max_seconds: Any = None
    ) -> None:
        self.optimizer = optimizer.lower().replace("-", "") if isinstance(optimizer, str) else ""
        if self.optimizer not in CURVATURES:
            raise InputError(f"optimizer must be one of {', '.join(CURVATURES)}, but is {optimizer!r}.")
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function of one argument, or None, but is {progress!r}.")
        limit = thresholds.MOST_EVALUATIONS if max_evaluations is None else max_evaluations
        self.budget = check_count(limit, "max_evaluations", 1)
        self.problem, self._curvature = problem, CURVATURES[self.optimizer]
        self.final = problem  # The posterior is conditioned on this. In `problem`, outliers are imputed instead.
        self.evaluations = self.search_evaluations = 0
        self.was_hurried = self._has_set_aside = False
        self.candidates: list[Candidate] = []
        self.space: Space | None = None
        self._progress, self._began = progress, time.perf_counter()
        self.deadline = math.inf if max_seconds is None else time.time() + positive(max_seconds, "max_seconds")
        self.search_deadline, self._next_beat = self.deadline, thresholds.FIRST_BEAT
        self._history: list[Step] = []
        self._best: Process | None = None
        self._plans: dict[Hashable, Plan] = {}
        self.is_automatic = False

    def use(self, problem: Problem, final: Problem) -> None:
        """Switch to other values on the same grid, such as transformed ones."""
        if problem is not self.problem or final is not self.final:
            self.problem, self.final, self._plans = problem, final, {}

    def plan(self, gp: Process) -> Plan:
        """Return the plan. It is made anew only if the data or the model's form has changed."""
        if (form := self._form(gp)) not in self._plans:
            self._plans[form] = make_plan(self.problem, gp, self.final, is_automatic=self.is_automatic)
        return self._plans[form]

    def _form(self, gp: Process) -> Hashable:
        """Return what a plan depends on. Its preconditioner holds the noise levels and the output scales too."""
        return len(gp.kernel.terms), self.problem.bind(gp).has_maps, repr((gp.noise_levels, gp.output_scales))

    def record(self, stage: str, gp: Process, nll: float) -> None:
        """Add the best model so far to the training curve, and tell the callback."""
        self._best = gp
        step = Step(self.search_evaluations + self.evaluations, nll, time.perf_counter() - self._began, stage)
        self._history.append(step)
        self._tell(step)

    def hold(self, stage: str, gp: Process) -> None:
        """Note a model whose likelihood is unknown. The callback hears of it, but the training curve gets no point."""
        self._best = gp
        self._tell(Step(self.search_evaluations + self.evaluations, math.nan, time.perf_counter() - self._began, stage))

    def reporter(self, stage: str, scale: float = 1.0) -> Callable[[Process, float, int], None]:
        """Return the observer of the next descent. ``scale`` converts a sample's likelihood to that of all the data."""
        spent = self.evaluations

        def observe(held: Process, nll: float, evaluations: int) -> None:
            self.evaluations = spent + evaluations
            self.record(stage, held, scale * nll)

        return observe

    def settings(self, gain: float | Callable[[Point], float], share: float = 1.0) -> Settings:
        """Return the settings for a descent that may spend a share of the evaluations that are left."""
        return Settings(self._curvature, gain, int(share * (self.budget - self.evaluations)), deadline=self.deadline)

    def beat(self) -> None:
        """Call the progress callback with the best model so far, if it has not been called for a while."""
        if (seconds := time.perf_counter() - self._began) >= self._next_beat:
            last = self._history[-1] if self._history else Step(0, math.nan, 0.0, "search")
            self._tell(Step(self.search_evaluations + self.evaluations, last.nll, seconds, last.stage))

    def _tell(self, step: Step) -> None:
        self._next_beat = step.seconds + thresholds.BEAT
        if self._progress is not None:
            self._progress(Progress(**vars(step), parameters=self._best.parameters if self._best else {}))

    def set_aside(self, seconds: float) -> None:
        """End training so much sooner, or halfway, to leave time for the last solve. The search ends before that."""
        if not self._has_set_aside:
            self.deadline -= min(seconds, max(0.0, self.deadline - time.time()) / 2)
        self._has_set_aside = True
        self.search_deadline = time.time() + thresholds.SEARCH_SHARE * (self.deadline - time.time())

    def report(self, gp: Process, reason: str, *, converged: bool, interrupted: bool = False) -> FitReport:
        """Return the report on a fit that ends with this process."""
        values = gp.parameters
        # After an interruption, the space may belong to a model of another form.
        space = self.space if self.space and set(self.space.names) <= set(values) else None
        priors = space.priors if space else {}
        return FitReport(
            reason=reason,
            converged=converged,
            optimizer=self.optimizer,
            evaluations=self.evaluations,
            seconds=time.perf_counter() - self._began,
            search_evaluations=self.search_evaluations,
            interrupted=interrupted,
            at_bounds=space.at_bounds(gp) if space else {},
            fixed=tuple(name for name in values if name not in space.names) if space else (),
            prior_information={name: penalty(name, prior, np.log(values[name]))[2] for name, prior in priors.items()},
            history=tuple(self._history),
            candidates=tuple(self.candidates),
            plan=plan.lines() if (plan := self._plans.get(self._form(gp))) else (),
        )

    def interrupted(self) -> tuple[Process, FitReport] | None:
        """Return the best model so far and the report on stopping there, if there is one yet."""
        if self._best is None:
            return None
        return self._best, self.report(self._best, "interrupted", converged=False, interrupted=True)
