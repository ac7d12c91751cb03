"""Files with random siblings, types, marks of gaps and metadata, and what each format's own library finds in them.

Each maker writes a file with a gappy variable, and returns the flags that name it. Each finder returns all that the
file holds as a flat dict, in which that variable's stored numbers are under ``FIELD``.
"""

import csv
import datetime
import io
import warnings
import zipfile
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import openpyxl
import rasterio
import zarr
from rasterio.rpc import RPC

from support.files import UTM

FIELD = "the field"
SHAPE = 4, 5, 6
TRUTH = 40 + 3 * np.sin(np.indices(SHAPE).sum(axis=0) / 4) + np.arange(6)
GAPS = np.isin(np.arange(TRUTH.size), [8, 9, 44, 75, 100]).reshape(SHAPE)
TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"]
TEXTS = ["01234", "1.10", "A", "a", "None", "NA", "", " x ", "1e5", "-", "é", "0x1F", "+49 30 1", "a,b;c", 'say "hi"']
TEXTS += ["12345678901234567890", "12345678901234567891", "two\nlines", "01/02/2020", "TRUE"]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def noise(random, dtype, shape):
    """Return numbers from all over a type's range, with both its ends and zero."""
    if np.dtype(dtype).kind == "f":
        ends = [np.nan, -9999, 0]
        values = random.normal(0, 1e3, shape).astype(dtype)
    else:
        ends = [np.iinfo(dtype).min, np.iinfo(dtype).max, 0]
        values = random.integers(*ends[:2], shape, dtype, endpoint=True)
    values.flat[: len(ends)] = ends[: values.size]
    return values


def stored_field(random, types):
    """Return the field as it is stored, the mark of its gaps, and its scale and offset."""
    dtype = np.dtype(pick(random, types))
    packing = pick(random, [(1, 0), (0.5, 10), (0.25, 30)])
    marks = [-9999, 1e20, np.nan] if dtype.kind == "f" else [np.iinfo(dtype).max, np.iinfo(dtype).min or 2]
    mark, values = dtype.type(pick(random, marks)), (TRUTH - packing[1]) / packing[0]
    return np.where(GAPS, mark, (values if dtype.kind == "f" else values.round()).astype(dtype)), mark, packing


