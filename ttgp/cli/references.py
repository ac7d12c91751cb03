"""``--where``, ``--covariate``, ``--by`` and their kin: a field, named as a variable, a file or one in a file."""

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from ttgp.api.targets.overlays import Overlay
from ttgp.cli.arguments import number
from ttgp.cli.flags import Predict, TrainingFlags
from ttgp.errors import InputError
from ttgp.io.errors import reworded
from ttgp.io.options import ReadOptions, note
from ttgp.io.reading import read_variables, split_sheet
from ttgp.io.regions import POLYGON_SUFFIXES, Polygons
from ttgp.io.stacks import expanded
from ttgp.io.text.numbers import is_number
from ttgp.model.names import find_name

_TESTS: dict[str, Callable[[Any, Any], Any]] = {"=": operator.eq, "==": operator.eq, "!=": operator.ne}
_TESTS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_UNNAMED = re.compile(r"values|band_?\d*")  # Readers give such a name to the field of a file that has none for it.


@dataclass(frozen=True)
class Reference:
    """``NAME``, ``FILE`` or ``FILE:NAME`` as it was typed after a flag.

    A mask may have a ``test``, such as ``<0.5``. A covariate may follow ``ALIAS=``, and may then be a ``constant``.
    """

    flag: str
    file: Path | None = None
    name: str | None = None
    test: tuple[str, str] | None = None
    alias: str | None = None
    constant: float | None = None

    @classmethod
    def parse(cls, text: str, flag: str) -> Self:
        if not text.strip():
            raise InputError(f"{flag} must be NAME, FILE or FILE:VARIABLE, but is empty.")
        tested = None if _exists(text) else re.fullmatch(r"(.+?)\s*(==|!=|<=|>=|=|<|>)\s*([^=<>/\\]+)", text)
        text, test = (tested[1], (tested[2], tested[3].strip())) if tested else (text, None)
        file, _, name = text.rpartition(":")
        if not _exists(text) and file and (_exists(file) or Path(file).suffix):
            return cls(flag, Path(file), name, test)
        is_file = re.search(r"\.[A-Za-z]\w+/?$", text) or (_exists(text) and "/" in text)
        return cls(flag, Path(text), None, test) if is_file else cls(flag, None, text, test)

    @classmethod
    def parse_covariate(cls, text: str, flag: str = "--covariate") -> Self:
        named = None if _exists(text) else re.fullmatch(r"([^=/\\:]+?)\s*=\s*(.+)", text)
        alias, source = (named[1].strip(), named[2]) if named else (None, text)
        if named and is_number(source) and "," not in source:
            return cls(flag, alias=alias, constant=number(source, flag))
        reference = cls.parse(source, flag)
        if reference.test is not None:
            raise InputError(f"{flag} must be NAME, FILE or FILE:VARIABLE, perhaps after NAME=, not {text!r}.")
        return replace(reference, alias=alias)

    def is_word(self, *words: str) -> bool:
        return self.file is None and self.test is None and str(self.name).lower() in words

    def read(self, options: ReadOptions, own: Mapping[str, xr.DataArray]) -> xr.DataArray | Polygons:
        """Return the constant, one of the data's ``own`` fields, or what the file holds."""
        if self.file is None:
            return xr.DataArray(self.constant) if self.name is None else own[self.name]
        if self.file.suffix.lower() in POLYGON_SUFFIXES:
            return Polygons.read(self.file, self.name)
        # These describe the data's own file.
        options = replace(options, axes=(), coordinates=(), crs=None, below={}, above={}, missing=(), stations=None)
        with reworded(lambda message: message.replace("--variable NAME", f"{self.flag} {self.file}:NAME")):
            dataset = read_variables(self.file, [self.name] if self.name else [], (), options, classes=True)
            if len(dataset.data_vars) > 1:
                raise InputError(f"{self.file} holds {', '.join(map(str, dataset))}. Choose with --variable NAME.")
        return next(iter(dataset.data_vars.values()))

    def is_unnamed(self, given: xr.DataArray | Polygons) -> bool:
        """Tell whether a file gave its field no name that says what it is."""
        return self.name is None and (isinstance(given, Polygons) or bool(_UNNAMED.fullmatch(str(given.name))))

    def covariate(self, given: xr.DataArray | Polygons) -> Overlay:
        """Return a field under its alias, or else its own name, or else its file's."""
        name = self.alias or str(self.file.name.split(".")[0] if self.file and self.is_unnamed(given) else given.name)
        if isinstance(given, Polygons):
            return Overlay(replace(given, name=name), str(self))
        # A map that is given for one time holds for all.
        return Overlay((given if self.file is None else given.squeeze(drop=True)).rename(name), str(self))

    def mask(self, given: xr.DataArray | Polygons) -> Overlay:
        """Return where a field passes the test, or with none, where it is neither zero nor missing.

        Of polygons, return those whose label passes it.
        """
        field = xr.DataArray(list(given.labels)) if isinstance(given, Polygons) else given.compute().squeeze(drop=True)
        is_text = field.dtype.kind in "OSUT"
        is_known = field.notnull().values & (field.values != "" if is_text else True)
        if self.test is None and isinstance(given, Polygons):
            return Overlay(given, str(self))
        if self.test is None and len(np.unique(field.values[is_known])) > 2:
            note(
                f"{self} is more than a yes or a no, so all that is not zero or missing was taken. "
                "To choose, add a test such as =1."
            )
        test, text = self.test or ("!=", "" if is_text else "0")
        if is_text and test[0] in "<>":
            raise InputError(f"{self} holds text, which only = and != can test.")
        value = find_name(text, np.unique(field.values[is_known])) or text if is_text else number(text, self.flag)
        inside = _TESTS[test](field.values, value) & is_known
        if not inside.any():
            raise InputError(f"{self} selects no cell.")
        return Overlay(given.only(inside) if isinstance(given, Polygons) else field.copy(data=inside), str(self))

    def __str__(self) -> str:
        return f"{self.flag} {':'.join(str(part) for part in (self.file, self.name) if part)}"


def references_in(flags: TrainingFlags | Predict) -> list[Reference]:
    """Return the mask, the covariates and the other fields that the flags name."""
    typed, categories = [("--where", flags.where)], []
    if isinstance(flags, Predict):
        typed += [("--by", flags.by)]
    else:
        typed += [("--cell-std", flags.cell_std)]
        limits = [(f"--{side}", text) for side in ("below", "above") for text in getattr(flags, side) or ()]
        typed += [(flag, text) for flag, text in limits if "=" not in text and not is_number(text)]
        categories = [Reference.parse_covariate(text, "--category") for text in flags.category or ()]
    found = [Reference.parse(text, flag) for flag, text in typed if text is not None]
    return [*found, *map(Reference.parse_covariate, flags.covariate or ()), *categories]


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
