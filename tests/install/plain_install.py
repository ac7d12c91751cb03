"""Run by ``nox -s packaging`` outside the checkout: an install with no extras fits and predicts a NetCDF file."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr


def main():
    for package in ("ttgp", "ttgp_backends", "ttgp_conformance"):
        marker = Path(importlib.util.find_spec(package).origin).with_name("py.typed")
        assert marker.is_file(), f"{marker} is missing"
        assert marker.is_relative_to(sys.prefix), f"{package} is not the installed copy"
    for optional in ("matplotlib", "dask", "torch", "hypothesis"):
        assert importlib.util.find_spec(optional) is None, f"{optional} came with a plain install"

    x, t = np.linspace(0, 1, 30), np.arange(40.0)
    truth = np.outer(np.cos(t / 6), np.sin(4 * x))
    noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
    xr.DataArray(noisy, coords={"t": t, "x": x}, name="field").to_netcdf("data.nc")
    for command in ("backends", "fit data.nc -o model.nc", "show model.nc", "predict model.nc -o out.nc --std"):
        subprocess.run(["ttgp", *command.split()], check=True)
    with xr.open_dataset("out.nc") as result:
        assert np.std(result["mean"].values - truth) < 0.05
        assert 0 < result["std"].mean() < 0.05


if __name__ == "__main__":
    main()
