"""What ``ttgp fit`` and ``ttgp fill`` share: from their flags to `ttgp.fit`, and from the fit to its summary."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.posterior import Posterior
from ttgp.api.targets.overlays import cells_of, laid_on, named_like
from ttgp.cli.arguments import assignments, names_in, number, tiles_of, transform_of
from ttgp.cli.flags import TrainingFlags
from ttgp.cli.references import references_in
from ttgp.cli.remedies import reworded_summary
from ttgp.cli.reports import without_negligible_terms
from ttgp.cli.terminal import announce, doing, show, training_step
from ttgp.errors import InputError
from ttgp.io.kernel_file import read_kernel_file
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import as_field, read_variables
from ttgp.io.regions import Polygons
from ttgp.io.text.headings import split_heading
from ttgp.io.text.numbers import is_number
from ttgp.io.variables import OTHER_VARIABLE
from ttgp.model.axes import Axis
from ttgp.model.conventions.units import converted
from ttgp.model.inputs import take_apart
from ttgp.model.matching import axis_named
from ttgp.model.names import find_name, match_name

_SIDES = ("below", "above")


def _read(
    flags: TrainingFlags, options: ReadOptions, extras: list[str]
) -> tuple[xr.Dataset, xr.DataArray | xr.Dataset, dict[str, xr.DataArray]]:
    """Return all that was read, the field, and each extra, which is one of its coordinates or a further variable."""
    extras = list(dict.fromkeys(extras))
    dataset = read_variables(flags.data, flags.variable or [], extras, options)
    names = {typed: name for typed in extras if (name := find_name(split_heading(typed)[0], dataset.coords))}
    variables, further = list(map(str, dataset.data_vars)), [typed for typed in extras if typed not in names]
    count = len(variables) - len(further)
    if count < 1:
        raise InputError(OTHER_VARIABLE)
    names |= dict(zip(further, variables[count:], strict=True))
    return dataset, as_field(dataset, variables[:count]), {typed: dataset[name] for typed, name in names.items()}


def _options(flags: TrainingFlags) -> ReadOptions:
    words = {}
    for side in _SIDES:
        typed = assignments([text for text in getattr(flags, side) or () if "=" in text], f"--{side}", "WORD=LIMIT")
        words[side] = {word: number(text, f"--{side}") for word, text in typed.items()}
    own = {"missing": flags.missing or (), "calendar": flags.calendar, "stations": flags.stations, "crs": flags.crs}
    named = {"axes": names_in(flags.axes), "coordinates": names_in(flags.coordinates)}
    return ReadOptions(**flags.table_options | own | named | words)


def _limits(flags: TrainingFlags, field: xr.DataArray | xr.Dataset, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the limits on each side: those in a table's own cells, a number, or one of the ``fields``."""
    limits: dict[str, Any] = {}
    for side in _SIDES:
        own = {
            each.attrs["limit_of"]: each.variable for each in field.coords.values() if each.attrs.get("limit") == side
        }
        own = {name: xr.DataArray(each) for name, each in own.items()}
        given: list[Any] = [number(text, f"--{side}") for text in getattr(flags, side) or () if is_number(text)]
        given += [fields[side]] if side in fields else []
        given += [own if isinstance(field, xr.Dataset) else own[field.name]] if own else []
        if len(given) > 1:
            raise InputError(
                f"The limits that values lie {side} are given twice. For a word, give --{side} WORD=LIMIT."
            )
        limits |= dict.fromkeys([side] * len(given), *given)
    return limits


