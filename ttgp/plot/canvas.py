"""Figures that need no display, and their files."""

import importlib.util
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ttgp.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DOTS_PER_INCH = 110
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Names come from files, and may hold dollar signs.
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "axes.grid": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
}


def check_picture(path: str | os.PathLike[str] | None) -> None:
    """Raise InputError unless a picture can be drawn, and saved in the format that the path names."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("Pictures need matplotlib: pip install 'ttgp[plot]'.")
    if path is not None and Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot write {path}: a picture's name must end in .png, .pdf, .svg or .jpg.")


@contextmanager
def drawing(path: str | os.PathLike[str] | None, width: float, height: float) -> Iterator["Figure"]:
    """Yield a figure of so many inches, and save it afterwards. pyplot is left alone, so no window opens."""
    check_picture(path)
    import matplotlib
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        def _repr_png_(self) -> bytes:
            """Notebooks show a plain Figure only once pyplot has been used."""
            picture = io.BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    with matplotlib.rc_context(_STYLE):
        figure = NotebookFigure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")
        yield figure
        if path is not None:
            figure.savefig(Path(path).expanduser(), dpi=_DOTS_PER_INCH)
