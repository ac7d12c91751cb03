"""The file formats. A new one is a subclass of `base.Format` in a file of its own, and an entry in `FORMATS`."""

from pathlib import Path

from ttgp.errors import InputError
from ttgp.io.formats.ascii_grid import AsciiGrid
from ttgp.io.formats.base import Format
from ttgp.io.formats.geotiff import GeoTiff
from ttgp.io.formats.grib import Grib
from ttgp.io.formats.netcdf import NetCDF
from ttgp.io.formats.nifti import Nifti
from ttgp.io.formats.numpy import NumPy
from ttgp.io.formats.tables.format import TextTable, Workbook
from ttgp.io.formats.zarr import Zarr

FORMATS: list[Format] = [NetCDF(), Zarr(), GeoTiff(), AsciiGrid(), Nifti(), Grib(), NumPy(), TextTable(), Workbook()]

_SIGNATURE_BYTES = 512  # NIfTI's mark is the last, at byte 344.


def format_of(path: Path) -> Format:
    """Return the format of a file that exists: by its first bytes, or else by its name."""
    start = b""
    if not path.is_dir():
        with path.open("rb") as stream:
            start = stream.read(_SIGNATURE_BYTES)
        if not start:
            raise InputError("It is empty.")
    alike = [each for each in FORMATS if each.is_folder == path.is_dir()]
    found = [each for each in alike if each.recognises(path, start)]
    if not found and path.is_dir():
        raise InputError(
            "It is a folder, and not a Zarr store. For a stack of its files, give a pattern such as '*.tif'."
        )
    found = found or [each for each in alike if path.name.lower().endswith(each.suffixes)]
    if not found:
        raise InputError(f"Its kind is not known. Expected {', '.join(each.suffixes[0] for each in FORMATS)}.")
    found[0].require_packages()
    return found[0]


def format_for(path: Path) -> Format:
    """Return the format that the name of an output asks for."""
    found = next((each for each in FORMATS if path.name.lower().endswith(each.written)), None)
    if found is None:
        raise InputError(f"its name must end in {', '.join(end for each in FORMATS for end in each.written[:2])}.")
    found.require_packages()
    return found