@dataclass(frozen=True)
class Source:
    """The data as its reader gave it, the field in it, and that field's axes, known noise, mask and covariates.

    ``located`` has those of `ttgp.fit`'s ``coordinates``, ``below`` and ``above`` that were given.
    """

    dataset: xr.Dataset
    field: xr.DataArray | xr.Dataset
    axes: list[Axis]
    cell_std: xr.DataArray | None
    where: NDArray[np.bool_] | bool | None
    covariates: dict[str, xr.DataArray]
    located: dict[str, Any]
    options: ReadOptions

    @classmethod
    def read(cls, flags: TrainingFlags) -> Self:
        doing("Reading")
        options, references = _options(flags), references_in(flags)
        words = [each for each in references if each.flag == "--where" and each.is_word("all", "observed")]
        references = [each for each in references if each not in words]
        dataset, field, own = _read(flags, options, [each.name for each in references if each.name and not each.file])
        for name, variable in field.data_vars.items() if isinstance(field, xr.Dataset) else [(field.name, field)]:
            if "flag_meanings" in variable.attrs:
                note(f"{name} holds the codes of classes, by its flag_meanings. What lies between them means nothing.")
        axes = take_apart(field, None, None)[1]
        grid, covariates, fields = [axis.values for axis in axes], dict[str, xr.DataArray](), {}
        cells = cells_of(axes, grid, field.coords)
        where: NDArray[np.bool_] | bool | None = True if words and words[0].is_word("all") else None
        for each in references:
            given = each.read(options, own)
            if each.flag in ("--covariate", "--category"):
                covariate = named_like(each.covariate(given).over(cells), axes, grid)
                if str(covariate.name) in covariates:
                    raise InputError(
                        f"Two covariates are called {covariate.name!r}. Name each, as in {each.flag} NAME=FILE."
                    )
                if each.flag == "--category" or isinstance(given, Polygons):
                    covariate = covariate.assign_attrs(flag_values=np.unique(covariate))
                covariates[str(covariate.name)] = covariate
            elif each.flag == "--where":
                where = laid_on(each.mask(given).mask(cells), axes, grid, str(each), field.coords)
            elif isinstance(given, Polygons) or given.dtype.kind not in "fiub":
                raise InputError(f"{each} must hold a number for each cell.")
            elif each.file:
                theirs, ours = (str(holder.attrs.get("units", "")) for holder in (given, field))
                values = laid_on(given, axes, grid, str(each), field.coords)
                values = converted(values, theirs, ours, each.flag, differences=each.flag == "--cell-std")
                fields[each.flag[2:]] = xr.DataArray(values, dims=[axis.name for axis in axes])
            else:
                fields[each.flag[2:]] = given
        for name, variable in own.items():  # The model then keeps it for --by and --where.
            if variable.dtype.kind == "U" and name in covariates and variable.ndim < 3:
                field = field.assign_coords({name: variable.variable})
        located = _limits(flags, field, fields)
        if options.coordinates:
            names = [*field.coords, *field.dims]
            located["coordinates"] = [match_name(split_heading(n)[0], names, "coordinate") for n in options.coordinates]
        if marked := [name for name, each in field.coords.items() if "limit_of" in each.attrs]:
            field = field.drop_vars(marked)
        return cls(dataset, field, axes, fields.get("cell-std"), where, covariates, located, options)

    def announce(self, verb: str) -> None:
        field = self.field
        name = ", ".join(map(str, field.data_vars)) if isinstance(field, xr.Dataset) else field.name
        grid = " × ".join(f"{size} {dim}" for dim, size in field.sizes.items())
        arrays = list(field.data_vars.values()) if isinstance(field, xr.Dataset) else [field]
        gaps = sum(int(array.isnull().sum()) for array in arrays if array.chunks is None)
        missing = f", {gaps:,} missing{' or beyond a limit' * bool(set(_SIDES) & set(self.located))}" if gaps else ""
        announce(f"{verb} {name} on {grid} ({sum(array.size for array in arrays):,} cells{missing})")
        doing("Fitting")

    def arguments(self, flags: TrainingFlags, executor: Any) -> dict[str, Any]:
        """Return the arguments for `ttgp.fit`. Flags override a kernel file."""
        arguments: dict[str, Any] = {"kernel": flags.kernel}
        if flags.kernel_file:
            if flags.terms is not None:
                raise InputError("--terms cannot be combined with a kernel file, which has its own terms.")
            form = take_apart(self.field, None, None)[2]
            arguments = read_kernel_file(flags.kernel_file, self.axes, form.coordinates)
        if flags.mean is not None:
            kind = flags.mean.strip().lower()
            arguments["mean"] = kind if kind.isalpha() else number(kind, "--mean")
        fixed = flags.fixed or []
        values = assignments([text for text in fixed if "=" in text], "--fixed", "NAME or NAME=VALUE")
        names = [*arguments.get("fixed", ()), *(text.strip() for text in fixed if "=" not in text)]
        arguments["fixed"] = dict.fromkeys(names) | {name: number(text, "--fixed") for name, text in values.items()}
        circular = {
            axis_named(name, self.axes).name: False if period.lower() == "no" else number(period, "--circular")
            for name, period in assignments(flags.circular or [], "--circular", "AXIS=PERIOD").items()
        }
        optional = {
            "covariates": self.covariates,
            "transform": flags.transform and transform_of(flags.transform),
            "noise_by": [axis_named(name, self.axes).name for name in names_in(flags.noise_by)],
            "outliers": flags.outliers,
        }
        arguments |= {name: value for name, value in optional.items() if value}
        passed = ("terms", "engine", "seed", "tolerance", "max_evaluations", "max_seconds")
        arguments |= {name: value for name in passed if (value := getattr(flags, name)) is not None}
        arguments |= {"circular": circular or None, "cell_std": self.cell_std, "tiles": tiles_of(flags.tiles)}
        return arguments | {"executor": executor, "progress": training_step}


def show_fit(posterior: Posterior, flags: TrainingFlags, *, in_full: bool = True) -> None:
    """Print the summary, or else only its advice. Say so if ``--transform auto`` chose no transform."""
    if in_full:
        show(str(without_negligible_terms(reworded_summary(posterior.summary(quick=True)))))
    for advice in posterior.report.notes if posterior.report and not in_full else ():
        note(advice)
    if flags.transform and transform_of(flags.transform) == "auto" and not posterior.gp.transform:
        note("--transform auto chose no transform, so the data was fitted as it is.")
