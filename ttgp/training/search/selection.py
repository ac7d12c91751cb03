"""The choice of terms and kernel families, by the Bayesian information criterion."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from ttgp.kernels import AxisKernel, Matern12, Matern32, Matern52, Periodic, SquaredExponential
from ttgp.model.process import Process
from ttgp.training.imputation import is_irregular
from ttgp.training.optimise.descent import Outcome
from ttgp.training.report import Candidate
from ttgp.training.search.multistart import HEAT, Races
from ttgp.training.search.starts import seasonal, silenced, splits, with_members, with_terms

MOST_TERMS = 4
_CHANCE = 2.5  # nats; a needless parameter seldom gains more

LADDER: dict[type[AxisKernel], float] = {Matern12: 2.5, Matern32: 1.0, Matern52: 0.7, SquaredExponential: 0.5}
"""The families from rough to smooth, each with the length scale at which it resembles the others."""


@dataclass
class Selection:
    """Grows a model term by term, and after each new term tries smoother and rougher families.

    ``terms`` is the range allowed. Families, a seasonal term, and noise in place of a term are tried only on request.
    """

    races: Races
    terms: range
    choose_families: bool
    try_seasons: bool
    prefer_noise: bool = False
    _compared: dict[str, Outcome] = field(default_factory=dict)

    def choose(self, starts: Sequence[Sequence[Process]]) -> Process:
        """Return the best model found, given groups of one-term starts; other families are tried from the first."""
        firsts = [self.races.best(group) for group in starts]
        held, may_grow = self._begin(firsts) if self.choose_families else (self._hold(firsts), True)
        while may_grow and (count := len(held.gp.kernel.terms)) < self.terms[-1]:
            held = self._grow(held, held)
            may_grow = len(held.gp.kernel.terms) > count
            if may_grow and self.choose_families and count + 1 < MOST_TERMS:
                held = self._climb(held, [self._axes])
        if self.choose_families and len(held.gp.kernel.terms) > 1:
            held = self._climb(held, [[d] for d in self._axes])
        held = self._prune(held)
        held = self._silence(held) if self.prefer_noise else held
        if self._has_choice:
            self.races.run.candidates = self._candidates(held)
        return held.gp

    @property
    def _has_choice(self) -> bool:
        return self.choose_families or len(self.terms) > 1

    @property
    def _axes(self) -> range:
        return range(len(self.races.course.problem.axes))

    def _begin(self, firsts: Sequence[Outcome]) -> tuple[Outcome, bool]:
        """Choose between one term and two, with their families. Also say whether another term is worth a try.

        The choices are tangled: one rough term can pass for two smooth ones, and several smooth ones for
        a term that is rough on one axis alone.
        """
        neighbours = [_shifted(firsts[0].gp, [(self._axes, step)]) for step in (1, -1)]
        uniform = self._hold(firsts)
        uniform = self._hold([uniform, *self.races.all(neighbours, rival=uniform.value)])
        mixed = uniform if len(self._axes) == 1 else self._climb(uniform, [[d] for d in self._axes])
        if self.terms[-1] == 1:
            return mixed, False
        pair = self._grow(uniform, uniform)
        if pair is uniform and _is_roughest(uniform.gp):
            pair = self._grow(firsts[0], uniform)
        if pair is not uniform:
            pair = self._climb(pair, [self._axes])
            if mixed is not uniform:
                pair = self._hold([pair, *self.races.all([_like(pair.gp, mixed.gp)], rival=pair.value)])
        held = self._hold([pair] if self.terms[0] > 1 else [mixed, pair])
        return held, held is not uniform

    def _grow(self, base: Outcome, held: Outcome) -> Outcome:
        """Return the best model with a term more than ``base``, or ``held`` if an optional term does not pay."""
        count, course = len(base.gp.kernel.terms), self.races.course
        groups = [splits(base.gp, course), seasonal(base.gp, course) if self.try_seasons else []]
        heats = self.races.near(base.gp)
        grown = [self.races.best_near(group, heats) for group in groups if group]
        if not self._has_choice:
            # The training curve shows the observed cells' values, which a stand-in's are not.
            exact = grown[0] if heats is self.races else self.races.all([grown[0].gp], 1, grown[0].value)[0]
            if exact is not None:
                self.races.hold(exact)
            return grown[0]
        is_optional = count >= self.terms[0]
        rival = held.value - self._penalty(held.free // count) / 2 if is_optional else math.inf
        checked = grown if heats is self.races else self.races.all([outcome.gp for outcome in grown], rival=rival)
        return self._hold([held, *checked] if is_optional else checked)

    def _penalty(self, free: int) -> float:
        """Return the criterion's penalty. A gain on a sample stands for a larger one, but must still beat chance."""
        cells = self.races.run.problem.data.count
        each = math.log(max(cells, 3)) / 2
        return free * max(each * self.races.course.problem.data.count / cells, min(each, _CHANCE))

    def _score(self, outcome: Outcome) -> float:
        return outcome.value + self._penalty(outcome.free)

    def _hold(self, outcomes: Sequence[Outcome | None]) -> Outcome:
        """Note the models, and return the best; the first wins a tie."""
        finished = [outcome for outcome in outcomes if outcome]
        for outcome in finished:
            key = self._describe(outcome.gp)
            self._compared[key] = min(outcome, self._compared.get(key, outcome), key=self._score)
        best = min(finished, key=self._score)
        self.races.hold(best)
        return best

    def _climb(self, held: Outcome, groups: Sequence[Collection[int]]) -> Outcome:
        """Move each group of axes up or down the ladder of families, for as long as that pays."""
        moves = [(axes, step) for axes in groups for step in (1, -1)]
        while moves := [move for move in moves if _shifted(held.gp, [move]) != held.gp]:
            # A change of family costs no parameter, but should still be worth one.
            rival = held.value - self._penalty(1)
            outcomes = self.races.all([_shifted(held.gp, [move]) for move in moves], rival=rival)
            winners = [(o, move) for o, move in zip(outcomes, moves, strict=True) if o and o.value < rival]
            self._hold([held, *outcomes]) if winners else self._note(outcomes)
            if not winners:
                break
            winners.sort(key=lambda winner: winner[0].value)
            held = winners[0][0]
            moves = [move for _, move in winners if move[0] != winners[0][1][0] or move == winners[0][1]]
        return held

    def _note(self, outcomes: Sequence[Outcome | None]) -> None:
        for outcome in filter(None, outcomes):
            self._compared.setdefault(self._describe(outcome.gp), outcome)

    def _prune(self, held: Outcome) -> Outcome:
        """Drop a term that later terms or better families have made needless."""
        terms = held.gp.kernel.terms
        if len(terms) <= self.terms[0]:
            return held
        fewer = [with_terms(held.gp, [*terms[:r], *terms[r + 1 :]]) for r in range(len(terms))]
        rival = held.value + self._penalty(held.free // len(terms))
        best = self._hold([held, *self.races.all(fewer, rival=rival)])
        return held if best is held else self._prune(best)

    def _silence(self, held: Outcome) -> Outcome:
        """Call noise what is as good as noise. The likelihood cannot tell, but the posterior mean would keep it."""
        starts = silenced(held.gp, self.races.course)
        if not starts or (is_irregular(self.races.course.problem) and not self._has_choice):
            return held  # in the second case its value may be that of a stand-in
        rival = held.value + held.free / len(held.gp.kernel.terms)
        quiet = [outcome for outcome in self.races.all(starts, HEAT, rival) if outcome and outcome.value < rival]
        return self._silence(min(quiet, key=self._score)) if quiet else held

    def _describe(self, gp: Process) -> str:
        terms, axes = gp.kernel.terms, self.races.course.problem.axes
        names = [type(member.factors[-1]).__name__ for member in terms[0].kernels]
        families = (
            names[0] if len(set(names)) == 1 else ", ".join(f"{a.name} {n}" for a, n in zip(axes, names, strict=True))
        )
        cycles = sum(isinstance(member.factors[0], Periodic) for term in terms for member in term.kernels)
        return f"{len(terms)} term{'s' * (len(terms) > 1)}{f' ({cycles} seasonal)' * bool(cycles)}: {families}"

    def _candidates(self, chosen: Outcome) -> list[Candidate]:
        outcomes = self._compared | {self._describe(chosen.gp): chosen}
        return [
            Candidate(description, len(o.gp.kernel.terms), o.free, o.nll, self._score(o), o is chosen)
            for description, o in outcomes.items()
        ]


def _is_roughest(gp: Process) -> bool:
    return any(isinstance(member, Matern12) for member in gp.kernel.terms[0].kernels)


def _shifted(gp: Process, moves: Sequence[tuple[Collection[int], int]]) -> Process:
    """Return a process whose families on some axes are so many steps smoother."""
    steps = {d: step for axes, step in moves for d in axes}
    terms = [
        with_members(term, [_moved(member, steps.get(d, 0)) for d, member in enumerate(term.kernels)])
        for term in gp.kernel.terms
    ]
    return with_terms(gp, terms)


def _like(gp: Process, model: Process) -> Process:
    """Return a process with another's family on each axis."""
    rungs = {family: rung for rung, family in enumerate(LADDER)}
    ours, theirs = ([rungs.get(type(m.factors[-1]), 0) for m in each.kernel.terms[0].kernels] for each in (gp, model))
    return _shifted(gp, [([d], new - old) for d, (old, new) in enumerate(zip(ours, theirs, strict=True))])


def _moved(member: AxisKernel, step: int) -> AxisKernel:
    *others, last = member.factors
    families = list(LADDER)
    if type(last) not in LADDER or not 0 <= (rung := families.index(type(last)) + step) < len(families):
        return member
    family = families[rung]
    moved = family(**{"lengthscale": last.parameters["lengthscale"] * (LADDER[family] / LADDER[type(last)])})
    return others[0] * moved if others else moved
