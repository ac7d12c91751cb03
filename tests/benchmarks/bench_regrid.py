"""Denoising and regridding the fields of iris-sample-data, and filling one of them from the command line."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.fields import sample_data
from support.measure import line, section_parser, table, timed
from support.real_data import rms


def real_fields():
    """Return complete fields, each with a map on its last two axes."""
    a1b = sample_data("A1B_north_america.nc", "air_temperature")
    heights = sample_data("hybrid_height.nc", "air_potential_temperature")
    return {
        "A1B": a1b,
        "Its first 60 years": a1b[:60],
        "Its first 4": a1b[:4],
        "One year of E1": sample_data("E1_north_america.nc", "air_temperature")[100],
        "OSTIA, in the Pacific": sample_data("ostia_monthly.nc", "surface_temperature")[:, :17, 212:317],
        "Potential temperature": heights[:, :99, :99],
        "The terrain under it": heights.surface_altitude[:99, :99].reset_coords(drop=True).astype(float),
        "Sea-level pressure": sample_data("rotated_pole.nc", "air_pressure_at_sea_level")[:21, :35],
        "Cloud tops": sample_data("toa_brightness_stereographic.nc", "data")[60:159, 60:199],
        "Electron density": sample_data("space_weather.nc", "Ne"),
        "Electron content": sample_data("space_weather.nc", "TEC"),
    }


def regrid(name, field):
    field = field.sortby(dims := list(field.dims[-2:]))
    coarse, wanted = field[..., ::2, ::2], field[..., 1::2, 1::2]
    old, new = ([part[dim].values for dim in dims] for part in (coarse, wanted))
    maps = coarse.values.reshape(-1, *coarse.shape[-2:])
    spline = np.reshape([RectBivariateSpline(*old, each)(*new) for each in maps], wanted.shape)
    mean, seconds = timed(lambda: ttgp.fit(coarse).predict(dict(zip(dims, new, strict=True))).mean)
    ratio = rms(mean.values - wanted.values) / rms(spline - wanted.values)
    line(name, " × ".join(map(str, coarse.shape)), f"{ratio:.3f}", f"{seconds:.1f} s")


def denoise(field):
    level = float(field.std()) / 10
    noisy = field + level * np.random.default_rng(0).standard_normal(field.shape)
    posterior, seconds = timed(lambda: ttgp.fit(noisy))
    left, found = rms(posterior.predict().mean - field) / level, posterior.gp.noise_std / level
    print(
        f"\nWith noise of 0.1 standard deviations, {len(field)} years of A1B are fitted in {seconds:.1f} s. "
        f"The mean keeps {left:.3f} of that noise, and the fitted level is {found:.3f} of the true one.",
        flush=True,
    )


def fill_by_command(months):
    sea = sample_data("ostia_monthly.nc", "surface_temperature")[:months, :, 260:320].drop_encoding()
    haze = gaussian_filter(np.random.default_rng(0).normal(size=sea.shape), (0, 1.5, 1.5))
    with tempfile.TemporaryDirectory() as folder:
        sea.where(haze < np.quantile(haze, 2 / 3)).to_netcdf(Path(folder, "sea.nc"))
        words = [sys.executable, "-m", "ttgp", "fill", "sea.nc", "-o", "filled.nc", "--plot", "filled.png"]
        seconds = timed(lambda: subprocess.run(words, cwd=folder, check=True, stdout=sys.stderr))[1]
    cells = " × ".join(map(str, sea.shape))
    print(f"\n`ttgp fill --plot` takes {seconds:.1f} s on {cells} cells of OSTIA under clouds. The target is 8 s.")


def main(tiny):
    fields = real_fields()
    table(
        "The odd rows and columns of each map are predicted from the even ones, with no options.",
        *("Field", "Cells given", "RMSE, over a cubic spline's", "Time"),
    )
    for name in ["Sea-level pressure"] if tiny else fields:
        regrid(name, fields[name])
    denoise(fields["A1B"][:8, :8, :8] if tiny else fields["A1B"][:60])
    fill_by_command(1 if tiny else 8)


if __name__ == "__main__":
    main(section_parser(__doc__).parse_args().tiny)
