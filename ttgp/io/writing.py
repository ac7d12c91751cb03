"""Results in the format that their name asks for. Lazy variables are written chunk by chunk."""

from pathlib import Path

import xarray as xr

from ttgp.backend.threads import one_host_thread
from ttgp.errors import InputError
from ttgp.io.atomic import PathLike, check_writable, replacing
from ttgp.io.cf.groups import linked_in
from ttgp.io.errors import reworded
from ttgp.io.filling import Filling
from ttgp.io.formats import format_for
from ttgp.io.formats.base import Format
from ttgp.io.options import note
from ttgp.model.conventions.companions import companions_of


def check_output(path: PathLike, data: xr.Dataset | None = None) -> Format:
    """Return the format that `write` would use. Raise InputError if it could not write here, or not this grid."""
    with reworded(lambda message: f"Cannot write {path}: " + message):
        form = format_for(Path(path))
        if data is not None:
            form.check(data)
    check_writable(path, store=form.is_folder)
    return form


def write(data: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write NetCDF, Zarr, GeoTIFF, an ESRI ASCII grid, NIfTI, .npy, .npz or a table, by the extension.

    An earlier file stays whole until the new one is.

    Parameters
    ----------
    data : (n_1, ..., n_D) DataArray or Dataset
        Where a file holds one variable, the first goes to ``path`` and the others beside it, as in ``out_std.nii``.
    path : path
        A table has one row per cell. Its units and calendar go in ``<path>-metadata.json``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> table = pathlib.Path(folder.name, "profile.csv")
    >>> write(xr.DataArray([11.3, 9.9], {"depth": [0, 10]}, name="temp"), table)
    >>> table.read_text().split()
    ['depth,temp', '0,11.3', '10,9.9']
    >>> folder.cleanup()
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"data must be an xarray Dataset or DataArray, not {type(data).__name__}.")
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "values")
    if not dataset.data_vars:
        raise InputError(f"Cannot write {path}: there is no variable to write.")
    absent = linked_in(dataset) - set(dataset.variables)
    dataset = dataset.assign_coords({name: each for name, each in companions_of(data).items() if name in absent})
    form = check_output(path, dataset)
    stale = [each for file in form.files(Path(path).expanduser(), dataset.data_vars) for each in form.sidecars(file)]
    # Lazy variables are computed as they are written, by threads that already fill the cores.
    with replacing(path, store=form.is_folder, stale=stale) as draft, one_host_thread():
        form.write(dataset, draft)


def check_filling(filling: Filling, path: Path) -> list[Path]:
    """Return the files that `write_filled` would write. Raise InputError if it could not."""
    form = check_output(path)
    with reworded(lambda message: f"Cannot write {path}: " + message):
        form.check_filling(filling, path)
    return form.filled_files(filling, path)


def write_filled(filling: Filling, path: Path) -> None:
    """Write a copy of a file with its gaps filled. An earlier file stays whole until the new one is."""
    form = check_output(path)
    stale = [each for file in form.filled_files(filling, path.expanduser()) for each in form.sidecars(file)]
    with replacing(path, store=form.is_folder, stale=stale) as draft, one_host_thread():
        form.write_filled(filling, draft)
    for name, count in (+filling.clipped).items():
        values = f"{count:,} filled value{'s' * (count > 1)} of {name}"
        note(f"{values} did not fit its type or valid range, and {'were' if count > 1 else 'was'} clipped.")
