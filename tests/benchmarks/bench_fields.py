"""Every real data set, filled with no options, beside linear interpolation and the best other method.

Each NetCDF file in the folder holds ``truth`` and a mask ``test``. If the folder has a ``targets.csv``, with the
columns name, seconds and rmse, those are shown too.
"""

import csv
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import attempt, figure, line, peak_memory, section_parser, table, timed
from support.pace import pace
from support.real_data import by_eofs, by_forest, interpolations, load, rms


class Case(NamedTuple):
    name: str
    title: str
    gaps: str = "made-up clouds"
    transform: str | None = None
    published: tuple[str, float] | None = None
    mask: str = "test"


HEATON, TRANSDIM = "published by Heaton et al.", "published in transdim"
CASES = [
    Case("satellite_temperature", "Satellite land temperature", "another day's clouds", published=(HEATON, 1.53)),
    Case("alboran_sst", "Alboran Sea temperature", "other days' clouds"),
    Case("pacific_sst", "Pacific sea temperature"),
    Case("winter_height", "Winter geopotential height"),
    Case("annual_temperature", "Annual temperature"),
    Case("storm_temperature", "Storm temperature"),
    Case("sea_ice", "Sea ice"),
    Case("ocean_current", "Ocean current"),
    Case("curvilinear_sst", "Sea temperature, curvilinear"),
    Case("mountains", "Mountains"),
    Case("radar_rain", "Radar rain"),
    Case("zonal_wind", "Zonal wind", "slices and lines"),
    Case("landsat", "Landsat", "stripes"),
    Case("forecast_ensemble", "Forecast ensemble", "a random 70%"),
    Case("germany_pm10", "German PM10", "every seventh station", "auto"),
    Case("irish_wind", "Irish wind", "runs of 30 days", "auto"),
    Case("hangzhou_metro", "Hangzhou metro", "a random 30%", "auto", (TRANSDIM, 24.94)),
    Case("learning_curves", "Learning curves", "the ends of nine in ten"),
    Case("canopy_height", "Canopy height", "whole flight lines"),
    Case("hangzhou_metro", "Hangzhou metro", "a random 90%", "auto", (TRANSDIM, 34.44), "test_sparse"),
    Case("hangzhou_metro", "Hangzhou metro", "whole days", "auto", (TRANSDIM, 47.38), "test_days"),
]


def problem(case, folder, tiny):
    data = load(folder, case.name, tiny)
    hidden = data[case.mask].values > 0
    return data.truth.where(~hidden), hidden, data.truth.values[hidden]


def fill(case, folder, tiny):
    """Return the RMSE, and the cells of the table that only ttgp has."""
    (y, hidden, truth), fit = problem(case, folder, tiny), ttgp.fit

    def results():
        prediction = fit(y, transform=case.transform).predict(where=hidden)
        return [each.values[hidden] for each in (prediction.mean, *prediction.interval(0.95, noise=True))]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ttgp.AccuracyWarning)
        (mean, low, high), seconds = timed(results)
    warned = ", with a warning" * any(issubclass(each.category, ttgp.AccuracyWarning) for each in caught)
    covered = np.mean((low <= truth) & (truth <= high))
    return rms(mean - truth), f"{covered:.1%}{warned}", f"{seconds:.0f} s", f"{peak_memory() / 1e9:.1f} GB"


def others(case, y, hidden, truth):
    """Return the RMSE of each other method, by name."""
    fills = {"the mean": float(y.mean())}
    if y.ndim > 1 and y.dims[0] not in ("y", "lat"):  # A single map has no EOFs.
        fills["EOFs"] = by_eofs(y, hidden)
    if case.name == "learning_curves" and find_spec("sklearn"):
        fills["a random forest"] = by_forest(y, hidden)
    return {name: rms(each - truth) for name, each in fills.items()} | dict([case.published] if case.published else [])


def main(folder, names, tiny):
    rows = (folder / "targets.csv").read_text().splitlines() if (folder / "targets.csv").exists() else []
    slowness = pace()
    targets = {
        row["name"]: f"{row['rmse']} in {slowness * float(row['seconds']):.0f} s" for row in csv.DictReader(rows)
    }
    table(
        "The root-mean-square error (RMSE) of the hidden cells, with the lowest in bold.",
        *("Data", "Cells", "Hidden", "ttgp", "Linear", "Best other", "Covered", "Time", "Memory", "Target"),
    )
    for case in CASES:
        if names and case.name not in names:
            continue
        if not (folder / f"{case.name}.nc").exists():
            line(case.title, "no file", case.gaps, *[""] * 7)
            continue
        found = attempt(fill, case, folder, tiny, seconds=120 * slowness)
        error, *rest = (np.inf, "", "", "") if isinstance(found, str) else found
        y, hidden, truth = problem(case, folder, tiny)
        linear = min(rms(each - truth) for each in interpolations(y, hidden))
        method, other = min(others(case, y, hidden, truth).items(), key=lambda item: item[1])
        best = np.nanmin([error, linear, other])
        scores = [f"**{figure(each)}**" if each == best else figure(each) for each in (error, linear, other)]
        scores = found if isinstance(found, str) else scores[0], scores[1], f"{scores[2]}, {method}"
        target = targets.get(case.name, "") if case.mask == "test" else ""
        line(case.title, " × ".join(f"{n:,}" for n in y.shape), case.gaps, *scores, *rest, target)


if __name__ == "__main__":
    parser = section_parser(__doc__)
    parser.add_argument("names", nargs="*", help="run only these files")
    main(**vars(parser.parse_args()))
