"""Files past a limit are refused before they cost memory, and damaged ones raise nothing but InputError."""

import gzip
import io
import json
import re
import tracemalloc
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ttgp
from support.mutation import PARSERS, survive
from ttgp.io import read
from ttgp.io.kernel_file import read_kernel_file
from ttgp.model.axes import make_axis

MODEL = Path(__file__).parent / "format1" / "labelled.ttgp"
HEADER = "ttgp-model.json"


@contextmanager
def refused(message, megabytes=50):
    tracemalloc.start()
    try:
        with pytest.raises(ttgp.InputError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def changed_model(path, change=lambda model: None, method=zipfile.ZIP_DEFLATED, **more):
    with zipfile.ZipFile(MODEL) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members[HEADER])
    change(header["model"])
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for name, content in (members | {HEADER: json.dumps(header)} | more).items():
            archive.writestr(name, content)
    return path


def kernels(*members):
    return lambda model: model["kernel"][0].update(kernels=list(members))


def nested(depth):
    return {"type": "Product", "kernels": [nested(depth - 1)]} if depth else {"type": "White"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model["axes"][1].update(values={"dtype": "U1000000000"}), "no plain type"),
        (lambda model: model["axes"][1].update(values={"dtype": "(99999,99999)f8"}), "no plain type"),
        (lambda model: model["axes"][1].update(values={"labels": ["a" * 10**5, *[""] * 10**4]}), "too long"),
        (lambda model: model["axes"][1].update(period="long"), "period"),
        (lambda model: model.update(kernel=model["kernel"] * 51), "102 terms"),
        (lambda model: model.update(noise_std=10**400), "damaged|noise_std"),
        (lambda model: model["form"].update(container="bag"), "no known kind"),
        (kernels({"type": "Coregion", "outputs": 10**9}), "1,000 outputs"),
        (kernels(*[{"type": "Coregion", "outputs": 900}] * 3), "1,000 outputs"),
        (kernels(*[{"type": "White"}] * 5001), "5,000 kernels"),
        (kernels(nested(20)), "nested"),
    ],
)
def test_a_model_that_declares_too_much_is_refused(tmp_path, change, message):
    path = changed_model(tmp_path / "model", change)
    with refused(message):
        ttgp.load(path)


@pytest.mark.parametrize(("name", "megabytes", "message"), [("spare.npy", 80, "once unpacked"), (HEADER, 17, "header")])
def test_a_model_that_unpacks_to_too_much_is_refused(tmp_path, name, megabytes, message):
    path = changed_model(tmp_path / "model", **{name: bytes(megabytes * 10**6)})
    with refused(message, megabytes=1):
        ttgp.load(path)


def test_a_member_that_is_not_used_is_not_read(tmp_path):
    path = changed_model(tmp_path / "model", **{"spare.npy": b"not an array"})
    assert ttgp.load(path).gp == ttgp.load(MODEL).gp


def test_coregion_has_a_limit_of_its_own():
    with refused("at most 1,000 outputs"):
        ttgp.kernels.Coregion(10**9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 300_000, "262,144 bytes"),
        (".".join("a" * 50_000) + " = 1", "16 parts"),
        ("a = " + "[" * 50_000, "not describe a kernel|not valid TOML"),
        ('[[term]]\nx = {type = "coregion", outputs = 1000000000}', "1,000 outputs"),
        ('[[term]]\nx = "white"\n' * 101, "101 terms"),
        ("[[term]]\nx = [" + '"white",' * 6000 + "]", "5,000 kernels"),
        ('[[term]]\nx = "white"\namplitude = 1' + "0" * 400, "not describe a kernel|amplitude"),
    ],
    ids=range(7),
)
def test_a_kernel_file_past_a_limit_is_refused(tmp_path, text, message):
    (tmp_path / "k.toml").write_text(text)
    with refused(message):
        read_kernel_file(tmp_path / "k.toml", [make_axis("x", None, 3)], {})


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [
        (b"1,2\n" * 2**18, 41, "10,000,000 rows"),
        ((b"," * 1023 + b"\n") * 2**10, 49, "50,000,000 cells"),
        ((b"1 " * 511 + b"1\n") * 2**10, 97, "50,000,000 cells"),
        (b"1" * 2**20, 2, "bytes in a line"),
        (b"1," * 25_001 + b"\n", 3, "25,000 columns"),
        (b"1," + b"a" * 10_001 + b"\n", 3, "10,000 characters"),
        (b"1," * 20_000 + b"\n" + b"1,2\n" * 3000, 1, "50,000,000 cells"),
    ],
    ids=range(7),
)
def test_a_table_past_a_limit_is_refused(tmp_path, piece, times, message):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(piece, 1) * times)
    with refused(message):
        read(tmp_path / "a.csv.gz")


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        (rb'r="([A-Z]?)3"', rb'r="\g<1>999999999"', "1,048,576 rows"),
        (
            rb"</sheetData>",
            rb"\g<0><mergeCells>" + b'<mergeCell ref="A1:XFD1048576"/>' * 17 + b"</mergeCells>",
            "merged",
        ),
    ],
    ids=["rows", "merged"],
)
def test_a_workbook_that_declares_too_much_is_refused(tmp_path, pattern, replacement, message):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [("x", "v"), *np.eye(2).tolist()]:
        book.active.append(row)
    book.save(content)
    with zipfile.ZipFile(content) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(pattern, replacement, source.read(name)))
    with pytest.raises(ttgp.InputError, match=message):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("parser", PARSERS)
def test_mutated_input_raises_only_input_error(tmp_path, parser):
    assert {survive(parser, seed, tmp_path) for seed in range(60)} == {"read", "refused"}


@pytest.mark.parametrize(
    ("parser", "seed"),
    [
        pytest.param("dates", 115, id="a year 0"),
        pytest.param("range", 700, id="a count of 5,000 digits"),
        pytest.param("range", 161658, id="a fraction of an hour"),
        pytest.param("model", 274, id="a number for a table in the report"),
        pytest.param("model", 303, id="text for the likelihood"),
        pytest.param("model", 503, id="a list for a count"),
        pytest.param("model", 829, id="null for a score"),
        pytest.param("model", 904, id="an array header of Python 2"),
    ],
)
def test_what_fuzzing_found_is_refused(tmp_path, parser, seed):
    assert survive(parser, seed, tmp_path) == "refused"
