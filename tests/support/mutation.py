"""Seeded mutations of valid input for each of ttgp's own parsers. ``bench_files.py`` runs many; the tests a few."""

import io
import json
import random
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

import ttgp
from ttgp.cli.ranges import axis_from_text
from ttgp.io import ReadingWarning, ReadOptions, read
from ttgp.io.kernel_file import read_kernel_file
from ttgp.io.text.dates import dates_in_names, hours_of_day, split_date, split_digits, to_dates
from ttgp.model.axes import make_axis

WORDS = [
    *"\n\r\t ,;|\"'#.-+:/()[]{}=eET%0²٣\0\ufeff\x85",
    *(
        "",
        "NA",
        "inf",
        "nan",
        "1e999",
        "1e-999",
        "-0",
        "9" * 20,
        "9" * 400,
        "9" * 5000,
        "0000",
        "9999",
        "99999",
        "1677",
    ),
    *("24:00", "23:59:60", "+99:99", "Feb", "pm", "31", "366", "13", "Total", "sep=", "date", "year", "(m)", "keep"),
    *("true", "[]", "{}", "type", "kernel", "kernels", "product", "coregion", "outputs", "1mo", "1y", "0d", "y,x"),
]
VALUES = [
    None,
    True,
    -1,
    0,
    1.5,
    10**9,
    10**400,
    float("nan"),
    "",
    "x",
    "dataset",
    "array",
    [],
    [[]],
    [1, "a"],
    {},
    {"a": 1},
]
TABLES = [
    "date;depth (m);temp\n15.01.2020;0;11,3\n15.01.2020;10;NA\n15.02.2020;0;10,8\n15.02.2020;10;9,1\n",
    "Title\n\nsite,day,clock,v\na,2020-01-01,6:00,1.5\na,2020-01-02,18:30,2\nb,2020-01-01,6:00,3\nb,2020-01-02,18:30,4e2\n",
    "year month day hour v\n1999 12 31 0 0.5\n1999 12 31 12 0.7\n2000 1 1 0 0.1\n",
    "x\ty\tv\nm\tm\tK\n0\t0\t1,000.5\n0\t1\t2.5\n1\t0\t(3.5)\n1\t1\t4\nTotal\t\t11\n",
    "year,doy,time,v\n2020,366,43835,1\n2021,1,43836,2\n",
]
DATES = ["2020-01-15T06:00:30.5+05:30", "Wed, 15 Jan 2020 6:30 pm", "1/15/20", "15.01.1600", "2020011506", "0001-01-01"]
RANGES = [
    "0:10:5",
    "170:-170:21",
    "1,2.5,3",
    "2000-01-15:2001-12-15:1mo",
    "2000-01-01T06:00:2000-01-03:6h",
    "2000:2002:3",
    "a,b",
]
KERNEL = """noise_std = 0.1
fixed = ["noise_std"]
[[term]]
amplitude = 2.0
time = [{type = "matern32", lengthscale = 30}, {type = "periodic", lengthscale = 1, period = 365.25}]
"y,x" = {type = "anisotropic", kernel = {type = "matern32", lengthscale = 3}, ratio = 0.4, angle = 35}
[[term]]
time = {type = "coregion", outputs = 2, scales = [1, 2], correlation = 0.5}
y = "constant"
x = {type = "rq", lengthscale = 2}
[bounds]
term0.amplitude = [0.5, 10]
"""
AXES = [
    make_axis("lon", [170.0, 180, 190], 3),
    make_axis("time", np.array(["2000-01-01", "2000-06-01"], "M8[ns]"), 2),
    make_axis("time", xr.date_range("2000-01-01", periods=2, calendar="360_day", use_cftime=True).values, 2),
    make_axis("step", np.array([0, 6], "m8[h]"), 2),
    make_axis("site", ["a", "b"], 2),
]


def mutated(text, draw):
    pieces = re.findall(r"\w+|.", text, re.DOTALL)
    for _ in range(draw.choice([0, 1, 1, 1, 2, 3, 6])):
        start = draw.randrange(len(pieces) + 1)
        copied = pieces[draw.randrange(len(pieces) + 1) :][: draw.randrange(12)]
        pieces[start : start + draw.choice([0, 1, 1, 1, 4])] = draw.choice([[draw.choice(WORDS)]] * 3 + [copied])
    return "".join(pieces)


def _table(draw, folder):
    (folder / "a.csv").write_bytes(mutated(draw.choice(TABLES), draw).encode(draw.choice(["utf-8"] * 5 + ["utf-16"])))
    options = draw.choice(
        [{}, {}, {"calendar": "360_day"}, {"date_order": "mdy"}, {"decimal": "comma"}, {"axes": ["x", "y"]}]
    )
    read(folder / "a.csv", draw.choice([(), (), "v"]), options=ReadOptions(**options))


def _dates(draw, folder):
    texts = [mutated(draw.choice(DATES), draw) for _ in range(2)]
    dates_in_names(texts), hours_of_day(texts[0])
    stamps = [stamp for text in texts if (stamp := split_date(text) or split_digits(text))]
    to_dates(stamps, draw.choice([None, "dmy"]), draw.choice([None, None, "standard", "360_day", "julian"]))


def _range(draw, folder):
    axis_from_text(draw.choice(AXES), mutated(draw.choice(RANGES), draw))


def _kernel(draw, folder):
    (folder / "k.toml").write_text(mutated(KERNEL, draw), encoding="utf-8")
    read_kernel_file(folder / "k.toml", [make_axis(name, None, 2) for name in ("time", "y", "x")], {})


def _places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node[:3]) if isinstance(node, list) else ():
        yield node, key
        yield from _places(value)


def _model(draw, folder):
    """Change the header or an array, and keep the checksums right, so that the change is not caught by those."""
    name = draw.choice(["bare", "fitted", "labelled", "line", "several", "streamed", "train"])
    with zipfile.ZipFile(Path(__file__).parents[1] / "io" / "format1" / f"{name}.ttgp") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    member = draw.choice(["ttgp-model.json"] * 2 * len(members) + sorted(members))
    if member.endswith(".json"):
        header = json.loads(members[member])
        node, key = draw.choice(list(_places(header)))
        node.pop(key) if draw.random() < 0.15 else node.__setitem__(key, draw.choice(VALUES))
        members[member] = json.dumps(header)
    elif draw.random() < 0.3:
        members[member] = (
            mutated(members[member][:128].decode("latin1"), draw).encode("latin1", "replace") + members[member][128:]
        )
    else:
        array, content = np.atleast_1d(np.load(io.BytesIO(members[member]))), io.BytesIO()
        np.save(
            content,
            draw.choice(
                [
                    array[:0],
                    array[1:],
                    array[None],
                    array > 0,
                    array * np.nan,
                    array * 1e300,
                    ~(array == array),
                    np.float64(1),
                ]
            ),
        )
        members[member] = content.getvalue()
    with zipfile.ZipFile(folder / "model", "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    posterior = ttgp.load(folder / "model")
    with suppress(ttgp.ConvergenceError):  # Numbers that overflow are no fault of the parser.
        repr(posterior), posterior.predict({axis.name: axis.values[:1] for axis in posterior.axes[:2]}).mean


PARSERS = {"table": _table, "dates": _dates, "range": _range, "kernel": _kernel, "model": _model}


def survive(parser, seed, folder):
    """Give a parser one mutated input. Any other exception than InputError passes through."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadingWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            PARSERS[parser](random.Random(seed), folder)
        except ttgp.InputError:
            return "refused"
    return "read"
