"""NIfTI 1 and 2, through nibabel. A file holds one variable."""

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.filling import Filling
from ttgp.io.formats.base import CFFormat, shared_dims
from ttgp.io.options import ORIGINAL, Request
from ttgp.model.conventions.dates import are_dates, days_since
from ttgp.model.conventions.frames import even_step, mapping_of, split_affine
from ttgp.model.names import direction_of, listing

_SPACE = ("x", "y", "z")
_UNITS = {"meter": "m", "mm": "mm", "micron": "um", "sec": "s", "msec": "ms", "usec": "us", "hz": "Hz", "ppm": "ppm"}
_UNITS["rads"] = "rad/s"
_MOST_LENGTH = 2**15 - 1  # No axis is longer than this in NIfTI 1.
_MOST_DIMENSIONS = 7
_ALIGNED = 2  # This is the code of an affine that is known to match some other image's.


class Nifti(CFFormat):
    name = "NIfTI"
    suffixes = (".nii", ".nii.gz", ".hdr", ".img")
    written = single = (".nii", ".nii.gz")
    packages, extra = ("nibabel",), "nifti"

    def recognises(self, path: Path, start: bytes) -> bool:
        return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        import nibabel

        image = nibabel.load(path, mmap=False)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError("It is not a NIfTI image. An Analyze file cannot tell left from right; convert it first.")
        shape = (*image.shape, *[1] * (3 - image.ndim))
        values = np.broadcast_to(np.float32(0), shape)
        if request is not None:
            host_backend().require_memory(24 * math.prod(shape), "Reading it", "Crop it first.")
            _check_checksum(path)
            values = np.asanyarray(image.dataobj).reshape(shape)
        # Each axis of voxels is named after the direction of the world that it is nearest to.
        directions, steps, starts = split_affine(image.affine[:3])
        nearest = nibabel.io_orientation(image.affine)[:, 0].astype(int)
        space, time = (_UNITS.get(units, "") for units in image.header.get_xyzt_units())
        coordinates = {
            _SPACE[k]: xr.Variable(_SPACE[k], starts[d] + steps[d] * np.arange(shape[d]), {"units": space or "mm"})
            for d, k in enumerate(nearest)
        }
        time_step = float(image.header["pixdim"][4]) or 1.0
        if len(shape) > 3:
            name = "frequency" if time in ("Hz", "ppm", "rad/s") else "time"
            times = float(image.header["toffset"]) + time_step * np.arange(shape[3])
            coordinates[name] = xr.Variable(name, times, {"units": time} if time else {})
        dims = [*coordinates, *(f"axis{d}" for d in range(4, len(shape)))]
        order = np.argsort(nearest)
        qform, qform_code = image.header.get_qform(coded=True)
        mapping = {
            "axis_directions": directions[:, order].ravel(),
            "axis_steps": np.append(steps[order], time_step),
            "sform_code": int(image.header["sform_code"]),
            "qform_code": int(qform_code) if qform_code and np.allclose(qform, image.affine, atol=1e-3) else 0,
        }
        dataset = xr.Dataset({"values": (dims, values, {"grid_mapping": "affine"})}, coordinates)
        dataset = dataset.assign_coords(affine=((), 0, mapping))
        dataset.encoding["header"] = image.header
        yield {"/": dataset}

    def check(self, dataset: xr.Dataset) -> None:
        _geometry(dataset)

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        import nibabel

        (space, time, affine, steps), mapping = _geometry(dataset), mapping_of(dataset.coords)
        original = dataset.encoding.get("header")
        for path, field in zip(self.files(draft, dataset), dataset.values(), strict=True):
            values = field.transpose(*space, *time, ...).values
            values = values.reshape(*values.shape[: len(space)], *[1] * (3 - len(space)), *values.shape[len(space) :])
            is_second = max(values.shape) > _MOST_LENGTH or isinstance(original, nibabel.Nifti2Header)
            kind = nibabel.Nifti2Image if is_second else nibabel.Nifti1Image
            dtype = values.dtype if values.dtype.kind == "f" else np.result_type(values.dtype, "uint8")
            if original is not None:
                values = values.reshape(original.get_data_shape())
                image = kind(values, original.get_best_affine(), original, dtype=dtype)
                if path != draft:  # The range to display, and the meaning, are those of the values alone.
                    image.header["cal_min"] = image.header["cal_max"] = image.header["intent_code"] = 0
            else:
                image = kind(values.astype(dtype, copy=False), affine, dtype=dtype)
                image.set_sform(affine, int(mapping.get("sform_code") or mapping.get("qform_code") or _ALIGNED))
                image.set_qform(affine, int(mapping.get("qform_code", 0)))
                _describe_axes(image.header, dataset, space, time, steps)
                image.header["descrip"] = str(field.attrs.get("long_name", field.name)).encode()[:79]
            nibabel.save(image, path)

    def check_filling(self, filling: Filling, output: Path) -> None:
        if filling.values_only and filling.path.suffix.lower() in (".hdr", ".img"):
            raise InputError("--values-only cannot stand in for a pair of .hdr and .img. Convert it to .nii first.")

    def write_filled(self, filling: Filling, draft: Path) -> None:
        import nibabel

        if not filling.values_only:
            filling.result.encoding = filling.source.encoding[ORIGINAL].encoding
            self.write(filling.result, draft)
            return
        (name,), proxy = filling.flags, nibabel.load(filling.path).dataobj
        with nibabel.openers.Opener(filling.path) as file:
            content = bytearray(file.read())
        stored = np.frombuffer(content, proxy.dtype, math.prod(proxy.shape), proxy.offset)
        packing = {"scale_factor": float(proxy.slope), "add_offset": float(proxy.inter)}
        new = filling.new_values(name).values.ravel(order="F")
        stored[:] = filling.patched(name, xr.Variable("voxel", stored, packing), new)
        with nibabel.openers.Opener(draft, "wb") as file:
            file.write(content)


