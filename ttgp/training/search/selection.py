"""The choice of terms and kernel families, by the Bayesian information criterion. In nats, a model scores

    L + (k/2) log n,

where L is its negative log-likelihood plus any priors' penalty, k counts its free hyperparameters, and n counts the
observed cells (Schwarz 1978, "Estimating the dimension of a model"). The lowest score wins.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ttgp.kernels import AxisKernel, Constant, Matern12, Matern32, Matern52, Periodic, Separable, SquaredExponential
from ttgp.kernels.description import kernel_name
from ttgp.kernels.warped import Wrapper
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import Outcome
from ttgp.training.report import Candidate
from ttgp.training.search.cycles import Cycle
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.starts import as_noise, seasonal, splits, with_kernels, with_terms

FAMILIES: dict[type[AxisKernel], float] = {Matern12: 2.5, Matern32: 1.0, Matern52: 0.7, SquaredExponential: 0.5}
"""The families from rough to smooth, each with the length scale at which it resembles the others."""

SMOOTHER, EITHER = (1,), (1, -1)
"""These are the steps along `FAMILIES` that a swap may take."""

Slots = frozenset[tuple[int, int]]
"""A set of a process's axis kernels, each given by its term and its position in that term."""


@dataclass
class Selection:
    """The moves of the search: add or drop a term, and swap families. It records every model that it compares.

    ``terms`` is the allowed range of the number of terms. Families change only with ``choose_families``, and periodic
    terms are tried only for the given ``cycles``.
    """

    multistart: MultiStart
    terms: range
    choose_families: bool
    cycles: Sequence[Cycle] = ()
    _compared: dict[str, Outcome] = field(default_factory=dict)

    @property
    def objective(self) -> Objective:
        """The likelihood by which the models are compared."""
        return self.multistart.objective

    def best_of(self, starts: Sequence[Process]) -> Outcome:
        """Descend from each start, and return the best model."""
        return self.hold(self.multistart.descend(starts))

    def conclude(self, held: Outcome) -> Process:
        """Return the chosen model, and report those that it was compared with."""
        held = self._absorb_white_terms(held)
        if self.choose_families or len(self.terms) > 1:
            self.multistart.run.candidates = self._candidates(held)
        return held.gp

    def add(self, held: Outcome) -> Outcome:
        """Add terms while the criterion improves. A new term is split off an old one, or is periodic."""
        objective = self.objective
        while (count := len(held.gp.kernel.terms)) < self.terms[-1]:
            is_optional = count >= self.terms[0]
            if is_optional and self.multistart.is_late:
                self.multistart.run.was_hurried = True
                break
            groups = [
                splits(held.gp, objective)[: thresholds.MOST_SPLITS // (1 + objective.is_large)],
                seasonal(held.gp, objective, self.cycles),
            ]
            larger = [
                best for each in groups for best in self.multistart.descend(each, finalists=1, optional=is_optional)[:1]
            ]
            held = self.hold([held] * is_optional + larger)
            if len(held.gp.kernel.terms) == count:
                break
        return held

    def smoothed(self, held: Outcome) -> Outcome:
        """Move all the kernels together to smoother families."""
        return self.swap(held, SMOOTHER, together=True)

    def penalty(self, free: int, compared: int | None = None) -> float:
        """Return the criterion's penalty for ``free`` hyperparameters.

        A gain on a subgrid stands for a larger one on all the data, so the penalty shrinks in proportion, but not below
        what chance could gain. Under the Vecchia likelihood it is not shrunk, since each term makes every later solve
        more expensive. ``compared`` overrides the number of cells on which the gain was measured.
        """
        cells = self.multistart.run.problem.data.count
        each, share = math.log(max(cells, 3)) / 2, (compared or self.objective.problem.data.count) / cells
        return free * max(each * share, min(each, thresholds.CHANCE))

    def score(self, outcome: Outcome) -> float:
        """Return the criterion, of which the lowest wins."""
        return outcome.value + self.penalty(outcome.free)

    def note(self, outcomes: Sequence[Outcome]) -> None:
        """Keep the models for the report."""
        for outcome in outcomes:
            key = self._describe(outcome.gp)
            self._compared[key] = min(outcome, self._compared.get(key, outcome), key=self.score)

    def hold(self, outcomes: Sequence[Outcome]) -> Outcome:
        """Record the models, report the best as the fit's current one, and return it. The first wins a tie."""
        self.note(outcomes)
        best = min(outcomes, key=self.score)
        self.multistart.hold(best)
        return best

    def swap(self, held: Outcome, steps: Sequence[int] = EITHER, *, together: bool = False) -> Outcome:
        """Move groups of kernels, or all ``together``, to smoother or rougher families while the fit improves."""
        groups = [frozenset().union(*_groups(held.gp))] if together else _groups(held.gp)
        moves = [(slots, step) for slots in groups for step in steps if self.choose_families]
        while moves := [move for move in moves if _shifted(held.gp, *move) != held.gp]:
            # A family that differs from those of the other groups must gain the penalty of one hyperparameter.
            rival = held.value - (0.0 if len(groups) == 1 else self.penalty(1, self.objective.count))
            if self.objective.is_large:
                rival = min(rival, held.value - thresholds.FAMILY_GAIN * self.objective.count)
            starts = [_shifted(held.gp, *move) for move in moves]
            outcomes = self.multistart.descend(starts, rival=rival)
            if not (winners := [moves[starts.index(each.start)] for each in outcomes if each.value < rival]):
                self._compared = {self._describe(each.gp): each for each in reversed(outcomes)} | self._compared
                break
            self.note([held, *outcomes])
            held, moves = outcomes[0], [move for move in winners if move[0] != winners[0][0] or move == winners[0]]
        return held

    def prune(self, held: Outcome) -> Outcome:
        """Drop a term that later terms or better families have made needless."""
        terms = held.gp.kernel.terms
        if len(terms) <= self.terms[0]:
            return held
        fewer = [
            with_terms(held.gp, [*terms[:r], *terms[r + 1 :]]) for r in range(len(terms)) if not _is_level(terms[r])
        ]
        if self.objective.is_vecchia and self.cycles:
            # Vecchia neighbours span so few periods that a fast-drifting cycle can imitate the aperiodic terms.
            fewer = [gp for gp in fewer if not all(map(_is_cycle, gp.kernel.terms))]
        if self.objective.is_large:
            smaller = self.multistart.descend(fewer, rival=held.value + self.penalty(held.free // len(terms)))
        else:  # One rough term may do the work of several smooth ones.
            smaller = [self.swap(best) for best in self.multistart.descend(fewer, finalists=1, optional=True)[:1]]
        best = self.hold([held, *smaller])
        return held if best is held else self.prune(best)

    def _absorb_white_terms(self, held: Outcome) -> Outcome:
        """Move terms that are nearly white into the noise.

        The likelihood cannot tell the two apart, but the posterior mean would keep such a term.
        """
        starts, rival = as_noise(held.gp, self.objective), held.value + held.free / len(held.gp.kernel.terms)
        absorbed = [
            each for each in self.multistart.descend(starts, thresholds.FIRST_ROUND, rival) if each.value < rival
        ]
        return self._absorb_white_terms(min(absorbed, key=self.score)) if absorbed else held

    def _describe(self, gp: Process) -> str:
        terms = gp.kernel.terms
        names = [
            [kernel_name(axis_kernel.factors[-1]) for axis_kernel in row]
            for row in zip(*(t.kernels for t in terms), strict=True)
        ]
        labels = terms[0].labels if terms[0].names else [axis.name for axis in self.objective.problem.axes]
        columns = [
            " + ".join(sorted(row)) if "," in label else row[0] for label, row in zip(labels, names, strict=True)
        ]
        is_uniform = len(set(columns)) == 1 and not any("," in label for label in labels)
        families = columns[0] if is_uniform else ", ".join(map(" ".join, zip(labels, columns, strict=True)))
        cycles = sum(isinstance(axis_kernel.factors[0], Periodic) for term in terms for axis_kernel in term.kernels)
        return f"{len(terms)} term{'s' * (len(terms) > 1)}{f' ({cycles} seasonal)' * bool(cycles)}: {families}"

    def _candidates(self, chosen: Outcome) -> list[Candidate]:
        outcomes = self._compared | {self._describe(chosen.gp): chosen}
        return [
            Candidate(description, len(o.gp.kernel.terms), o.free, o.nll, self.score(o), o is chosen)
            for description, o in outcomes.items()
        ]


def _is_cycle(term: Separable) -> bool:
    return any(isinstance(axis_kernel.factors[0], Periodic) for axis_kernel in term.kernels)


def _is_level(term: Separable) -> bool:
    """Say whether a term is the stations' constant levels, which cost so little to solve that they are never pruned."""
    return Constant() in term.kernels


def _groups(gp: Process) -> list[Slots]:
    """Return the groups that choose a family together: an axis's kernels in all the terms, or one term's on a map.

    A cycle's drift keeps its family, as the data shows little of it.
    """
    terms, groups = gp.kernel.terms, []
    for k, key in enumerate(terms[0].names or terms[0].labels):
        slots = [(r, k) for r, term in enumerate(terms) if len(term.kernels[k].factors) == 1]
        groups += [frozenset(slots)] if isinstance(key, str) else [frozenset({slot}) for slot in slots]
    return groups


def _shifted(gp: Process, slots: Slots, step: int) -> Process:
    """Return a process in which the kernels in ``slots`` are ``step`` families smoother."""
    terms = [
        with_kernels(
            term,
            [
                _moved(axis_kernel, step) if (r, k) in slots else axis_kernel
                for k, axis_kernel in enumerate(term.kernels)
            ],
        )
        for r, term in enumerate(gp.kernel.terms)
    ]
    return with_terms(gp, terms)


def _moved(axis_kernel: AxisKernel, step: int) -> AxisKernel:
    if isinstance(axis_kernel, Wrapper):
        return replace(axis_kernel, kernel=_moved(axis_kernel.kernel, step))
    *others, last = axis_kernel.factors
    families = list(FAMILIES)
    if type(last) not in FAMILIES or not 0 <= (rank := families.index(type(last)) + step) < len(families):
        return axis_kernel
    family = families[rank]
    moved = family(**{"lengthscale": last.parameters["lengthscale"] * (FAMILIES[family] / FAMILIES[type(last)])})
    return others[0] * moved if others else moved
