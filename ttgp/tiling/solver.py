"""The solve of one tile."""

import hashlib
import math
import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ttgp.model.axes import Axis
from ttgp.model.inputs import is_xarray
from ttgp.model.matching import nearest
from ttgp.protocols import HostArray
from ttgp.tiling.cube import Cube
from ttgp.tiling.layout import Piece

Role = str | tuple[float, bool]
"""The name of an attribute of a prediction, or the arguments of its ``quantile``."""

# A measurement whose noise is this many times the field's standard deviation moves nothing by more than 1e-8.
_VAGUE = 1e4


@dataclass(frozen=True, eq=False)
class Solver:
    """A process that is conditioned on a large field, one tile at a time.

    Attributes
    ----------
    gp : GaussianProcess
    trend : {name: float}
        The whole field's mean, as `Posterior.trend` gives it. Tiles that each estimated their own would not join.
    typical : (outputs,) or ()
        A value that the field might have.
    options
        Those of ``gp.condition``.
    folder, identity
        Where finished tiles are kept, if anywhere; and a digest of the data and all of the above.
    """

    cube: Cube
    gp: Any
    trend: Mapping[str, float]
    typical: HostArray
    options: Mapping[str, Any]
    folder: Path | None = None
    identity: str = ""

    def solve(self, piece: Piece, halo: Sequence[int], roles: Sequence[Role], tolerance: float | None) -> HostArray:
        """Return one layer for each role, shape (len(roles), ...)."""
        found = self.finish(piece, halo, roles, tolerance)
        found = np.load(found) if isinstance(found, Path) else found
        return found if piece.wanted is None else np.broadcast_to(found, (len(roles), *piece.wanted.shape))

    def finish(
        self, piece: Piece, halo: Sequence[int], roles: Sequence[Role], tolerance: float | None
    ) -> HostArray | Path:
        """Return the layers ready to broadcast, or the file that holds them. A tile with a file is not solved again."""
        if piece.wanted is not None and not piece.wanted.any():
            return np.full((), np.nan)
        window = piece.window(self.cube, halo)
        if self.folder is None:
            return self._solved(piece, window, roles, tolerance)
        key = hashlib.sha256(repr((self.identity, tuple(roles), tolerance, piece.scattered)).encode())
        for array in (*window, *piece.points, np.asarray(piece.wanted is None or piece.wanted)):
            key.update(repr(array.shape).encode() + array.tobytes())
        file = self.folder / f"tile-{key.hexdigest()[:32]}.npy"
        if not file.exists():
            layers, draft = self._solved(piece, window, roles, tolerance), self.folder / f"draft-{uuid.uuid4().hex}"
            with draft.open("wb") as stream:
                np.save(stream, layers)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(file)
        return file

    def _solved(self, piece: Piece, window: Sequence[Any], roles: Sequence[Role], tolerance: float | None) -> HostArray:
        cube, gp = self.cube, self.gp
        part = cube.part(window, encoded=True)
        is_level = list(self.trend) == ["intercept"]  # That alone is a known mean, which any process can take.
        if self.trend:
            gp = replace(gp, mean=self.trend["intercept"] if is_level else 0.0)
        if self.trend and not is_level:
            points = [axis.encoded for axis in part.axes]
            part = replace(part, values=part.values - _trend(self.trend, cube.axes, points, scattered=False))
        posterior = gp.condition(**self._never_empty(part).arguments(), **self.options, tiles=False)
        new = {
            axis.name: x[:, 0] if d in cube.divisible else _decoded(axis, x)
            for d, (axis, x) in enumerate(zip(cube.axes, piece.points, strict=False))
        }
        if piece.scattered:
            prediction = posterior.predict_at(new, std_tolerance=tolerance)
        else:
            prediction = posterior.predict(new, where=piece.wanted, std_tolerance=tolerance)
        shift = _trend(self.trend, cube.axes, piece.points, piece.scattered) if self.trend and not is_level else 0.0
        layers = []
        for role in roles:
            field = getattr(prediction, role) if isinstance(role, str) else prediction.quantile(role[0], noise=role[1])
            field = np.stack(list(field.data_vars.values()), -1) if is_xarray(field, "Dataset") else np.asarray(field)
            layers.append(field if role in ("std", "std_stderr") else field + shift)
        return np.stack(layers).astype(np.float64)

    def _never_empty(self, part: Cube) -> Cube:
        """Give a variable that has no observed cell here an uninformative measurement, as a solve needs one."""
        is_empty = np.isnan(part.values).all(axis=tuple(range(part.values.ndim - self.typical.ndim)))
        if not is_empty.any():
            return part
        corner = (0,) * (part.values.ndim - self.typical.ndim)
        prior_std = math.hypot(*(term.amplitude for term in self.gp.kernel.terms), self.gp.noise_std)
        values = part.values.copy()
        cell_std = np.zeros(values.shape) if part.cell_std is None else part.cell_std.astype(np.float64)
        values[corner] = np.where(is_empty, self.typical, values[corner])
        vague = _VAGUE * (prior_std * np.asarray(self.gp.output_scales or 1.0) * (1 + abs(self.typical)))
        cell_std[corner] = np.where(is_empty, vague, cell_std[corner])
        return replace(part, values=values, cell_std=cell_std)


def _decoded(axis: Axis, points: HostArray) -> Any:
    """The axis's own coordinates come back exactly, which a date from its number of days may not."""
    if axis.width > 1:
        return points
    index, distance = nearest(axis.encoded[:, 0], points[:, 0], None)
    return np.where(distance == 0, axis.values[index], axis.decode(points[:, 0]))


def _trend(trend: Mapping[str, float], axes: Sequence[Axis], points: Sequence[HostArray], scattered: bool) -> HostArray:
    """Evaluate intercepts and slopes, which each output may have its own of, at encoded coordinates."""
    dims = [int(d >= len(points)) if scattered else d for d in range(len(axes))]
    points = [*points, *(axis.points for axis in axes[len(points) :])]  # Each scattered point has all the variables.

    def along(d: int, values: Any) -> HostArray:
        return np.reshape(values, [-1 if k == dims[d] else 1 for k in range(max(dims) + 1)])

    def coefficient(name: str) -> Any:
        for d, axis in enumerate(axes):
            if axis.width == 1 and f"{axis.decode(axis.points[:1, 0]).item()}.intercept" in trend:
                return along(d, [trend.get(f"{label}.{name}", 0.0) for label in axis.decode(points[d][:, 0]).tolist()])
        return trend.get(name, 0.0)

    total = coefficient("intercept")
    for d, (axis, x) in enumerate(zip(axes, points, strict=True)):
        for k in range(axis.width):
            total = total + coefficient(f"{axis.name}.slope{k if axis.width > 1 else ''}") * along(d, x[:, k])
    return np.asarray(total)
