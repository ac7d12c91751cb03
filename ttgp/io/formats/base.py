"""What a file format has to answer."""

import importlib.util
import posixpath
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import ClassVar

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.cf.groups import PATH, Groups, catalogue
from ttgp.io.cf.restoring import stored_cells
from ttgp.io.cf.selection import read_coordinates, read_fields
from ttgp.io.cf.stations import orthogonal
from ttgp.io.errors import damage_as
from ttgp.io.filling import Filling
from ttgp.io.options import CONTENTS, ReadOptions, Request
from ttgp.model.axes import Axis


class Format(ABC):
    """A kind of file. List an instance in `ttgp.io.formats.FORMATS` to put it to use.

    Attributes
    ----------
    name : str
        What messages call it.
    suffixes, written : tuple of str
        How the names end of the files that it reads, and of those that it writes.
    single : tuple of str
        Those of ``written`` whose files hold one variable. Others go beside it, as in ``out_std.nii``.
    sidecar_endings : tuple of str
        What is added to a file's name by the files that describe it.
    signatures : tuple of bytes
        How its files begin. These count before the name.
    packages, extra
        What must be installed, and the extra of ttgp that brings it.
    is_folder : bool
        Whether its "file" is a folder.
    """

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]
    written: ClassVar[tuple[str, ...]] = ()
    single: ClassVar[tuple[str, ...]] = ()
    sidecar_endings: ClassVar[tuple[str, ...]] = ()
    signatures: ClassVar[tuple[bytes, ...]] = ()
    packages: ClassVar[tuple[str, ...]] = ()
    extra: ClassVar[str] = ""
    is_folder: ClassVar[bool] = False

    def recognises(self, path: Path, start: bytes) -> bool:
        """Tell by its first bytes whether a file is of this format."""
        return start.startswith(self.signatures)

    def require_packages(self) -> None:
        """Raise InputError, with the install command, unless the format's libraries are there."""
        if absent := [package for package in self.packages if importlib.util.find_spec(package) is None]:
            raise InputError(f"{self.name} needs {absent[0]}: pip install 'ttgp[{self.extra}]'.")

    @abstractmethod
    def read(self, path: Path, request: Request) -> xr.Dataset:
        """Return the requested variables, or the only candidate, and then the extras; with NaN in their gaps."""

    @abstractmethod
    def coordinates(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> xr.Dataset:
        """Return the file's coordinates, among which are those that stand for some of the axes."""

    def check(self, dataset: xr.Dataset) -> None:  # noqa: B027
        """Raise InputError if the format cannot hold this grid. Most hold any."""

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        """Write the file, and any that belong beside it."""
        raise NotImplementedError

    def files(self, path: Path, variables: Iterable[Hashable]) -> list[Path]:
        """Return the files that hold these variables when they are written to ``path``."""
        length = next((len(end) for end in self.single if path.name.lower().endswith(end)), 0)
        return beside(path, length, list(map(str, variables))) if length else [path]

    def sidecars(self, path: Path) -> list[Path]:
        """Return the files that describe an earlier output at ``path``, and would mislead about a new one."""
        return [path.with_name(path.name + end) for end in self.sidecar_endings]

    def copies(self, other: "Format") -> bool:
        """Tell whether `write_filled` understands what another format read."""
        return type(other) is type(self)

    def stored_cells(self, source: xr.Dataset, name: str) -> xr.Variable | None:
        """Return which cells of a variable are stored in its file, or None if all are."""
        return None

    def keeps_cells(self, source: xr.Dataset) -> bool:
        """Tell whether a cell that the file does not store is no gap, as a depth below the end of a borehole."""
        return False

    def check_filling(self, filling: Filling, output: Path) -> None:
        """Raise InputError, before the fit, if `write_filled` could not write this copy."""
        self.check(filling.result)

    def filled_files(self, filling: Filling, output: Path) -> list[Path]:
        """Return the files that `write_filled` puts the variables in."""
        return self.files(output, filling.layers)

    def write_filled(self, filling: Filling, draft: Path) -> None:
        """Copy the input as it is stored, with new values in the cells that were filled, and the added layers."""
        raise NotImplementedError


class CFFormat(Format):
    """A format of named arrays, to which the CF conventions are applied."""

    @abstractmethod
    def open(self, path: Path, request: Request | None) -> AbstractContextManager[Groups]:
        """Open the file undecoded. With no request, the values will not be looked at."""

    def read(self, path: Path, request: Request) -> xr.Dataset:
        if request.options.axes:
            raise InputError("It names its own dimensions. --axes is for tables and .npz files.")
        with self._naming_damage(), self.open(path, request) as groups:
            for folder, group in groups.items():
                for name, variable in group.variables.items():
                    variable.encoding[PATH] = posixpath.join(folder, str(name))
            groups = {folder: orthogonal(group) for folder, group in groups.items()}
            dataset = read_fields(groups, request)
            dataset.encoding[CONTENTS] = list(catalogue(groups))
            return dataset

    def coordinates(self, path: Path, axes: Sequence[Axis], options: ReadOptions) -> xr.Dataset:
        with self._naming_damage(), self.open(path, None) as groups:
            groups = {path: orthogonal(group) for path, group in groups.items()}
            return read_coordinates(groups, [axis.name for axis in axes])

    def stored_cells(self, source: xr.Dataset, name: str) -> xr.Variable | None:
        return stored_cells(source, name)

    def _naming_damage(self) -> AbstractContextManager[None]:
        return damage_as(f"It is damaged, or not a {self.name} file")


def beside(path: Path, length: int, variables: Sequence[str]) -> list[Path]:
    """Return a file for each variable: ``path``, whose suffix has this length, and then as in ``out_std.nii``."""
    ends = [re.sub(r"\W", "_", name.removeprefix(f"{variables[0]}_")) for name in variables[1:]]
    return [path, *(path.with_name(f"{path.name[:-length]}_{end}{path.name[-length:]}") for end in ends)]


def shared_dims(dataset: xr.Dataset) -> list[str]:
    """Return the dimensions that all variables have. Others, such as ``sample``, make further bands or columns."""
    fields = list(dataset.data_vars.values())
    return [str(dim) for dim in fields[0].dims if all(dim in field.dims for field in fields)]
