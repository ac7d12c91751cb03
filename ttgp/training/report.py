"""What a fit tells its caller, while it runs and afterwards."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any, Self

from ttgp.errors import Message


@dataclass(frozen=True)
class Step:
    """One point of the training curve: the best model after ``evaluation`` evaluations.

    ``evaluation`` counts those of the search too. The stages are ``"search"`` (``nll`` is scaled up from a sample),
    ``"screen"`` (it is a bound, or that of a sample) and ``"train"``.
    Priors are not part of ``nll``.
    """

    evaluation: int
    nll: float
    seconds: float
    stage: str


@dataclass(frozen=True)
class Progress(Step):
    """What a ``progress`` callback receives: a step, and the hyperparameters of the best model so far.

    During a long solve the last step is repeated every few seconds. ``nll`` is NaN before the first step, and while
    factors are learned, which uses only the likelihood's gradient.
    """

    parameters: Mapping[str, float]


@dataclass(frozen=True)
class Candidate:
    """One model that was compared.

    Attributes
    ----------
    parameters : int
        The number of free parameters.
    nll : float
        The negative log-likelihood of the cells used for the comparison.
    score : float
        ``nll`` plus the penalty for the parameters. The lowest wins.
    """

    description: str
    terms: int
    parameters: int
    nll: float
    score: float
    chosen: bool = False


@dataclass(frozen=True)
class FitReport:
    """How a fit went.

    Attributes
    ----------
    reason : str
        Why training stopped.
    converged : bool
        Whether it stopped because nothing worthwhile was left to gain.
    optimizer : str
        The name of the optimiser, as it was chosen.
    seconds : float
        The wall-clock time of the whole fit.
    interrupted : bool
        Whether Ctrl-C ended it.
    evaluations : int
        The likelihood evaluations spent on training the chosen model; ``max_evaluations`` limits these.
    search_evaluations : int
        The cheaper ones spent before that, on comparing starts and models.
    at_bounds : {name: "lower" or "upper"}
        The free parameters that ended on a bound.
    fixed : tuple of str
        The parameters that were not trained.
    prior_information : {name: float}
        The curvature of each prior's negative log density, in the logarithm of its parameter.
    history : tuple of Step
        The training curve.
    candidates : tuple of Candidate
        The models compared, where there was a choice.
    notes : tuple of str
        Advice on an option that the data calls for.
    plan : tuple of str
        The methods that trained the model, solved for its mean and estimate its standard deviation.
    """

    reason: str
    converged: bool
    optimizer: str
    evaluations: int
    seconds: float
    search_evaluations: int = 0
    interrupted: bool = False
    at_bounds: Mapping[str, str] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()
    prior_information: Mapping[str, float] = field(default_factory=dict)
    history: tuple[Step, ...] = field(default=(), repr=False)
    candidates: tuple[Candidate, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()
    plan: tuple[str, ...] = field(default=(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the report as data that ``json`` can write."""
        notes = [Message(note) for note in self.notes]
        return asdict(self) | {"notes": tuple(map("".join, notes)), "note_parts": [note.to_list() for note in notes]}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Rebuild a report from the result of `to_dict`."""
        nested: dict[str, Any] = {
            "fixed": tuple(fields["fixed"]),
            "notes": tuple(map(_note, fields.get("notes", ()), fields.get("note_parts") or repeat([]))),
            "plan": tuple(fields.get("plan", ())),
            "history": tuple(Step(**step) for step in fields["history"]),
            "candidates": tuple(Candidate(**candidate) for candidate in fields["candidates"]),
        }
        return cls(**{name: value for name, value in fields.items() if name != "note_parts"} | nested)

    def __str__(self) -> str:
        outcome = "Converged" if self.converged else "Stopped"
        spent = f"{self.search_evaluations + self.evaluations} evaluations"
        spent += f" ({self.search_evaluations} of them in the search)" if self.search_evaluations else ""
        lines = [f"{outcome} after {spent} in {self.seconds:.1f} s: {self.reason}."]
        lines += self.plan
        lines += [f"{name} is on its {side} bound." for name, side in self.at_bounds.items()]
        if self.candidates:
            best = min(candidate.score for candidate in self.candidates)
            lines.append("Models compared, by penalised likelihood (nats behind the best):")
            for candidate in sorted(self.candidates, key=lambda candidate: candidate.score):
                mark = "*" if candidate.chosen else " "
                lines.append(f"{mark} {candidate.score - best:10.1f}  {candidate.description}")
        return "\n".join(lines)


def _note(text: str, parts: list[Any]) -> str:
    """Return a saved note with the options that it names, which older files do not hold."""
    note = Message(text)
    note.parts = Message.from_list(parts).parts or note.parts
    return note


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. It stops the program as usual, unless it is caught for its `posterior`."""

    def __init__(self, build: Callable[[], Any] | None = None) -> None:
        super().__init__("The fit was interrupted. This exception's .posterior is the best model so far.")
        self._build = build

    @cached_property
    def posterior(self) -> Any:
        """The best model so far, conditioned on the data at first use; None if there was none yet."""
        return None if self._build is None else self._build()
