"""The groups of flags that several commands take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def option(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, show_default=False)


def switch(name: str, text: str) -> Any:
    return Option(name, help=text)


Model = Annotated[Path, Argument(metavar="MODEL", help="A model file.", show_default=False)]
Seed = Annotated[int, Option(min=0, metavar="N", help="The seed of all random draws.")]
Tiles = Annotated[
    str | None, option("yes|no|CELLS", "Work in tiles, or in tiles of this size; by default, on large data.", "--tiles")
]
Json = Annotated[bool, switch("--json", "Print JSON.")]


@dataclass(frozen=True)
class BackendFlags:
    """Where the arithmetic is done."""

    backend: Annotated[str | None, option("NAME", "numpy, torch, cupy or a plugin's name.", "--backend")] = None
    device: Annotated[str | None, option("NAME", "cpu, cuda or cuda:N.", "--device")] = None
    dtype: Annotated[str | None, option("TYPE", "float64 or float32.", "--dtype")] = None


@dataclass(frozen=True)
class RunFlags(BackendFlags):
    """How a long command runs."""

    scheduler: Annotated[
        str | None,
        option("WHERE", "threads[:N], processes[:N], local[:N] or a Dask scheduler's address.", "--scheduler"),
    ] = None
    imports: Annotated[
        list[str] | None, option("MODULE", "A module or .py file that defines your own kernels.", "--import")
    ] = None
    quiet: Annotated[bool, switch("--quiet", "Show no progress.")] = False


@dataclass(frozen=True)
class TableFlags:
    """How to read any table."""

    encoding: Annotated[str | None, option("NAME", "Tables: the text encoding, such as cp1251.", "--encoding")] = None
    decimal: Annotated[str | None, option("point|comma", "Tables: the decimal mark.", "--decimal")] = None
    date_order: Annotated[str | None, option("dmy|mdy", "Tables: how to read 01/02/2020.", "--date-order")] = None
    sheet: Annotated[str | None, option("NAME", "Workbooks: the sheet to read.", "--sheet")] = None


@dataclass(frozen=True)
class DataFlags:
    """The data, and what to take from it."""

    data: Annotated[
        list[Path],
        Argument(
            metavar="DATA",
            help="NetCDF, Zarr, GeoTIFF, an ESRI ASCII grid, NIfTI, GRIB, .npy, .npz, CSV, TSV or xlsx. "
            "Several files, or a pattern, make a time axis.",
            show_default=False,
        ),
    ]
    variable: Annotated[
        list[str] | None, option("NAME", "The variable, band or column. Repeat it to fit several.", "--variable")
    ] = None
    where: Annotated[
        str | None,
        option(
            "MASK",
            "The cells that belong to the field: a variable, FILE or FILE:VARIABLE, "
            "perhaps with a test, as in land=0; or all.",
            "--where",
        ),
    ] = None
    cell_std: Annotated[
        str | None, option("NAME", "The variable, or FILE[:VARIABLE], of each cell's known noise.", "--cell-std")
    ] = None
    stations: Annotated[
        str | None, option("CSV", "A table with a row for each station: its name and its place.", "--stations")
    ] = None
    covariate: Annotated[
        list[str] | None,
        option(
            "NAME",
            "A regressor in the mean: a variable, coordinate or column, or [NAME=]FILE[:VARIABLE]. Repeatable.",
            "--covariate",
        ),
    ] = None
    missing: Annotated[list[str] | None, option("VALUE", "A further mark of a gap, such as -999.", "--missing")] = None
    axes: Annotated[list[str] | None, option("A,B,...", "Tables and .npz: the coordinate columns.", "--axes")] = None
    calendar: Annotated[str | None, option("NAME", "Tables: the calendar, such as 360_day.", "--calendar")] = None


@dataclass(frozen=True)
class FitFlags:
    """The model, and its training."""

    terms: Annotated[int | None, Option(min=1, metavar="R", help="The number of terms; by default, chosen.")] = None
    kernel: Annotated[
        str | None,
        option("FAMILY", "matern12, matern32, matern52, se, rq or a .toml file; by default, chosen.", "--kernel"),
    ] = None
    mean: Annotated[str | None, option("KIND", "constant (the default), linear or a number.", "--mean")] = None
    transform: Annotated[
        str | None,
        option("KIND", "For skewed or bounded data: auto, log, sqrt, or bounds such as 0:1 and 0:.", "--transform"),
    ] = None
    noise_by: Annotated[
        list[str] | None, option("AXIS", "Learn a noise level along this axis. Repeatable.", "--noise-by")
    ] = None
    outliers: Annotated[bool, switch("--outliers", "Let spikes lose their weight, and mark them.")] = False
    fixed: Annotated[
        list[str] | None, option("NAME[=VALUE]", "A parameter to leave untrained. Repeatable.", "--fixed", "--fix")
    ] = None
    circular: Annotated[
        list[str] | None, option("AXIS=PERIOD", "An axis that wraps around, as in hour=24; or lon=no.", "--circular")
    ] = None
    engine: Annotated[str, Option(metavar="NAME", help="auto, cholesky, kronecker, tt or tt-reference.")] = "auto"
    seed: Seed = 0
    tolerance: Annotated[float | None, option("NATS", "The standard error wanted on the NLL.", "--tolerance")] = None
    max_evaluations: Annotated[int | None, Option(min=1, metavar="N", help="Stop training after so many.")] = None
    max_seconds: Annotated[
        float | None, option("SECONDS", "Take the best model found in about this time.", "--max-seconds")
    ] = None
    tiles: Tiles = None
    plot: Annotated[Path | None, option("PNG", "Also draw the fit.", "--plot")] = None

    @property
    def kernel_file(self) -> Path | None:
        return Path(self.kernel) if self.kernel and self.kernel.lower().endswith(".toml") else None


@dataclass(frozen=True)
class IntervalFlags:
    """The interval to write, if any."""

    interval: Annotated[
        str | None, option("LEVEL", "Also write lower and upper, the ends of an interval such as 0.95.", "--interval")
    ] = None
    noise: Annotated[bool, switch("--noise", "Let the interval be that of a new measurement, with its noise.")] = False


@dataclass(frozen=True)
class PlaceFlags:
    """Where to predict."""

    grid: Annotated[
        list[str] | None,
        option(
            "NAME=START:STOP:COUNT",
            "A new axis, ends included. Also NAME=A,B,C; and on dates a step, as in time=2000-01:2001-12:1mo. "
            "Repeatable.",
            "--grid",
        ),
    ] = None
    like: Annotated[Path | None, option("FILE", "Take the grid from this file.", "--like")] = None
    points: Annotated[Path | None, option("CSV", "A table of points, with a column for each axis.", "--points")] = None
    stations: Annotated[
        str | None,
        option("CSV", "A table of new stations, with their places, to predict a series at each.", "--stations"),
    ] = None
    covariate: Annotated[
        list[str] | None,
        option(
            "NAME=FILE",
            "A covariate, or the height, at the new places: [NAME=]FILE[:VARIABLE] or NAME=NUMBER. Repeatable.",
            "--covariate",
        ),
    ] = None
    where: Annotated[
        str | None,
        option(
            "MASK",
            "Predict only here: a mask variable of the data, FILE or FILE:VARIABLE, perhaps with a test, "
            "as in land=0; or observed, for the cells that were ever measured.",
            "--where",
        ),
    ] = None


@dataclass(frozen=True)
class ResultFlags:
    """What to write beside the mean."""

    std: Annotated[bool, switch("--std", "Also write the standard deviation of the noise-free field.")] = False
    components: Annotated[bool, switch("--components", "Also write each term's part of the mean.")] = False
    samples: Annotated[int, Option(min=0, metavar="N", help="Also write so many joint samples.")] = 0
    tiles: Tiles = None
    seed: Seed = 0
