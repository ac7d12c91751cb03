"""Predictions that are solved tile by tile."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ttgp.api.prediction import Prediction
from ttgp.api.source import Joint, ends_of
from ttgp.model.fields.blocks import lazy_blocks
from ttgp.model.fields.kinds import select
from ttgp.model.targets.layouts import Layout, Locations
from ttgp.model.targets.masks import mask_on
from ttgp.parallel import map_tasks, with_settings
from ttgp.protocols import HostArray
from ttgp.tiling.layout import GridTargets, Piece
from ttgp.tiling.seams import Seams, choose_halo
from ttgp.tiling.solver import Role, Solver

Progress = Callable[[int, int], None] | None


class TiledPrediction(Prediction):
    """A prediction whose ``mean``, ``std``, ``std_stderr``, ``quantile`` and ``interval`` come from tiles.

    Each of these solves the tiles anew, unless `prepare` has asked for them together. Its other results come from one
    solve of all the data, if there is the memory for that.
    """

    _source: "Tiles"

    @property
    def seams(self) -> Seams:
        """The tiles, their halo, and the error that was measured where they meet."""
        return self._source.seams

    def prepare(
        self, *, std: bool = False, level: float | None = None, noise: bool = False, progress: Progress = None
    ) -> None:
        """Have the mean, ``std`` and ``interval(level, noise=noise)`` come from one solve of each tile.

        If the posterior has a ``checkpoint``, the tiles are solved now, on its executor, and results are read from
        their files. ``progress`` is then told how many are done, and of how many.
        """
        self._source.prepare(["mean", *["std"] * std, *(() if level is None else ends_of(level, noise))], progress)
        for name in ("mean", "std"):  # Lazy results from before would solve the tiles again.
            vars(self).pop(name, None)


class Tiles(ABC):
    """A source that solves every tile for the results that are asked for together, and keeps those."""

    _targets: GridTargets

    def __init__(
        self,
        layout: Layout,
        solver: Solver,
        cells: int,
        executor: Any,
        whole: Callable[[], Joint],
        std_tolerance: float | None,
    ) -> None:
        self.layout, self.form, self._cube = layout, solver.cube.form, solver.cube
        self._solver, self._cells, self._executor, self._solve_whole = solver, cells, executor, whole
        self._tolerance, self._rng = std_tolerance, np.random.default_rng(solver.options["seed"])
        self._layers: dict[Role, Any] = {}
        self._whole: Joint | None = None

    @cached_property
    def seams(self) -> Seams:
        return choose_halo(self._solver, self._targets, self._sites, self._cells, self._executor)

    def prepare(self, roles: Sequence[Role], progress: Progress) -> None:
        """Have some roles come from one solve of each tile: now, if finished tiles are kept in a folder."""
        self._layers |= zip(roles, self._solved(roles, progress, now=self._solver.folder is not None), strict=True)

    def layers(self, roles: Sequence[Role]) -> list[Any]:
        if absent := [role for role in roles if role not in self._layers]:
            free = ["mean", *(["std", "std_stderr"] if {"std", "std_stderr"} & set(absent) else [])]
            absent += [role for role in free if role not in (*absent, *self._layers)]
            self._layers |= zip(absent, self._solved(absent, None, now=False), strict=True)
        return [self._layers[role].copy() for role in roles]

    def joint(self) -> Joint:
        self._whole = self._whole or self._solve_whole()
        return self._whole

    def _task(self, method: Callable[..., Any], roles: Sequence[Role]) -> Callable[[Piece], Any]:
        halo = [self.seams.halo.get(axis.name, len(axis.values)) for axis in self._cube.axes]
        return partial(method, halo=halo, roles=roles, tolerance=self._tolerance)

    @abstractmethod
    def _sites(self, count: int) -> list[list[int]]:
        """Return some cells of the grid of ``_targets``, at which the error between neighbouring tiles is measured."""

    @abstractmethod
    def _solved(self, roles: Sequence[Role], progress: Progress, *, now: bool) -> list[Any]:
        """Return a layer for each role. Unless they are wanted ``now``, they may be solved as they are used."""


class TiledGrid(Tiles):
    """On a grid. Results are Dask arrays with a chunk for each tile, if the data was chunked."""

    def __init__(self, layout: Layout, where: Any, *arguments: Any) -> None:
        super().__init__(layout, *arguments)
        cube, points = self._cube, layout.grid.points
        mask = None if where is None else mask_on(where, cube.axes, layout.values, cube.form)
        self._orders = [np.arange(len(x)) for x in points]
        for d in cube.divisible:
            if len(set(np.sign(np.diff(points[d][:, 0]))) - {0}) > 1:
                self._orders[d] = np.argsort(points[d][:, 0], kind="stable")
        if mask is not None:
            mask = select(
                mask, [order if n > 1 else order[:1] * 0 for order, n in zip(self._orders, mask.shape, strict=True)]
            )
        self._targets = GridTargets(cube, [x[order] for x, order in zip(points, self._orders, strict=True)], mask)

    def _sites(self, count: int) -> list[list[int]]:
        return self._targets.sites(count, self._rng)

    def _solved(self, roles: Sequence[Role], progress: Progress, *, now: bool) -> list[Any]:
        targets, shape = self._targets, (len(roles), *self.layout.shape)
        chunks = targets.chunks(list(self.seams.tile.values()), self._cells)
        if self._cube.form.chunked and not now:
            solve = with_settings(partial(_on_box, targets, self._task(self._solver.solve, roles)))
            stack = lazy_blocks(solve, shape, [shape[:1], *chunks])
        else:
            edges = (itertools.pairwise(np.cumsum((0, *sizes)).tolist()) for sizes in [shape[:1], *chunks])
            boxes = [tuple(slice(*ends) for ends in box) for box in itertools.product(*edges)]
            finish = partial(_on_box, targets, self._task(self._solver.finish, roles))
            done = dict(zip(map(_corner, boxes), map_tasks(finish, boxes, self._executor, progress), strict=True))
            if self._cube.form.chunked:
                stack = lazy_blocks(partial(_finished, done), shape, [shape[:1], *chunks])
            else:
                stack = np.empty(shape)
                for box in boxes:
                    stack[box] = _finished(done, box)
        return [select(stack[j], [np.argsort(order) for order in self._orders]) for j in range(len(roles))]


def _on_box(targets: GridTargets, task: Callable[[Piece], Any], box: Sequence[slice]) -> Any:
    return task(targets.piece(box[1:]))


def _corner(box: Sequence[slice]) -> tuple[int, ...]:
    return tuple(part.start for part in box)


def _finished(done: dict[tuple[int, ...], HostArray | Path], box: Sequence[slice]) -> HostArray:
    found = done[_corner(box)]
    return np.broadcast_to(np.load(found) if isinstance(found, Path) else found, [s.stop - s.start for s in box])


class TiledPoints(Tiles):
    """At scattered points. Only the tiles that hold one are solved."""

    def __init__(self, locations: Locations, where: Any, *arguments: Any) -> None:
        super().__init__(locations, *arguments)
        cube, self._points = self._cube, locations.points
        wanted = np.ones(locations.shape, dtype=bool) if where is None else locations.wanted(cube.form, where)
        self._wanted = wanted.reshape(-1, *cube.shape[len(self._points) :])
        self._chosen = np.flatnonzero(self._wanted.reshape(len(self._wanted), -1).any(axis=1))
        self._ranks = np.zeros((len(self._chosen), len(cube.axes)), dtype=np.intp)
        for d in cube.divisible:
            self._ranks[:, d] = cube.ranks_of(d, locations.points[d][self._chosen])
        # A few points would show little of the seams, so the data's own cells around them are tried.
        self._targets = GridTargets(cube, [axis.points for axis in cube.axes])

    def _sites(self, count: int) -> list[list[int]]:
        return list(self._rng.permutation(self._ranks)[:count].tolist())

    def _solved(self, roles: Sequence[Role], progress: Progress, *, now: bool) -> list[Any]:
        tiles, which = np.unique(self._ranks // list(self.seams.tile.values()), axis=0, return_inverse=True)
        groups = [self._chosen[which.ravel() == j] for j in range(len(tiles))]
        pieces = [Piece([x[group] for x in self._points], scattered=True) for group in groups]
        stack = np.full((len(roles), *self._wanted.shape), np.nan)
        solved = map_tasks(self._task(self._solver.solve, roles), pieces, self._executor, progress)
        for group, layers in zip(groups, solved, strict=True):
            stack[:, group] = layers
        return list(np.where(self._wanted, stack, np.nan).reshape(len(roles), -1))
