"""Fitting: the optimisers, bounds and priors, starts drawn from the data, and the choice of a model."""

from ttgp.model.training.automatic import fit
from ttgp.model.training.priors import LogNormal
from ttgp.model.training.report import FitInterrupted, FitReport, Progress
from ttgp.model.training.stages import train

__all__ = ["FitInterrupted", "FitReport", "LogNormal", "Progress", "fit", "train"]