def _check_checksum(path: Path) -> None:
    """nibabel stops at the last value, short of the checksum that shows whether the values are right."""
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as stream:
            while stream.read(2**24):
                pass


def _geometry(dataset: xr.Dataset) -> tuple[list[str], list[str], Any, dict[str, float]]:
    """Return the axes of space, that of time if any, the (4, 4) affine, and each axis's step."""
    fields, mapping = list(dataset.data_vars.values()), mapping_of(dataset.coords)
    shared = shared_dims(dataset)
    time = [dim for dim in shared if are_dates(dataset[dim]) or direction_of(dim, dataset[dim].attrs) == "T"][:1]
    space = [dim for dim in shared if dim not in time][:3]
    time = time or [dim for dim in shared if dim not in space][:1]
    is_scattered = any(c.ndim == 1 and c.dims[0] not in dataset.coords for c in dataset.coords.values())
    if is_scattered or max(field.ndim for field in fields) + 3 - len(space) > _MOST_DIMENSIONS:
        raise InputError(f"NIfTI holds a grid of up to seven axes, and this lies along {listing(shared)}. Write .nc.")
    is_ours = "axis_directions" in mapping and set(space) == set(_SPACE)
    known = dict(zip((*_SPACE, *time), mapping["axis_steps"], strict=False)) if is_ours else {}
    steps = {}
    for dim in (*space, *time):
        values = dataset[dim].values
        values = 86_400 * days_since(values, values[0]) if are_dates(values) else values
        step = known.get(dim, 1.0) if len(values) == 1 and values.dtype.kind in "fiu" else even_step(values)
        if step is None or (dim in time and step < 0):
            raise InputError(f"NIfTI needs even steps along {dim}. Write .nc instead, or choose them with --grid.")
        steps[dim] = step
    directions = np.eye(3)
    if is_ours:
        directions = np.reshape(mapping["axis_directions"], (3, 3))[:, [_SPACE.index(dim) for dim in space]]
    padding = 3 - len(space)
    affine = np.eye(4)
    affine[:3, :3] = directions * ([steps[dim] for dim in space] + [1.0] * padding)
    affine[:3, 3] = directions @ ([float(dataset[dim][0]) for dim in space] + [0.0] * padding)
    return space, time, affine, steps


def _describe_axes(header: Any, dataset: xr.Dataset, space: list[str], time: list[str], steps: Any) -> None:
    names = {units: name for name, units in _UNITS.items()}
    in_space = dataset[space[0]].attrs.get("units") if space else None
    in_time = ""
    if time:
        is_dated = are_dates(dataset[time[0]])
        in_time = "s" if is_dated else str(dataset[time[0]].attrs.get("units"))
        header["pixdim"][4], header["toffset"] = steps[time[0]], 0 if is_dated else float(dataset[time[0]][0])
    lengths = ("m", "mm", "um")
    in_space, in_time = in_space if in_space in lengths else "", "" if in_time in lengths else in_time
    header.set_xyzt_units(names.get(in_space), names.get(in_time))
