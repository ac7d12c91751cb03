"""The flags of each command, and the groups of them that several take. A command's docstring is its help."""

# ruff: noqa: RUF009 (`option` and its kin return a dataclass's field)

from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any


def option(metavar: str | None, text: str, *aliases: str, default: Any = None, **settings: Any) -> Any:
    """Declare a flag, which is called as its field is. The settings are those of `typer.Option`."""
    return field(default=default, metadata={"aliases": aliases, "metavar": metavar, "help": text, **settings})


def switch(text: str) -> Any:
    return option(None, text, default=False)


def argument(metavar: str, text: str) -> Any:
    return field(metadata={"metavar": metavar, "help": text})


def _seed() -> Any:
    return option("N", "The seed of all random draws.", default=0, min=0)


def _tiles() -> Any:
    return option("yes|no|CELLS", "Work in tiles, or in tiles of this size; by default, on large data.")


@dataclass(frozen=True, kw_only=True)
class BackendFlags:
    """Where the arithmetic is done."""

    backend: str | None = option("NAME", "numpy, torch, cupy or a plugin's name.")
    device: str | None = option("NAME", "cpu, cuda or cuda:N.")
    dtype: str | None = option("TYPE", "float64 or float32.")


@dataclass(frozen=True, kw_only=True)
class RunFlags(BackendFlags):
    """How a long command runs."""

    scheduler: str | None = option("WHERE", "threads[:N], processes[:N], local[:N] or a Dask scheduler's address.")
    import_: list[str] | None = option("MODULE", "A module or .py file that defines your own kernels.")
    quiet: bool = switch("Show no progress.")


@dataclass(frozen=True, kw_only=True)
class TableFlags:
    """How to read any table."""

    encoding: str | None = option("NAME", "Tables: the text encoding, such as cp1251.")
    decimal: str | None = option("point|comma", "Tables: the decimal mark.")
    date_order: str | None = option("dmy|mdy", "Tables: how to read 01/02/2020.")
    sheet: str | None = option("NAME", "Workbooks: the sheet to read.")

    @property
    def table_options(self) -> dict[str, Any]:
        return {flag.name: getattr(self, flag.name) for flag in fields(TableFlags)}


@dataclass(frozen=True, kw_only=True)
class TrainingFlags(TableFlags, RunFlags):
    """The data, what to take from it, the model, and its training."""

    data: list[Path] = argument(
        "DATA",
        "NetCDF, Zarr, GeoTIFF, an ESRI ASCII grid, NIfTI, GRIB, .npy, .npz, CSV, TSV or xlsx. "
        "Several files, or a pattern, make a time axis.",
    )
    variable: list[str] | None = option("NAME", "The variable, band or column. Repeat it to fit several.")
    where: str | None = option(
        "MASK",
        "The field's cells: a variable, FILE or FILE:VARIABLE, perhaps with a test, as in land=0; GeoJSON; or all.",
    )
    cell_std: str | None = option("NAME", "The variable, or FILE[:VARIABLE], of each cell's known noise.")
    stations: str | None = option("CSV", "A table with a row for each station: its name and its coordinates.")
    covariate: list[str] | None = option(
        "NAME", "A regressor in the mean: a variable, coordinate or column, or [NAME=]FILE[:VARIABLE]. Repeatable."
    )
    category: list[str] | None = option(
        "NAME", "Like --covariate, where the numbers are the codes of classes. Text needs no such flag."
    )
    below: list[str] | None = option(
        "WORD=LIMIT",
        "The detection limit that a word in a table stands for, as in ND=0.5; <0.5 needs none. "
        "Or a variable, FILE or number that the gaps lie below. Repeatable.",
    )
    above: list[str] | None = option("WORD=LIMIT", "Like --below, for values above a limit.")
    missing: list[str] | None = option("VALUE", "A further mark of a gap, such as -999.")
    axes: list[str] | None = option("A,B,...", "Tables and .npz: the coordinate columns.")
    coordinates: list[str] | None = option("A,B,...", "The columns or variables that locate each point or run.")
    crs: str | None = option("CRS", "The projection of x and y, such as EPSG:32633, where the file gives none.")
    calendar: str | None = option("NAME", "Tables: the calendar, such as 360_day.")

    terms: int | None = option("R", "The number of separable terms in the kernel; by default, chosen.", min=1)
    kernel: str | None = option("FAMILY", "matern12, matern32, matern52, se, rq or a .toml file; by default, chosen.")
    mean: str | None = option("KIND", "constant (the default), linear or a number.")
    transform: str | None = option(
        "KIND", "For skewed or bounded data: auto, log, sqrt, or bounds such as 0:1 and 0:. For directions: angle."
    )
    noise_by: list[str] | None = option("AXIS", "Learn a noise level along this axis. Repeatable.")
    outliers: bool = switch("Find spikes, leave them out of the fit, and flag them.")
    fixed: list[str] | None = option("NAME[=VALUE]", "A hyperparameter to leave untrained. Repeatable.", "--fix")
    circular: list[str] | None = option("AXIS=PERIOD", "An axis that wraps around, as in hour=24; or lon=no.")
    engine: str = option("NAME", "auto, cholesky, kronecker, tt or tt-reference.", default="auto")
    seed: int = _seed()
    tolerance: float | None = option("NATS", "The standard error wanted on the negative log-likelihood.")
    max_evaluations: int | None = option("N", "Stop training after N evaluations of the likelihood.", min=1)
    max_seconds: float | None = option(
        "SECONDS", "Take the best model found in about this time. In fill, it covers the filling too."
    )
    tiles: str | None = _tiles()
    plot: Path | None = option("PNG", "Also draw the result.")

    @property
    def kernel_file(self) -> Path | None:
        return Path(self.kernel) if self.kernel and self.kernel.lower().endswith(".toml") else None


