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
from ttgp.training.search.starts import paired, seasonal, silenced, splits, with_members, with_terms

FAMILIES: dict[type[AxisKernel], float] = {Matern12: 2.5, Matern32: 1.0, Matern52: 0.7, SquaredExponential: 0.5}
"""The families from rough to smooth, each with the length scale at which it resembles the others."""

_SMOOTHER, _EITHER = (1,), (1, -1)

Slots = frozenset[tuple[int, int]]
"""Some of a process's kernels, each by its term and its position there."""


@dataclass
class Selection:
    """Grows a model term by term, and tries smoother and rougher families before and after that.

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

    def choose(self, starts: Sequence[Sequence[Process]]) -> Outcome:
        """Return the best model found from groups of one-term guesses, the roughest family first.

        One rough term can pass for several smooth ones, and then no further term pays. So terms are added to
        smooth families, and rough ones are tried last.
        """
        firsts = [self.multistart.best(group) for group in starts]
        guesses = starts[firsts.index(self._hold(firsts))]
        single = self._hold([self._smoothed(firsts[0]), *firsts[1:]])
        models = [self._climb(single, _EITHER)] if self.terms[0] == 1 else []
        if self.terms[-1] > 1 and (grown := self._more(single, [paired(guesses)] if len(guesses) > 1 else [])):
            pair = self._smoothed(self._hold(grown))
            if not models or self._score(pair) < self._score(single):
                models.append(self._grown(self._climb(pair, _SMOOTHER)))
        return self._hold(models)

    def best_of(self, starts: Sequence[Process]) -> Outcome:
        """Descend from each start, and return the best model."""
        return self._hold(self.multistart.all(starts))

    def extend(self, starts: Sequence[Process]) -> Outcome:
        """Return the best model found, given starts that are nearly right but for their families and further terms."""
        return self._grown(self._climb(self.best_of(starts), _EITHER))

    def trim(self, start: Process) -> Outcome:
        """Return the best model found, given a start that has all the terms that it could need."""
        held = self.best_of([start])
        terms = enumerate(held.gp.kernel.terms)
        drifts = {(r, k) for r, term in terms for k, member in enumerate(term.kernels) if len(member.factors) > 1}
        return self._prune(self._climb(held, _EITHER, [slots - drifts for slots in _each(held.gp)]))

    def challenge(self, chosen: Process, rivals: Sequence[Process]) -> Outcome | None:
        """Return the best model that can be trimmed from some rivals, if it beats one that was chosen before."""
        held = self.best_of([chosen])
        fewest = len(rivals[0].kernel.terms[0].parameters) + 1  # with one term and the noise
        enough = self._score(held) - self._penalty(fewest)
        rival = min(filter(None, self.multistart.all(rivals, rival=enough)), key=self._score, default=None)
        if rival is None or rival.value >= enough:
            return None
        best = self._hold([held, self._prune(self._climb(self._prune(rival), _EITHER))])
        return None if best is held else best

    def conclude(self, held: Outcome) -> Process:
        """Return the chosen model, and report those that it was compared with."""
        held = self._silence(held) if self.prefer_noise else held
        if self.choose_families or len(self.terms) > 1:
            self.multistart.run.candidates = self._candidates(held)
        return held.gp

    def _on_new_field(self, held: Outcome) -> Outcome:
        if self.completion is None or self.multistart.is_late:
            return held
        self.multistart, self._compared = self.completion(held.gp), {}
        return self._hold(self.multistart.all([held.gp]))

    def _grown(self, held: Outcome) -> Outcome:
        while (count := len(held.gp.kernel.terms)) < self.terms[-1]:
            held = self._on_new_field(held)
            held = self._hold([held] * (count >= self.terms[0]) + self._more(held))
            if len(held.gp.kernel.terms) == count:
                break
        return self._prune(self._climb(held, _EITHER) if len(held.gp.kernel.terms) > 1 else held)

    def _more(self, held: Outcome, starts: Sequence[Process] = ()) -> list[Outcome]:
        """Return the best models with a term more: from ``starts`` or a split, and with a cycle."""
        if len(held.gp.kernel.terms) >= self.terms[0] and self.multistart.is_late:
            self.multistart.run.was_hurried = True
            return []
        objective = self.multistart.objective
        groups = [starts or splits(held.gp, objective), seasonal(held.gp, objective, self.cycles)]
        return [self.multistart.best(group) for group in groups if group]

    def _smoothed(self, held: Outcome) -> Outcome:
        return self._climb(held, _SMOOTHER, [frozenset().union(*_each(held.gp))], together=True)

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

    def _climb(
        self, held: Outcome, steps: Sequence[int], groups: Sequence[Slots] = (), *, together: bool = False
    ) -> Outcome:
        """Move groups of kernels to smoother or rougher families, for as long as that pays."""
        moves = [(slots, step) for slots in groups or _each(held.gp) for step in steps if self.choose_families]
        while moves := [move for move in moves if _shifted(held.gp, *move) != held.gp]:
            # To differ from the rest, a family must be worth a parameter. A completed field asks as much itself.
            rival = held.value - (0.0 if self.completion or together else self._penalty(1))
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
