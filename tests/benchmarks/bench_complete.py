"""Complete fields with no options, and what a second core and the PyTorch backend do to the time."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import numpy as np

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.fields import sample_data
from support.measure import attempt, line, peak_memory, section_parser, table, timed
from support.pace import pace
from support.real_data import load

FIELDS = {
    "winter_height": "Winter geopotential height",
    "annual_temperature": "Annual temperature",
    "zonal_wind": "Zonal wind",
    "landsat": "Landsat",
    "sea_ice": "Sea ice",
    "radar_rain": "Radar rain",
    "forecast_ensemble": "Forecast ensemble",
    "A1B": "A1B",
}
COMPARED = [("annual_temperature", False), ("landsat", False), ("storm_temperature", True)]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def fit(folder, name, tiny, is_cloudy=False, backend="numpy"):
    """Return the mean, the std, the seconds that they took with the fit, and the peak memory."""
    if name == "A1B":
        y = sample_data("A1B_north_america.nc", "air_temperature")[(slice(8 if tiny else None),) * 3]
    else:
        data = load(folder, name, tiny)
        y = data.truth.where(data.test == 0) if is_cloudy else data.truth
    fit = ttgp.fit

    def results():
        prediction = fit(y).predict()
        return np.asarray(prediction.mean), np.asarray(prediction.std)

    with ttgp.config(backend=backend, device="cpu"):
        (mean, std), seconds = timed(results)
    return mean, std, seconds, peak_memory()


def main(folder, tiny):
    table(
        "The fit, the mean and `std` of whole fields, with no options. The target is 4 s plus 15 s a million cells.",
        *("Data", "Cells", "Time", "Target", "Memory"),
    )
    slowness, found = pace(), {}
    for name, title in list(FIELDS.items())[-1 if tiny else 0 :]:
        result = found[name, False] = attempt(fit, folder, name, tiny, seconds=60 * slowness)
        if isinstance(result, str):
            line(title, "", result, "", "")
            continue
        mean, _, seconds, memory = result
        cells, target = " × ".join(map(str, mean.shape)), (4 + 15e-6 * mean.size) * slowness
        line(title, cells, f"{seconds:.1f} s", f"{target:.1f} s", f"{memory / 1e9:.1f} GB")
    table(
        "The same work on one thread, and with PyTorch on the CPU, over its time with NumPy on all cores. The targets "
        "are at least 1.6 on two cores, and at most 1.5. In brackets is the mean's largest change, over `std`.",
        *("Data", "NumPy", "One thread", "PyTorch"),
    )
    for name, is_cloudy in COMPARED[-1 if tiny else 0 :]:
        arguments = fit, folder, name, tiny, is_cloudy
        usual = found.get((name, is_cloudy)) or attempt(*arguments, seconds=60 * slowness)
        title = name.replace("_", " ").capitalize() + ", under clouds" * is_cloudy
        if isinstance(usual, str):
            line(title, usual, "", "")
            continue
        with patch.dict(os.environ, ONE_THREAD):
            alone = attempt(*arguments, seconds=90 * slowness)
        torch = attempt(*arguments, "torch", seconds=90 * slowness) if find_spec("torch") else "not installed"
        line(title, f"{usual[2]:.1f} s", beside(alone, *usual[:3]), beside(torch, *usual[:3]))


def beside(result, mean, std, seconds):
    if isinstance(result, str):
        return result
    return f"{result[2] / seconds:.2f} ({np.nanmax(abs(result[0] - mean) / std):.1g})"


if __name__ == "__main__":
    main(**vars(section_parser(__doc__).parse_args()))
