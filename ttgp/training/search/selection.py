"""The choice of terms and kernel families, by the Bayesian information criterion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ttgp.kernels import AxisKernel, Constant, Matern12, Matern32, Matern52, Periodic, Separable, SquaredExponential
from ttgp.kernels.description import kernel_name
from ttgp.kernels.warped import Wrapper
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.optimise.descent import Outcome
from ttgp.training.report import Candidate
from ttgp.training.search.cycles import Cycle
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.starts import seasonal, silenced, splits, with_members, with_terms

FAMILIES: dict[type[AxisKernel], float] = {Matern12: 2.5, Matern32: 1.0, Matern52: 0.7, SquaredExponential: 0.5}
"""The families from rough to smooth, each with the length scale at which it resembles the others."""


Slots = frozenset[tuple[int, int]]
"""Some of a process's kernels, each by its term and its position there."""


@dataclass
class Selection:
    """Grows a model term by term, and after each new term tries smoother and rougher families.

    ``terms`` is the range allowed. Families, cycles, and noise in place of a term are tried only on request.
    ``completion`` gives a field completed under a process. That favours the process, so each new term gets a new one.
    """

    multistart: MultiStart
    terms: range
    choose_families: bool
    cycles: Sequence[Cycle] = ()
    prefer_noise: bool = False
    completion: Callable[[Process], MultiStart] | None = None
    _compared: dict[str, Outcome] = field(default_factory=dict)

    def choose(self, starts: Sequence[Sequence[Process]]) -> Process:
        """Return the best model found, given groups of one-term starts; other families are tried from the first."""
        firsts = [self.multistart.best(group) for group in starts]
        return self._grown(*(self._begin(firsts) if self.choose_families else (self._hold(firsts), True)))

    def best_of(self, starts: Sequence[Process]) -> Outcome:
        """Descend from each start, and return the best model."""
        return self._hold(self.multistart.all(starts))

    def extend(self, starts: Sequence[Process]) -> Process:
        """Return the best model found, given starts that are nearly right but for their families and further terms."""
        held = self.best_of(starts)
        return self._grown(self._climb(held, _each(held.gp)) if self.choose_families else held, True)

    def trim(self, start: Process) -> Process:
        """Return the best model found, given a start that has all the terms that it could need."""
        held = self.best_of([start])
        drifts = {(r, k) for r, k in _every(held.gp) if len(held.gp.kernel.terms[r].kernels[k].factors) > 1}
        return self._finished(self._climb(held, [slots - drifts for slots in _each(held.gp)]))

    def _on_new_field(self, held: Outcome) -> Outcome:
        if self.completion is None or self.multistart.is_late:
            return held
        self.multistart, self._compared = self.completion(held.gp), {}
        return self._hold(self.multistart.all([held.gp]))

    def _grown(self, held: Outcome, may_grow: bool) -> Process:
        while may_grow and (count := len(held.gp.kernel.terms)) < self.terms[-1]:
            held = self._on_new_field(held)
            held = self._grow(held, held)
            may_grow = len(held.gp.kernel.terms) > count
            if may_grow and self.choose_families and count + 1 < thresholds.MOST_TERMS:
                held = self._climb(held, [_every(held.gp)])
        if self.choose_families and len(held.gp.kernel.terms) > 1:
            held = self._climb(held, _each(held.gp))
        return self._finished(held)

    def _finished(self, held: Outcome) -> Process:
        held = self._prune(held)
        held = self._silence(held) if self.prefer_noise else held
        if self.choose_families or len(self.terms) > 1:
            self.multistart.run.candidates = self._candidates(held)
        return held.gp

    def _begin(self, firsts: Sequence[Outcome]) -> tuple[Outcome, bool]:
        """Choose between one term and two, with their families. Also say whether another term is worth a try.

        The choices are tangled: one rough term can pass for two smooth ones, and several smooth ones for
        a term that is rough on one axis alone.
        """
        neighbours = [_shifted(firsts[0].gp, _every(firsts[0].gp), step) for step in (1, -1)]
        uniform = self._hold(firsts)
        uniform = self._hold([uniform, *self.multistart.all(neighbours, rival=uniform.value)])
        mixed = uniform if len(_every(uniform.gp)) == 1 else self._climb(uniform, _each(uniform.gp))
        if self.terms[-1] == 1:
            return mixed, False
        pair = self._grow(uniform, uniform)
        if pair is uniform and _is_roughest(uniform.gp):
            pair = self._grow(firsts[0], uniform)
        if pair is not uniform:
            pair = self._climb(pair, [_every(pair.gp)])
            if mixed is not uniform:
                pair = self._hold([pair, *self.multistart.all([_like(pair.gp, mixed.gp)], rival=pair.value)])
        held = self._hold([pair] if self.terms[0] > 1 else [mixed, pair])
        return held, held is not uniform

    def _grow(self, base: Outcome, held: Outcome) -> Outcome:
        """Return the best model with a term more than ``base``, or ``held`` if an optional term does not pay."""
        objective, is_optional = self.multistart.objective, len(base.gp.kernel.terms) >= self.terms[0]
        if is_optional and self.multistart.is_late:
            self.multistart.run.was_hurried = True
            return held
        groups = [splits(base.gp, objective), seasonal(base.gp, objective, self.cycles)]
        grown = [self.multistart.best(group) for group in groups if group]
        return self._hold([held, *grown] if is_optional else grown)

    def _penalty(self, free: int) -> float:
        """Return the criterion's penalty. A gain on a subgrid stands for a larger one, but must still beat chance."""
        cells = self.multistart.run.problem.data.count
        each = math.log(max(cells, 3)) / 2
        return free * max(each * self.multistart.objective.problem.data.count / cells, min(each, thresholds.CHANCE))

    def _score(self, outcome: Outcome) -> float:
        return outcome.value + self._penalty(outcome.free)

    def _hold(self, outcomes: Sequence[Outcome | None]) -> Outcome:
        """Note the models, and return the best; the first wins a tie."""
        finished = [outcome for outcome in outcomes if outcome]
        for outcome in finished:
            key = self._describe(outcome.gp)
            self._compared[key] = min(outcome, self._compared.get(key, outcome), key=self._score)
        best = min(finished, key=self._score)
        self.multistart.hold(best)
        return best

    def _climb(self, held: Outcome, groups: Sequence[Slots]) -> Outcome:
        """Move each group of kernels to a smoother or a rougher family, for as long as that pays."""
        moves = [(slots, step) for slots in groups for step in (1, -1)]
        while moves := [move for move in moves if _shifted(held.gp, *move) != held.gp]:
            # A change of family costs no parameter, but should still be worth one. A completed field asks as much.
            rival = held.value - (0.0 if self.completion else self._penalty(1))
            outcomes = self.multistart.all([_shifted(held.gp, *move) for move in moves], rival=rival)
            winners = [(o, move) for o, move in zip(outcomes, moves, strict=True) if o and o.value < rival]
            if not winners:
                self._note(outcomes)
                break
            self._hold([held, *outcomes])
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
        fewer = [
            with_terms(held.gp, [*terms[:r], *terms[r + 1 :]]) for r in range(len(terms)) if not _is_level(terms[r])
        ]
        rival = held.value + self._penalty(held.free // len(terms))
        best = self._hold([held, *self.multistart.all(fewer, rival=rival)])
        return held if best is held else self._prune(best)

    def _silence(self, held: Outcome) -> Outcome:
        """Call noise what is as good as noise. The likelihood cannot tell, but the posterior mean would keep it."""
        starts = silenced(held.gp, self.multistart.objective)
        rival = held.value + held.free / len(held.gp.kernel.terms)
        quiet = [
            outcome
            for outcome in self.multistart.all(starts, thresholds.FIRST_ROUND, rival)
            if outcome and outcome.value < rival
        ]
        return self._silence(min(quiet, key=self._score)) if quiet else held

    def _describe(self, gp: Process) -> str:
        terms = gp.kernel.terms
        names = [
            [kernel_name(member.factors[-1]) for member in row] for row in zip(*(t.kernels for t in terms), strict=True)
        ]
        labels = terms[0].labels if terms[0].names else [axis.name for axis in self.multistart.objective.problem.axes]
        columns = [
            " + ".join(sorted(row)) if "," in label else row[0] for label, row in zip(labels, names, strict=True)
        ]
        is_uniform = len(set(columns)) == 1 and not any("," in label for label in labels)
        families = columns[0] if is_uniform else ", ".join(map(" ".join, zip(labels, columns, strict=True)))
        cycles = sum(isinstance(member.factors[0], Periodic) for term in terms for member in term.kernels)
        return f"{len(terms)} term{'s' * (len(terms) > 1)}{f' ({cycles} seasonal)' * bool(cycles)}: {families}"

    def _candidates(self, chosen: Outcome) -> list[Candidate]:
        outcomes = self._compared | {self._describe(chosen.gp): chosen}
        return [
            Candidate(description, len(o.gp.kernel.terms), o.free, o.nll, self._score(o), o is chosen)
            for description, o in outcomes.items()
        ]


def _is_level(term: Separable) -> bool:
    """The stations' own levels cost next to nothing to solve, and another term would take their place only dearly."""
    return Constant() in term.kernels


def _is_roughest(gp: Process) -> bool:
    return any(isinstance(member, Matern12) for member in gp.kernel.terms[0].kernels)


def _every(gp: Process) -> Slots:
    return frozenset((r, k) for r, term in enumerate(gp.kernel.terms) for k in range(len(term.kernels)))


def _each(gp: Process) -> list[Slots]:
    """Return the groups that choose a family together: an axis's kernels in all the terms, or one term's on a map."""
    terms, groups = range(len(gp.kernel.terms)), []
    for k, key in enumerate(gp.kernel.terms[0].names or gp.kernel.terms[0].labels):
        groups += [frozenset((r, k) for r in terms)] if isinstance(key, str) else [frozenset({(r, k)}) for r in terms]
    return groups


def _shifted(gp: Process, slots: Slots, step: int) -> Process:
    """Return a process in which some kernels' families are so many steps smoother."""
    terms = [
        with_members(
            term, [_moved(member, step) if (r, k) in slots else member for k, member in enumerate(term.kernels)]
        )
        for r, term in enumerate(gp.kernel.terms)
    ]
    return with_terms(gp, terms)


def _like(gp: Process, model: Process) -> Process:
    """Return a process with another's family on each axis."""
    ranks = {family: rank for rank, family in enumerate(FAMILIES)}
    ours, theirs = ([ranks.get(type(m.factors[-1]), 0) for m in each.kernel.terms[0].kernels] for each in (gp, model))
    for slots, old, new in zip(_each(gp), ours, theirs, strict=True):
        gp = _shifted(gp, slots, new - old)
    return gp


def _moved(member: AxisKernel, step: int) -> AxisKernel:
    if isinstance(member, Wrapper):
        return replace(member, kernel=_moved(member.kernel, step))
    *others, last = member.factors
    families = list(FAMILIES)
    if type(last) not in FAMILIES or not 0 <= (rank := families.index(type(last)) + step) < len(families):
        return member
    family = families[rank]
    moved = family(**{"lengthscale": last.parameters["lengthscale"] * (FAMILIES[family] / FAMILIES[type(last)])})
    return others[0] * moved if others else moved
