"""The commands and their flags. Each command imports its work only when it runs."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ttgp.cli.flags import (
    BackendFlags,
    DataFlags,
    FitFlags,
    IntervalFlags,
    Json,
    Model,
    PlaceFlags,
    ResultFlags,
    RunFlags,
    Seed,
    TableFlags,
    option,
    switch,
)
from ttgp.cli.session import running

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter as flags, and hand the command the dataclass."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)}
    flags = [
        flag.replace(kind=flag.KEYWORD_ONLY)
        for name, each in own.items()
        for flag in (inspect.signature(groups[name]).parameters.values() if name in groups else [each])
    ]

    def run(**given: Any) -> None:
        made = {name: group(**{f.name: given.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        command(**made, **given)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    run.__dict__["__signature__"] = inspect.Signature(flags)
    return run


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"ttgp {version('ttgp')}")
        raise typer.Exit


@app.callback()
@_grouped
def ttgp(
    backend: BackendFlags,
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    """Fill, denoise and regrid fields with Gaussian processes on grids.

    \b
      ttgp fill cloudy.nc -o filled.nc

    \b
      ttgp fit field.nc -o model.ttgp
      ttgp predict model.ttgp -o smooth.nc --std
    """


@app.command()
@_grouped
def fill(
    context: typer.Context,
    output: Annotated[Path, option("OUT", "The file to write, usually of the data's own kind.", "-o", "--output")],
    data: DataFlags,
    interval: IntervalFlags,
    model: FitFlags,
    tables: TableFlags,
    run: RunFlags,
) -> None:
    """Fill a file's gaps, keep its measured values, and add the spread and a flag."""
    with running(context, run) as executor:
        from ttgp.cli.commands import fill

        fill.run(data, tables, model, interval, output, executor)


@app.command()
@_grouped
def fit(
    context: typer.Context,
    output: Annotated[Path, option("MODEL", "The model file to write.", "-o", "--output")],
    data: DataFlags,
    model: FitFlags,
    tables: TableFlags,
    run: RunFlags,
) -> None:
    """Fit a model to the field in a file. Ctrl-C saves the best model so far."""
    with running(context, run) as executor:
        from ttgp.cli.commands import fit

        fit.run(data, tables, model, output, executor)


@app.command()
@_grouped
def predict(
    context: typer.Context,
    model: Model,
    output: Annotated[
        Path, option("OUT", "The .nc, .zarr, .tif, .nii, .csv or other file to write.", "-o", "--output")
    ],
    places: PlaceFlags,
    wanted: ResultFlags,
    interval: IntervalFlags,
    tables: TableFlags,
    run: RunFlags,
) -> None:
    """Write the filled and denoised field, on its own grid or another."""
    with running(context, run) as executor:
        from ttgp.cli.commands import predict

        predict.run(model, output, places, wanted, interval, tables, executor)


@app.command()
@_grouped
def validate(
    context: typer.Context,
    model: Model,
    run: RunFlags,
    json: Json = False,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="Which cells to hide; by default the model's.")] = None,
) -> None:
    """Hide gaps like the data's own, and score how well they are filled."""
    with running(context, run) as executor:
        from ttgp.cli.commands import validate

        validate.run(model, seed, executor, as_json=json)


@app.command()
@_grouped
def show(
    context: typer.Context,
    *,
    model: Model,
    json: Json = False,
    quick: Annotated[bool, switch("--quick", "Leave out standard errors and calibration, which need solves.")] = False,
    plot: Annotated[Path | None, option("PNG", "Also draw the fit, as PNG, PDF or SVG.", "--plot")] = None,
    at: Annotated[list[str] | None, option("AXIS=VALUE", "Draw the slice nearest to this. Repeatable.", "--at")] = None,
    run: RunFlags,
) -> None:
    """Describe a model: its terms, parameters, convergence and calibration."""
    with running(context, run) as executor:
        from ttgp.cli.commands import show

        show.run(model, executor, as_json=json, quick=quick, plot=plot, at=at or [])


@app.command()
@_grouped
def demo(
    context: typer.Context,
    *,
    output: Annotated[Path, Option("-o", "--output", metavar="PNG", help="The picture.")] = Path("ttgp-demo.png"),
    years: Annotated[int, Option(min=3, max=240, metavar="N", help="How many years to fit.")] = 60,
    seed: Seed = 0,
    backend: BackendFlags,
) -> None:
    """Put noise and clouds on a real climate field, and take them off again."""
    with running(context, RunFlags(**asdict(backend))):
        from ttgp.cli.commands import demo

        demo.run(output, years, seed)


@app.command()
@_grouped
def backends(context: typer.Context, backend: BackendFlags) -> None:
    """List the backends, and say which is active and why."""
    with running(context, RunFlags(**asdict(backend), quiet=True)):
        from ttgp.cli.commands import backends

        backends.run()
