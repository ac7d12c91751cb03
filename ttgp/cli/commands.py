"""The commands and their flags. Each command imports its work only when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _option(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, show_default=False)


def _flag(name: str, text: str) -> Any:
    return Option(name, help=text)


Model = Annotated[Path, Argument(metavar="MODEL", help="A model file.", show_default=False)]
Seed = Annotated[int, Option(min=0, metavar="N", help="The seed of all random draws.")]
Quiet = Annotated[bool, _flag("--quiet", "Show no progress.")]

# Where and how a command runs. ttgp.cli.session reads these from the context.
Backend = Annotated[str | None, _option("NAME", "numpy, torch, cupy or a plugin's name.", "--backend")]
Device = Annotated[str | None, _option("NAME", "cpu, cuda or cuda:N.", "--device")]
Dtype = Annotated[str | None, _option("TYPE", "float64 or float32.", "--dtype")]
Scheduler = Annotated[
    str | None, _option("WHERE", "threads[:N], processes[:N], local[:N] or a Dask scheduler's address.", "--scheduler")
]
Imports = Annotated[
    list[str] | None, _option("MODULE", "A module or .py file that defines your own kernels.", "--import")
]

# How to read a table. Likewise read from the context.
Encoding = Annotated[str | None, _option("NAME", "Tables: the text encoding, such as cp1251.", "--encoding")]
Decimal = Annotated[str | None, _option("point|comma", "Tables: the decimal mark.", "--decimal")]
DateOrder = Annotated[str | None, _option("dmy|mdy", "Tables: how to read 01/02/2020.", "--date-order")]
Sheet = Annotated[str | None, _option("NAME", "Workbooks: the sheet to read.", "--sheet")]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"ttgp {version('ttgp')}")
        raise typer.Exit


@app.callback()
def ttgp(
    backend: Backend = None,
    device: Device = None,
    dtype: Dtype = None,
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    """Fill, denoise and regrid fields with Gaussian processes on grids.

    \b
      ttgp fit field.nc -o model.ttgp
      ttgp predict model.ttgp -o filled.nc --std
    """


@app.command()
def fit(
    context: typer.Context,
    data: Annotated[Path, Argument(metavar="DATA", help="NetCDF, Zarr, .npy, .npz, CSV, TSV or xlsx.")],
    output: Annotated[Path, _option("MODEL", "The model file to write.", "-o", "--output")],
    variable: Annotated[
        list[str] | None, _option("NAME", "The variable or column to fit. Repeat it to fit several.", "--variable")
    ] = None,
    terms: Annotated[int | None, Option(min=1, metavar="R", help="The number of terms; by default, chosen.")] = None,
    kernel: Annotated[
        str | None,
        _option("FAMILY", "matern12, matern32, matern52, se, rq or a .toml file; by default, chosen.", "--kernel"),
    ] = None,
    mean: Annotated[str | None, _option("KIND", "constant (the default), linear or a number.", "--mean")] = None,
    fixed: Annotated[
        list[str] | None, _option("NAME[=VALUE]", "A parameter to leave untrained. Repeatable.", "--fixed", "--fix")
    ] = None,
    circular: Annotated[
        list[str] | None, _option("AXIS=PERIOD", "An axis that wraps around, as in lon=360.", "--circular")
    ] = None,
    cell_std: Annotated[
        str | None, _option("NAME", "The variable that holds each cell's known noise.", "--cell-std")
    ] = None,
    engine: Annotated[str, Option(metavar="NAME", help="auto, cholesky, kronecker, tt or tt-reference.")] = "auto",
    seed: Seed = 0,
    tolerance: Annotated[float | None, _option("NATS", "The standard error wanted on the NLL.", "--tolerance")] = None,
    max_evaluations: Annotated[int | None, Option(min=1, metavar="N", help="Stop training after so many.")] = None,
    plot: Annotated[Path | None, _option("PNG", "Also draw the fit.", "--plot")] = None,
    axes: Annotated[list[str] | None, _option("A,B,...", "Tables and .npz: the coordinate columns.", "--axes")] = None,
    missing: Annotated[
        list[str] | None, _option("VALUE", "A further mark of a gap, such as -999.", "--missing")
    ] = None,
    calendar: Annotated[str | None, _option("NAME", "Tables: the calendar, such as 360_day.", "--calendar")] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    backend: Backend = None,
    device: Device = None,
    dtype: Dtype = None,
    scheduler: Scheduler = None,
    imports: Imports = None,
    quiet: Quiet = False,
) -> None:
    """Fit a model to the field in a file. Ctrl-C saves the best model so far."""
    from ttgp.cli import fitting, session

    flags = fitting.ModelFlags(kernel, terms, mean, fixed or [], circular or [])
    options = {"engine": engine, "seed": seed, "tolerance": tolerance, "max_evaluations": max_evaluations}
    with session.running(context, imports) as executor:
        source = fitting.Source(data, variable or [], cell_std, session.read_options(context))
        fitting.run(source, output, flags, options | {"executor": executor}, plot=plot, quiet=quiet)


@app.command()
def predict(
    context: typer.Context,
    model: Model,
    output: Annotated[Path, _option("OUT", "The .nc, .zarr, .csv or .tsv file to write.", "-o", "--output")],
    grid: Annotated[
        list[str] | None,
        _option(
            "NAME=START:STOP:COUNT",
            "A new axis, ends included. Also NAME=A,B,C; and on dates a step, as in time=2000-01:2001-12:1mo. "
            "Repeatable.",
            "--grid",
        ),
    ] = None,
    like: Annotated[Path | None, _option("FILE", "Take the axes from this file.", "--like")] = None,
    points: Annotated[
        Path | None, _option("CSV", "A table of points, with a column for each axis.", "--points")
    ] = None,
    std: Annotated[bool, _flag("--std", "Also write the standard deviation of the noise-free field.")] = False,
    components: Annotated[bool, _flag("--components", "Also write each term's part of the mean.")] = False,
    samples: Annotated[int, Option(min=0, metavar="N", help="Also write so many joint samples.")] = 0,
    seed: Seed = 0,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    backend: Backend = None,
    device: Device = None,
    dtype: Dtype = None,
    scheduler: Scheduler = None,
    imports: Imports = None,
) -> None:
    """Write the filled and denoised field, on its own grid or another."""
    from ttgp.cli import places, predicting, session
    from ttgp.cli.results import Wanted

    where = places.Where(grid or [], like, points, session.read_options(context))
    with session.running(context, imports) as executor:
        predicting.run(model, output, where, Wanted(std, components, samples, seed), executor)


@app.command()
def show(
    context: typer.Context,
    model: Model,
    json: Annotated[bool, _flag("--json", "Print JSON.")] = False,
    quick: Annotated[bool, _flag("--quick", "Leave out standard errors and calibration, which need solves.")] = False,
    plot: Annotated[Path | None, _option("PNG", "Also draw the fit, as PNG, PDF or SVG.", "--plot")] = None,
    at: Annotated[
        list[str] | None, _option("AXIS=VALUE", "Draw the slice nearest to this. Repeatable.", "--at")
    ] = None,
    backend: Backend = None,
    device: Device = None,
    dtype: Dtype = None,
    imports: Imports = None,
) -> None:
    """Describe a model: its terms, parameters, convergence and calibration."""
    from ttgp.cli import session, showing

    with session.running(context, imports):
        showing.run(model, as_json=json, quick=quick, plot=plot, at=at or [])


@app.command()
def demo(
    context: typer.Context,
    output: Annotated[Path, Option("-o", "--output", metavar="PNG", help="The picture.")] = Path("ttgp-demo.png"),
    years: Annotated[int, Option(min=3, max=240, metavar="N", help="How many years to fit.")] = 60,
    seed: Seed = 0,
    backend: Backend = None,
    device: Device = None,
    dtype: Dtype = None,
) -> None:
    """Add noise to a real climate field, and take it out again."""
    from ttgp.cli import demonstration, session

    with session.running(context):
        demonstration.run(output, years, seed)


@app.command()
def backends(context: typer.Context, backend: Backend = None, device: Device = None, dtype: Dtype = None) -> None:
    """List the backends, and say which is active and why."""
    from ttgp.cli import listing, session

    with session.running(context):
        listing.run()
