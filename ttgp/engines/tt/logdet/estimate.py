"""An estimate of the log-determinant and its gradient, built from independent draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.engines.tt.system import System
from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Estimate:
    """The informative part, log det K - N log σ², followed by its derivative along each direction.

    Attributes
    ----------
    values, variances : (1 + directions,)
    bias : float
        An allowance for the systematic error of the first value, which averaging does not reduce.
    outlier : (1 + directions,) or 0
        The size of a sample too rare to have been seen. One such among all the probes is allowed for.
    tail : Estimate, optional
        A further term of the sum, which only some draws estimate. Combining the draws adds it in.
    """

    values: HostArray
    variances: HostArray
    probes: int
    steps: int
    bias: float = 0.0
    outlier: HostArray | float = 0.0
    tail: "Estimate | None" = None

    @property
    def stderr(self) -> float:
        """The standard error of the informative part."""
        return math.hypot(math.sqrt(self.variances[0]), self.bias)


@dataclass(frozen=True)
class Estimator(ABC):
    """A source of independent draws. It travels to the workers, so it must be picklable."""

    system: System
    seed: int

    @abstractmethod
    def __call__(self, index: int) -> Estimate:
        """Return draw number ``index``, which is the same at every call."""

    def combine(self, draws: Sequence[Estimate]) -> Estimate:
        """Return the mean of draws that each know their variance."""
        probes = sum(draw.probes for draw in draws)
        unseen = sum(draw.outlier for draw in draws) / len(draws) / probes
        values, variances, bias = 0.0, unseen**2, 0.0
        for part in filter(None, [draws, [draw.tail for draw in draws if draw.tail]]):
            values += np.mean([draw.values for draw in part], axis=0)
            variances += np.mean([draw.variances for draw in part], axis=0) / len(part)
            bias += float(np.mean([draw.bias for draw in part]))
        return Estimate(np.asarray(values), np.asarray(variances), probes, max(draw.steps for draw in draws), bias)


def generator(seed: int, index: int) -> np.random.Generator:
    """Return the random numbers of one draw. They match those of ``estimate_trace`` with the same seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
