"""What ``ttgp fit`` and ``ttgp fill`` share: reading the data, and the arguments of `ttgp.fit`."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.posterior import Posterior
from ttgp.cli.arguments import assignments, number, transform_of
from ttgp.cli.covariates import Covariate, by_name
from ttgp.cli.flags import DataFlags, FitFlags, TableFlags
from ttgp.cli.masks import Reference, laid_on, named_like
from ttgp.cli.remedies import with_flags
from ttgp.cli.terminal import announce, doing, training_step
from ttgp.cli.tiles import tiles_of
from ttgp.errors import InputError
from ttgp.io.formats.tables.layout import split_heading
from ttgp.io.kernel_file import read_kernel_file
from ttgp.io.options import OTHER_VARIABLE, ReadOptions
from ttgp.io.reading import as_field, read_variables, split_sheet
from ttgp.io.stacks import expanded
from ttgp.model.axes import Axis
from ttgp.model.conventions.units import converted
from ttgp.model.inputs import take_apart
from ttgp.model.matching import axis_named
from ttgp.model.names import find_name


def inputs_of(data: DataFlags, model: FitFlags) -> list[Path]:
    """Return every file that the flags have read."""
    files = [*expanded(data.data), *(reference.file for reference in _references(data).values()), model.kernel_file]
    files += [Covariate.parse(text).file for text in data.covariate or ()]
    return [file for file in (*files, split_sheet(data.stations)[0] if data.stations else None) if file is not None]


def described(posterior: Posterior) -> str:
    """Return what is printed after a fit, with flags in its advice."""
    summary = posterior.summary(quick=True)
    return str(replace(summary, notes=list(map(with_flags, summary.notes))))


def _references(data: DataFlags) -> dict[str, Reference]:
    typed = {"--cell-std": data.cell_std, "--where": data.where}
    return {flag: Reference.parse(text, flag) for flag, text in typed.items() if text is not None}


def _read(
    data: DataFlags, options: ReadOptions, extras: list[str]
) -> tuple[xr.Dataset, xr.DataArray | xr.Dataset, dict[str, xr.DataArray]]:
    """Return all that was read, the field, and each extra, which is one of its coordinates or a further variable."""
    extras = list(dict.fromkeys(extras))
    dataset = read_variables(data.data, data.variable or [], extras, options)
    names = {typed: name for typed in extras if (name := find_name(split_heading(typed)[0], dataset.coords))}
    variables, further = list(map(str, dataset.data_vars)), [typed for typed in extras if typed not in names]
    count = len(variables) - len(further)
    if count < 1:
        raise InputError(OTHER_VARIABLE)
    names |= dict(zip(further, variables[count:], strict=True))
    return dataset, as_field(dataset, variables[:count]), {typed: dataset[name] for typed, name in names.items()}


@dataclass(frozen=True)
class Source:
    """The data as its reader gave it, the field in it, and that field's axes, known noise, mask and covariates."""

    dataset: xr.Dataset
    field: xr.DataArray | xr.Dataset
    axes: list[Axis]
    cell_std: xr.DataArray | None
    where: NDArray[np.bool_] | bool | None
    covariates: dict[str, xr.DataArray]

    @classmethod
    def read(cls, data: DataFlags, tables: TableFlags) -> Self:
        doing("Reading")
        columns = [name.strip() for names in data.axes or () for name in names.split(",")]
        options = ReadOptions(
            axes=columns, missing=data.missing or (), calendar=data.calendar, stations=data.stations, **asdict(tables)
        )
        references = _references(data)
        words = [
            word for word in ("all", "observed") if "--where" in references and references["--where"].is_word(word)
        ]
        if words:
            del references["--where"]
        wanted = [Covariate.parse(text) for text in data.covariate or ()]
        sources = [*references.values(), *(each.source for each in wanted)]
        extras = [str(each.name) for each in sources if isinstance(each, Reference) and not each.file]
        dataset, field, own = _read(data, options, extras)
        found = {flag: each.read(options) if each.file else own[str(each.name)] for flag, each in references.items()}
        axes = take_apart(field, None, None)[1]

        def on_grid(flag: str, values: xr.DataArray) -> NDArray[Any]:
            return laid_on(values, axes, [axis.values for axis in axes], references[flag], field.coords)

        cell_std = found.get("--cell-std")
        if cell_std is not None and references["--cell-std"].file:
            units = (str(each.attrs.get("units", "")) for each in (cell_std, field))
            spread = converted(
                on_grid("--cell-std", cell_std), next(units), next(units), "--cell-std", differences=True
            )
            cell_std = xr.DataArray(spread, dims=[axis.name for axis in axes])
        where = on_grid("--where", references["--where"].mask(found["--where"])) if "--where" in found else None
        covariates = [named_like(each.read(options, own), axes, [axis.values for axis in axes]) for each in wanted]
        return cls(dataset, field, axes, cell_std, True if words == ["all"] else where, by_name(covariates))

    def announce(self, verb: str) -> None:
        field = self.field
        name = ", ".join(map(str, field.data_vars)) if isinstance(field, xr.Dataset) else field.name
        grid = " × ".join(f"{size} {dim}" for dim, size in field.sizes.items())
        arrays = list(field.data_vars.values()) if isinstance(field, xr.Dataset) else [field]
        gaps = sum(int(array.isnull().sum()) for array in arrays if array.chunks is None)
        missing = f", {gaps:,} missing" if gaps else ""
        announce(f"{verb} {name} on {grid} ({sum(array.size for array in arrays):,} cells{missing})")
        doing("Fitting")

    def arguments(self, flags: FitFlags, executor: Any) -> dict[str, Any]:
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
        noise_by = [name.strip() for names in flags.noise_by or () for name in names.split(",")]
        optional = {
            "covariates": self.covariates,
            "transform": flags.transform and transform_of(flags.transform),
            "noise_by": [axis_named(name, self.axes).name for name in noise_by],
            "outliers": flags.outliers,
        }
        arguments |= {name: value for name, value in optional.items() if value}
        passed = ("terms", "engine", "seed", "tolerance", "max_evaluations", "max_seconds")
        arguments |= {name: value for name in passed if (value := getattr(flags, name)) is not None}
        return arguments | {
            "circular": circular or None,
            "cell_std": self.cell_std,
            "executor": executor,
            "tiles": tiles_of(flags.tiles),
            "progress": training_step,
        }
