"""``--where``, ``--cell-std`` and ``--covariate``: a field that is named as a variable, a file, or one in a file."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.cli.arguments import number
from ttgp.cli.flags import Predict, TrainingFlags
from ttgp.errors import InputError
from ttgp.io.errors import reworded
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import read_variables, split_sheet
from ttgp.io.stacks import expanded
from ttgp.io.text.numbers import is_number
from ttgp.model.axes import Axis
from ttgp.model.matching import on_axes

_TESTS: dict[str, Callable[[Any, float], Any]] = {"=": operator.eq, "==": operator.eq, "!=": operator.ne}
_TESTS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_UNNAMED = re.compile(r"values|band_?\d*")  # what readers call the field of a file that gives it no name


@dataclass(frozen=True)
class Reference:
    """``NAME``, ``FILE`` or ``FILE:NAME`` as it was typed after a flag.

    A mask may have a ``test``, such as ``<0.5``. A covariate may follow ``ALIAS=``, and may then be a ``constant``.
    """

    flag: str
    file: Path | None = None
    name: str | None = None
    test: tuple[str, float] | None = None
    alias: str | None = None
    constant: float | None = None

    @classmethod
    def parse(cls, text: str, flag: str) -> Self:
        if not text.strip():
            raise InputError(f"{flag} must be NAME, FILE or FILE:VARIABLE, but is empty.")
        tested = None if _exists(text) else re.fullmatch(r"(.+?)\s*(==|!=|<=|>=|=|<|>)\s*([^=<>/\\]+)", text)
        text, test = (tested[1], (tested[2], number(tested[3], flag))) if tested else (text, None)
        file, _, name = text.rpartition(":")
        if not _exists(text) and file and (_exists(file) or Path(file).suffix):
            return cls(flag, Path(file), name, test)
        is_file = re.search(r"\.[A-Za-z]\w+/?$", text) or (_exists(text) and "/" in text)
        return cls(flag, Path(text), None, test) if is_file else cls(flag, None, text, test)

    @classmethod
    def parse_covariate(cls, text: str) -> Self:
        named = None if _exists(text) else re.fullmatch(r"([^=/\\:]+?)\s*=\s*(.+)", text)
        alias, source = (named[1].strip(), named[2]) if named else (None, text)
        if named and is_number(source) and "," not in source:
            return cls("--covariate", alias=alias, constant=number(source, "--covariate"))
        reference = cls.parse(source, "--covariate")
        if reference.test is not None:
            raise InputError(f"--covariate must be NAME, FILE or FILE:VARIABLE, perhaps after NAME=, not {text!r}.")
        return replace(reference, alias=alias)

    def is_word(self, *words: str) -> bool:
        return self.file is None and self.test is None and str(self.name).lower() in words

    def read(self, options: ReadOptions, own: Mapping[str, xr.DataArray]) -> xr.DataArray:
        """Return the constant, one of the data's ``own`` fields, or that in the file."""
        if self.file is None:
            return xr.DataArray(self.constant) if self.name is None else own[self.name]
        options = replace(options, axes=(), missing=(), stations=None)  # These describe the data's own file.
        with reworded(lambda message: message.replace("--variable NAME", f"{self.flag} {self.file}:NAME")):
            dataset = read_variables(self.file, [self.name] if self.name else [], (), options, classes=True)
            if len(dataset.data_vars) > 1:
                raise InputError(f"{self.file} holds {', '.join(map(str, dataset))}. Choose with --variable NAME.")
        return next(iter(dataset.data_vars.values()))

    def covariate(self, field: xr.DataArray) -> xr.DataArray:
        """Return a field under its alias, or else its own name, or else its file's."""
        if self.file is None:
            return field.rename(self.alias or field.name)
        name = self.file.name.split(".")[0] if _UNNAMED.fullmatch(str(field.name)) else field.name
        return field.squeeze(drop=True).rename(self.alias or name)  # A map that is given for one time holds for all.

    def mask(self, field: xr.DataArray) -> xr.DataArray:
        """Return where a field passes the test, or with none, where it is neither zero nor missing."""
        field = field.compute().squeeze(drop=True)  # A mask that is given for one time holds for all.
        if self.test is None and len(np.unique(field.values[field.notnull().values])) > 2:
            note(
                f"{self} is more than a yes or a no, so all that is not zero or missing was taken. "
                "To choose, add a test such as =1."
            )
        test, value = self.test or ("!=", 0)
        inside = field.copy(data=_TESTS[test](field.values, value) & field.notnull().values)
        if not inside.any():
            raise InputError(f"{self} selects no cell.")
        return inside

    def __str__(self) -> str:
        return f"{self.flag} {':'.join(str(part) for part in (self.file, self.name) if part)}"


def references_in(flags: TrainingFlags | Predict) -> list[Reference]:
    """Return the known noise, the mask and the covariates, as far as they were given."""
    typed = {"--cell-std": getattr(flags, "cell_std", None), "--where": flags.where}
    found = [Reference.parse(text, flag) for flag, text in typed.items() if text is not None]
    return [*found, *map(Reference.parse_covariate, flags.covariate or ())]


def inputs_of(flags: TrainingFlags | Predict) -> list[Path]:
    """Return every file that a command reads."""
    if isinstance(flags, Predict):
        files = [flags.model, flags.like, flags.points]
    else:
        files = [*expanded(flags.data), flags.kernel_file]
    files += [each.file for each in references_in(flags)]
    return [file for file in (*files, flags.stations and split_sheet(flags.stations)[0]) if file]


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().exists()
    except (OSError, RuntimeError):
        return False


def by_name(covariates: Sequence[xr.DataArray]) -> dict[str, xr.DataArray]:
    """Return covariates by their names, which must differ."""
    names = [str(field.name) for field in covariates]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two covariates are called {repeated[0]!r}. Name each, as in --covariate NAME=FILE.")
    return dict(zip(names, covariates, strict=True))


def laid_on(
    field: xr.DataArray, axes: Sequence[Axis], values: Sequence[NDArray[Any]], subject: object, coordinates: Any = None
) -> NDArray[Any]:
    """Return a field on a grid, whose other ``coordinates`` may hold a grid mapping."""
    return np.asarray(on_axes(named_like(field, axes, values), axes, values, str(subject), coordinates))


def named_like(field: xr.DataArray, axes: Sequence[Axis], values: Sequence[NDArray[Any]]) -> xr.DataArray:
    """Where a field or the grid has no names for its axes, match them by their lengths."""
    long = [(axis.name, len(along)) for axis, along in zip(axes, values, strict=True) if len(along) > 1]
    if any(all(re.fullmatch(r"axis\d+", str(name)) for name in names) for names in (field.dims, dict(long))):
        field = field.squeeze(drop=True)
        for part in (long[len(long) - field.ndim :], long[: field.ndim]):  # The last axes, as NumPy would take.
            if tuple(size for _, size in part) == field.shape:
                return xr.DataArray(field.data, dims=[name for name, _ in part], name=field.name, attrs=field.attrs)
    return field
