"""``--where`` and ``--cell-std``: a field that is named as a variable, a file, or a variable in a file."""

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
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import read_variables
from ttgp.model.axes import Axis
from ttgp.model.matching import on_axes

_TESTS: dict[str, Callable[[Any, float], Any]] = {"=": operator.eq, "==": operator.eq, "!=": operator.ne}
_TESTS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Reference:
    """``NAME``, ``FILE`` or ``FILE:NAME`` as it was typed after a flag, perhaps with a test such as ``<0.5``."""

    flag: str
    file: Path | None
    name: str | None
    test: tuple[str, float] | None = None

    @classmethod
    def parse(cls, text: str, flag: str) -> Self:
        tested = None if _exists(text) else re.fullmatch(r"(.+?)\s*(==|!=|<=|>=|=|<|>)\s*([^=<>/\\]+)", text)
        text, test = (tested[1], (tested[2], number(tested[3], flag))) if tested else (text, None)
        file, _, name = text.rpartition(":")
        if not _exists(text) and file and (_exists(file) or Path(file).suffix):
            return cls(flag, Path(file), name, test)
        is_file = re.search(r"\.[A-Za-z]\w+/?$", text) or (_exists(text) and "/" in text)
        return cls(flag, Path(text), None, test) if is_file else cls(flag, None, text, test)

    def is_word(self, word: str) -> bool:
        return self.file is None and self.test is None and str(self.name).lower() == word

    def read(self, options: ReadOptions) -> xr.DataArray:
        """Return the field in the file. The flags that describe the data's own columns and gaps do not apply."""
        assert self.file is not None
        try:
            dataset = read_variables(
                self.file, [self.name] if self.name else [], (), replace(options, axes=(), missing=(), stations=None)
            )
            if len(dataset.data_vars) > 1:
                raise InputError(f"{self.file} holds {', '.join(map(str, dataset))}. Choose with --variable NAME.")
        except InputError as error:
            raise type(error)(str(error).replace("--variable NAME", f"{self.flag} {self.file}:NAME")) from error
        return next(iter(dataset.data_vars.values()))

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


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().exists()
    except (OSError, RuntimeError):
        return False


def laid_on(
    field: xr.DataArray,
    axes: Sequence[Axis],
    values: Sequence[NDArray[Any]],
    reference: Reference,
    coordinates: Mapping[Any, Any],
) -> NDArray[Any]:
    """Return a field on a grid."""
    return np.asarray(on_axes(named_like(field, axes, values), axes, values, str(reference), coordinates))


def named_like(field: xr.DataArray, axes: Sequence[Axis], values: Sequence[NDArray[Any]]) -> xr.DataArray:
    """Where a field or the grid has no names for its axes, match them by their lengths."""
    long = [(axis.name, len(along)) for axis, along in zip(axes, values, strict=True) if len(along) > 1]
    if any(all(re.fullmatch(r"axis\d+", str(name)) for name in names) for names in (field.dims, dict(long))):
        field = field.squeeze(drop=True)
        for part in (long[len(long) - field.ndim :], long[: field.ndim]):  # The last axes, as NumPy would take.
            if tuple(size for _, size in part) == field.shape:
                return xr.DataArray(field.data, dims=[name for name, _ in part], name=field.name, attrs=field.attrs)
    return field
