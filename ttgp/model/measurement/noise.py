"""The kinds of noise. A new one is a subclass of `Noise`, listed in `NOISES`.

A cell's noise variance is ``noise_std²`` times the levels of every kind, plus the variances that they know. Engines,
training and predictions see only that form, from which the diagonal and its gradient follow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ttgp.backend import Backend
from ttgp.errors import InputError, Option
from ttgp.model.fields.kinds import field_of
from ttgp.model.geography import Geography
from ttgp.model.measurement.levels import levels_at
from ttgp.model.process import Process
from ttgp.protocols import Array, HostArray


@dataclass(frozen=True)
class Measured:
    """The data and ``cell_std`` as the user gave them, with the gaps that were found in the same order."""

    y: Any
    cell_std: Any
    shape: tuple[int, ...]
    missing: Array | None
    backend: Backend


class Noise:
    """One level for all cells, to which other kinds add."""

    def known(self, measured: Measured) -> Array | None:
        """Return each cell's known variance, which is not trained, in the data's units and order; zero in the gaps."""
        return None

    def levels(self, gp: Process, geography: Geography, points: Sequence[HostArray]) -> list[HostArray] | None:
        """Return, for each axis, the multiples of ``noise_std`` at some of its coordinates."""
        return None


class KnownPerCell(Noise):
    """A known standard deviation for each cell, from ``cell_std``."""

    def known(self, measured: Measured) -> Array | None:
        cell_std, shape, missing, backend = measured.cell_std, measured.shape, measured.missing, measured.backend
        if cell_std is None:
            return None
        xp = backend.xp
        if tuple(cell_std.shape) not in ((), shape):
            raise InputError(
                Option("cell_std"), f" must have the shape of y, {shape}, but has shape {tuple(cell_std.shape)}."
            )
        backend.require_memory(
            2 * math.prod(shape) * backend.itemsize,
            "the noise in cell_std, a number for every cell,",
            "Data of this size can only have the one noise level, noise_std.",
        )
        std = xp.broadcast_to(backend.asarray(field_of(cell_std).whole()), shape)
        if missing is not None:
            std = xp.where(missing, 0.0, std)
        if not bool(xp.all(xp.isfinite(std))):
            raise InputError(
                Option("cell_std"), " is NaN or infinite at an observed cell; expected a finite standard deviation."
            )
        if (least := float(xp.min(std))) < 0:
            raise InputError(
                Option("cell_std"), f" must not be negative, but reaches {least:.3g}; expected standard deviations."
            )
        return std * std


class LearnedAlongAxes(Noise):
    """Multiples of ``noise_std`` that are learned along some axes, from ``noise_by``."""

    def levels(self, gp: Process, geography: Geography, points: Sequence[HostArray]) -> list[HostArray] | None:
        return levels_at(gp.noise_levels, geography, points) if gp.noise_levels else None


NOISES: list[Noise] = [KnownPerCell(), LearnedAlongAxes()]


def known_variance(measured: Measured) -> Array | None:
    """Return the sum of the known variances of all kinds, or None."""
    parts = [part for kind in NOISES if (part := kind.known(measured)) is not None]
    return sum(parts[1:], parts[0]) if parts else None


def noise_levels(gp: Process, geography: Geography, points: Sequence[HostArray]) -> list[HostArray]:
    """Return the product of all kinds' levels on each axis; or no axes, if the level is the same everywhere."""
    parts = filter(None, (kind.levels(gp, geography, points) for kind in NOISES))
    return [math.prod(along[1:], start=along[0]) for along in zip(*parts, strict=True)]
