"""``ttgp validate``."""

import json
from typing import Any

from ttgp.api.loading import open_model
from ttgp.api.posterior import Posterior
from ttgp.api.targets.overlays import cells_of, laid_on, own_field
from ttgp.cli.flags import Validate
from ttgp.cli.outputs import refuse_overwriting
from ttgp.cli.references import Reference
from ttgp.cli.terminal import doing, say, show
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions
from ttgp.io.regions import Polygons
from ttgp.io.writing import check_output, write
from ttgp.model.matching import match_axes
from ttgp.model.names import listing


def run(flags: Validate, executor: Any) -> None:
    folds = None if flags.folds is None else Reference.parse(flags.folds, "--folds")
    if flags.output is not None:
        refuse_overwriting([flags.output], [flags.model, *([folds.file] if folds and folds.file else [])])
        check_output(flags.output)
    doing("Filling hidden cells")
    posterior = open_model(flags.model, with_std=True, executor=executor)
    scores = posterior.validate(folds=folds and _folds(posterior, folds), seed=flags.seed)
    show(json.dumps(scores.to_dict(), indent=2) if flags.json else str(scores))
    if flags.output is not None:
        write(scores.to_dataset(), flags.output)
        say(f"Wrote the held-out predictions to {flags.output}")


def _folds(posterior: Posterior, folds: Reference) -> Any:
    """Return a number of folds, an axis, a mask of the cells to hold out, or each cell's fold."""
    axes, coordinates, name = posterior.axes, posterior.form.coordinates, str(folds.name)
    if folds.file is None and folds.test is None:
        if name.strip().lstrip("+-").isdecimal():
            return int(name)
        if found := match_axes(axes, {name: {}}):
            return next(iter(found))
    given = folds.read(ReadOptions(), {}) if folds.file else own_field(posterior, name, or_observed=False)
    if given is None:
        raise InputError(
            f"--folds must be a whole number, one of the axes {listing(axis.name for axis in axes)}, "
            f"or a mask as FILE:NAME, not {name!r}."
        )
    grid = [axis.values for axis in axes]
    cells = cells_of(axes, grid, coordinates)
    is_mask = folds.test is not None or isinstance(given, Polygons)
    field = folds.mask(given).mask(cells) if is_mask else folds.covariate(given).over(cells)
    return laid_on(field, axes, grid, str(folds), coordinates)