def make_netcdf(random, path):
    version = pick(random, ["NETCDF4"] * 3 + ["NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
    types = [each for each in TYPES if "CLASSIC" not in version or each[0] != "u"]
    with netCDF4.Dataset(path, "w", format=version) as file:
        file.setncatts({"title": pick(random, TEXTS), "number": np.int16(3), "list": random.normal(size=3)})
        for name, size in zip(("time", "y", "x", "letters"), (pick(random, [4, None]), 5, 6, 3), strict=True):
            file.createDimension(name, size)
        file.createVariable("time", pick(random, ["i4", "f8"]), "time")[:] = [0, 6, 12, 18]
        file["time"].units = f"{pick(random, ['hr', 'hours', 'd', 's'])} since 2020-01-01"
        groups = [file, *(file.createGroup(name) for name in ("a", "a/b", "c") if version == "NETCDF4")]
        values, mark, (scale, offset) = stored_field(random, types)
        home = pick(random, groups)
        field = home.createVariable("v", values.dtype, ("time", "y", "x"), fill_value=mark, zlib=random.random() < 0.5)
        field[:] = values
        field.setncatts(
            {"comment": "ö", "units": "K"} | ({"scale_factor": scale, "add_offset": offset} if offset else {})
        )
        for k in range(5):
            dtype, dims = pick(random, types), pick(random, [(), ("time",), ("y", "x"), ("time", "y", "x")])
            fill = pick(random, [None, False, 0, 7])
            storage = {"zlib": bool(dims), "fletcher32": bool(dims) and k == 1} if version == "NETCDF4" else {}
            sibling = pick(random, groups).createVariable(f"s{k}", dtype, dims, fill_value=fill, **storage)
            sibling.set_auto_maskandscale(False)
            sibling[...] = noise(random, dtype, [dict(zip(("time", "y", "x"), SHAPE, strict=True))[d] for d in dims])
            sibling.setncatts(pick(random, [{}, {"_Unsigned": "true"}, {"scale_factor": 0.1}, {"valid_max": 5}]))
        file.createVariable("code", "S1", ("time", "letters"))[:] = np.array([list("abc")] * 4, "S1")
        if version == "NETCDF4":
            groups[1].setncattr("purpose", ["one", "two"])
            groups[1].createVariable("words", str, "time")[:] = np.array(TEXTS[:4], dtype=object)
            sky = file.createEnumType("u1", "sky_t", {"clear": 0, "cloudy": 1})
            groups[2].createVariable("sky", sky, "time", fill_value=255)[:] = np.array([0, 1, 1, 0], "u1")
            runs = file.createVariable("runs", file.createVLType("i4", "run_t"), "y")
            runs[0], runs[1] = np.arange(3, dtype="i4"), np.arange(1, dtype="i4")
            pair = np.dtype([("a", "i4"), ("b", "f4")])
            groups[3].createVariable("pair", file.createCompoundType(pair, "pair_t"), "time")[:] = np.ones(4, pair)
    return ["--variable", "v"]


def find_netcdf(path):
    def visit(group):
        found[group.path] = group.__dict__, {name: (len(d), d.isunlimited()) for name, d in group.dimensions.items()}
        for name, variable in group.variables.items():
            variable.set_auto_maskandscale(False)
            key = FIELD if name == "v" else f"{group.path}:{name}"
            found[key] = list(variable[...]) if name == "runs" else variable[...]
            found[f"{key} attributes"] = variable.__dict__, variable.get_fill_value()
            found[f"{key} storage"] = group.path, variable.dimensions, variable.filters(), variable.chunking()
        for child in group.groups.values():
            visit(child)

    with netCDF4.Dataset(path) as file:
        found = {"version": file.data_model}
        visit(file)
    return found


def make_zarr(random, path):
    version = pick(random, [2, 3])
    root = zarr.open_group(path, mode="w", zarr_format=version, attributes={"title": {"nested": [1, None]}})
    groups = [root, root.create_group("a", attributes={"n": 2})]

    def add(group, name, values, dims, fill, **attrs):
        names = {"dimension_names": dims} if version == 3 else {}
        attrs |= {"_ARRAY_DIMENSIONS": dims} if version == 2 else {}
        chunks = tuple(max(1, size // 2) for size in values.shape)
        group.create_array(name, data=values, chunks=chunks, fill_value=fill, attributes=attrs, **names)

    add(root, "time", np.arange(1, 5), ["time"], None, units="days since 2020-01-01")
    values, mark, (scale, offset) = stored_field(random, TYPES)
    attrs = {"missing_value": mark.item()} if mark == mark else {}
    attrs |= {"scale_factor": scale, "add_offset": offset} if offset else {}
    add(pick(random, groups), "v", values, ["time", "y", "x"], mark, **attrs)
    for k in range(4):
        shape, dims = pick(random, [((4,), ["time"]), (SHAPE, ["time", "y", "x"]), ((5, 6), ["y", "x"])])
        add(pick(random, groups), f"s{k}", noise(random, pick(random, TYPES), shape), dims, pick(random, [0, 7, None]))
    if random.random() < 0.5:
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(path)
    return ["--variable", "v"]


def find_zarr(path):
    root = zarr.open_group(path, mode="r")
    found = {"/": (dict(root.attrs), root.metadata.zarr_format, root.metadata.consolidated_metadata is None)}
    for name, node in root.members(max_depth=None):
        key = FIELD if node.basename == "v" else name
        found[f"{key} attributes"] = dict(node.attrs)
        if isinstance(node, zarr.Array):
            found[key], found[f"{key} storage"] = node[...], (node.chunks, repr(node.compressors))
            found[f"{key} fill"] = node.fill_value
    return found


def make_geotiff(random, path):
    """Two variables along time, with their bands in turn."""
    values, mark, packing = stored_field(random, TYPES[1:])
    profile = {"count": 8, "height": 5, "width": 6, "dtype": values.dtype, "nodata": mark.item(), "crs": "EPSG:32632"}
    profile |= {"compress": pick(random, ["none", "lzw", "deflate"]), "interleave": pick(random, ["band", "pixel"])}
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", "GTiff", transform=rasterio.Affine(*UTM), **profile) as file,
    ):
        file.write(values, [1, 3, 5, 7])
        file.write(noise(random, values.dtype, SHAPE), [2, 4, 6, 8])
        file.scales, file.offsets = ([own, other] * 4 for own, other in zip(packing, (0.1, -3), strict=True))
        file.update_tags(AREA_OR_POINT=pick(random, ["Area", "Point"]), **{"time#units": "days since 2020-01-01"})
        file.update_tags(ns="SURVEY", pilot="Zoë")
        for band in file.indexes:
            file.update_tags(band, NETCDF_VARNAME="wv"[band % 2], NETCDF_DIM_time=(band - 1) // 2, gain=random.random())
            file.set_band_description(band, f"pass {random.integers(100)}")
            file.set_band_unit(band, pick(random, ["K", "m", ""]))
        if random.random() < 0.5:
            scalars = [
                f"{name}_{part}" for name in ("height", "lat", "line", "long", "samp") for part in ("off", "scale")
            ]
            series = [f"{name}_{part}_coeff" for name in ("line", "samp") for part in ("num", "den")]
            file.rpcs = RPC(**dict.fromkeys(scalars, 2.0), **{name: list(range(20)) for name in series})
    return ["--variable", "v"]


def find_geotiff(path):
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        found = {"place": (file.transform, file.crs, file.rpcs and file.rpcs.to_dict(), file.nodata)}
        found |= {"tags": (file.tags(), file.tags(ns="SURVEY")), FIELD: file.read([1, 3, 5, 7])}
        for band in file.indexes:
            found[f"{band} metadata"] = file.tags(band), file.descriptions[band - 1], file.units[band - 1]
            key = f"{FIELD} {band} packing" if band in (1, 3, 5, 7) else f"{band} packing"
            found[key] = file.scales[band - 1], file.offsets[band - 1]
            if band not in (1, 3, 5, 7):
                found[band] = file.read(band).astype(float), file.read_masks(band)
    return found


def make_nifti(random, path):
    values, mark, packing = stored_field(random, TYPES)
    image = pick(random, [nibabel.Nifti1Image, nibabel.Nifti2Image])(values, np.diag([2.0, -3, 4, 1]))
    image.header.set_slope_inter(*packing)
    image.header["descrip"], image.header["cal_max"] = b"a scan", 7
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", random.bytes(5).hex().encode()))
    nibabel.save(image, path)
    return [f"--missing={float(mark) * packing[0] + packing[1]}"]


def find_nifti(path):
    image = nibabel.load(path)
    header = {key: value for key, value in image.header.items() if key not in ("datatype", "bitpix")}
    found = {"header": header, "extensions": [each.get_content() for each in image.header.extensions]}
    return found | {FIELD: image.dataobj.get_unscaled(), f"{FIELD} packing": (image.dataobj.slope, image.dataobj.inter)}


def make_npz(random, path):
    values, mark, _ = stored_field(random, TYPES)
    siblings = {f"s{k}": noise(random, pick(random, TYPES), pick(random, [SHAPE, (), (7, 2)])) for k in range(3)}
    siblings |= {"names": np.array(TEXTS), "time": np.arange(4) + np.datetime64("2020-01-01")}
    pick(random, [np.savez, np.savez_compressed])(path, v=np.asarray(values, order=pick(random, "CF")), **siblings)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("README", "Not an array.")
    return ["--variable", "v", f"--missing={mark}"]


def find_npz(path):
    with np.load(path) as archive:
        return {FIELD if name == "v" else name: archive[name] for name in archive}


def make_ascii_grid(random, path):
    form, mark = pick(random, ["%d", "%.2f", "%9.3f", "%.4e"]), pick(random, [-9999, 0])
    at = pick(random, ["corner", "center"])
    header = f"NCOLS  6\nnrows 20\nxll{at} 1.50\nyll{at} 2\ncellsize 0.10\nNODATA_value {mark}"
    values = np.where(GAPS, mark, TRUTH).reshape(-1, 6)
    np.savetxt(path, values, form, newline=pick(random, ["\n", "\r\n"]), header=header, comments="")
    Path(path).with_suffix(".prj").write_text(rasterio.CRS.from_epsg(32632).to_wkt(version="WKT1_ESRI"))
    return []


def find_ascii_grid(path):
    with warnings.catch_warnings(action="ignore"), rasterio.open(path, DATATYPE="Float64") as file:
        found = {"place": (file.transform, file.crs, file.nodata), FIELD: file.read(1).reshape(SHAPE)}
    words = Path(path).read_bytes().split()
    return found | {"text": words[:12], "measured": np.array(words[12:])[~GAPS.ravel()]}


def _table(random, dates):
    """Return the rows of a long table in the grid's order, with its columns shuffled."""
    columns = {"date": [dates[t] for t, _, _ in np.ndindex(SHAPE)], "v": np.where(GAPS, None, TRUTH.round(2)).ravel()}
    columns |= {"site": [f"0{y}" for _, y, _ in np.ndindex(SHAPE)], "depth": [f"{x}.0" for *_, x in np.ndindex(SHAPE)]}
    columns |= {f"s{k}": [pick(random, TEXTS) for _ in range(TRUTH.size)] for k in range(3)}
    names = list(map(str, random.permutation(list(columns))))
    return [names, *map(list, zip(*(columns[name] for name in names), strict=True))]


_TABLE_FLAGS = ["--variable", "v", "--axes", "date,site,depth"]


def make_text_table(random, path):
    header, *rows = _table(random, [f"2020-01-0{day}" for day in range(1, 5)])
    column, gap = header.index("v"), pick(random, ["", "NA", "-999"])
    for row in rows:
        row[column] = gap if row[column] is None else f"{row[column]:.2f}"
    text = io.StringIO()
    style = {"delimiter": pick(random, ",;\t"), "lineterminator": pick(random, ["\n", "\r\n"])}
    csv.writer(text, quoting=pick(random, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), **style).writerows([header, *rows])
    content = "# from the logger\n" * (random.random() < 0.5) + text.getvalue()
    Path(path).write_bytes(content.encode(pick(random, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return [*_TABLE_FLAGS, "--missing=-999"]


def _by_column(rows):
    found = {name: list(cells) for name, *cells in zip(*rows, strict=True)}
    cells = found.pop("v")
    numbers = [np.nan if cell in ("", "NA", None) else float(cell) for cell in cells]
    return found | {FIELD: np.reshape(numbers, SHAPE), "measured": np.array(cells, dtype=object)[~GAPS.ravel()]}


def find_text_table(path):
    data = Path(path).read_bytes()
    encoding = "utf-16" if data[:1] == b"\xff" else "utf-8-sig" if "é".encode() in data else "cp1252"
    *comments, text = data.decode(encoding).split("# from the logger\n")
    separator = max(",;\t", key=text.partition("\n")[0].count)
    return _by_column(csv.reader(io.StringIO(text, newline=""), delimiter=separator)) | {"comments": comments}


def make_workbook(random, path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", '=Data!A2&"!"'])
    sheet = book.create_sheet("Data")
    for row in _table(random, [datetime.datetime(2020, 1, day) for day in range(1, 5)]):
        sheet.append(row)
    for cell in sheet[pick(random, "ABCDEFG")]:
        cell.font = openpyxl.styles.Font(bold=True)
    sheet["A3"].comment, sheet.freeze_panes = openpyxl.comments.Comment("Checked", "Zoë"), "A2"
    book.save(path)
    return _TABLE_FLAGS


def find_workbook(path):
    book = openpyxl.load_workbook(path)
    sheet = book["Data"]
    styles = [[(cell.font.b, cell.number_format) for cell in row[:7]] for row in sheet]
    others = list(book.worksheets[0].values), sheet["A3"].comment.text, sheet.freeze_panes
    return _by_column(sheet.values) | {"styles": styles, "others": others}


KINDS = {
    ".nc": (make_netcdf, find_netcdf),
    ".zarr": (make_zarr, find_zarr),
    ".tif": (make_geotiff, find_geotiff),
    ".nii.gz": (make_nifti, find_nifti),
    ".npz": (make_npz, find_npz),
    ".asc": (make_ascii_grid, find_ascii_grid),
    ".csv": (make_text_table, find_text_table),
    ".xlsx": (make_workbook, find_workbook),
}