@dataclass(frozen=True, kw_only=True)
class IntervalFlags:
    """The interval to write, if any."""

    interval: str | None = option("LEVEL", "Also write lower and upper, the ends of an interval such as 0.95.")
    noise: bool = switch("Let the interval be that of a new measurement, with its noise.")


@dataclass(frozen=True, kw_only=True)
class Fill(IntervalFlags, TrainingFlags):
    """Fill a file's gaps, keep its measured values, and add the standard deviation and a flag.

    The method is Gaussian-process regression, also known as kriging and as optimal interpolation. The kernel and its
    hyperparameters are learned from the data.
    """

    output: Path = option("OUT", "The file to write, usually of the data's own kind.", "-o", default=MISSING)
    max_gap: list[str] | None = option("AXIS=LENGTH", "Leave a longer run of gaps empty, as in time=6h. Repeatable.")
    max_std: list[str] | None = option(
        "STD", "Leave a cell empty if its standard deviation is larger. For several variables, NAME=STD."
    )
    values_only: bool = switch("Add nothing, and keep the type and packing, so that OUT can stand in for DATA.")
    verbose: bool = switch("Also print the model's terms and hyperparameters.")


@dataclass(frozen=True, kw_only=True)
class Fit(TrainingFlags):
    """Fit a model to the field in a file. Ctrl-C saves the best model so far.

    The method is Gaussian-process regression, also known as kriging and as optimal interpolation.
    """

    output: Path = option("MODEL", "The model file to write.", "-o", default=MISSING)


@dataclass(frozen=True, kw_only=True)
class Predict(IntervalFlags, TableFlags, RunFlags):
    """Write the filled and denoised field, on its own grid or another."""

    model: Path = argument("MODEL", "A model file.")
    output: Path = option("OUT", "The .nc, .zarr, .tif, .nii, .csv or other file to write.", "-o", default=MISSING)
    grid: list[str] | None = option(
        "NAME=START:STOP:COUNT",
        "A new axis, ends included. Also NAME=A,B,C; and on dates a step, as in time=2000-01:2001-12:1mo. Repeatable.",
    )
    like: Path | None = option("FILE", "Take the grid from this file, in any projection.")
    points: Path | None = option("CSV", "A table of points, with a column for each axis.")
    crs: str | None = option("CRS", "The projection of the targets, such as EPSG:32633, where they give none.")
    stations: str | None = option(
        "CSV", "A table of new stations, with their coordinates, to predict a series at each."
    )
    covariate: list[str] | None = option(
        "NAME=FILE", "A covariate, or the height, at the targets: [NAME=]FILE[:VARIABLE] or NAME=NUMBER. Repeatable."
    )
    where: str | None = option(
        "MASK",
        "Predict only here: a mask variable of the data, FILE or FILE:VARIABLE, perhaps with a test, "
        "as in land=0; GeoJSON; or observed, for the cells that were ever measured.",
    )
    average: list[str] | None = option("A,B,...", "Write the average over these axes, weighted by area.")
    by: str | None = option(
        "REGIONS",
        "Average each region: a variable, FILE[:VARIABLE], GeoJSON[:PROPERTY], or a part of dates, as in time.year.",
    )
    std: bool = switch("Also write the standard deviation of the noise-free field.")
    components: bool = switch("Also write each term's part of the mean.")
    samples: int = option("N", "Also write N joint samples of the posterior.", default=0, min=0)
    tiles: str | None = _tiles()
    seed: int = _seed()


@dataclass(frozen=True, kw_only=True)
class Validate(RunFlags):
    """Hide gaps like the data's own, and score how well they are filled."""

    model: Path = argument("MODEL", "A model file.")
    json: bool = switch("Print JSON.")
    folds: str | None = option(
        "FOLDS", "Cross-validate: by a number of folds, by the slices of an axis such as station, or by a mask."
    )
    output: Path | None = option("OUT", "Also write the held-out predictions.", "-o")
    seed: int | None = option("N", "The seed that chooses the hidden cells; by default the model's.", min=0)


@dataclass(frozen=True, kw_only=True)
class Show(RunFlags):
    """Describe a model: its terms, hyperparameters, convergence and calibration."""

    model: Path = argument("MODEL", "A model file.")
    json: bool = switch("Print JSON.")
    quick: bool = switch("Leave out standard errors and calibration, which need solves.")
    plot: Path | None = option("PNG", "Also draw the fit, as PNG, PDF or SVG.")
    at: list[str] | None = option("AXIS=VALUE", "Draw the slice nearest to this. Repeatable.")


@dataclass(frozen=True, kw_only=True)
class Demo(BackendFlags):
    """Put noise and clouds on a real climate field, and take them off again."""

    output: Path = option("PNG", "The picture.", "-o", default=Path("ttgp-demo.png"))
    years: int = option("N", "How many years to fit.", default=60, min=3, max=240)
    seed: int = _seed()


class Backends(BackendFlags):
    """List the backends, and say which is active and why."""


COMMANDS = (Fill, Fit, Predict, Validate, Show, Demo, Backends)
"""Each command is run by the module of its name in `ttgp.cli.commands`."""
