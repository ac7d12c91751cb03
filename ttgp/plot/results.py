"""What pictures read of a fit. `ttgp.Posterior` has all of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.forms import Form


@dataclass(frozen=True)  # so that properties will do for these
class Drawable(Protocol):
    """A posterior's public face."""

    axes: Sequence[Axis]
    form: Form
    data: Any
    gp: Any
    stations: Any
    report: Any
    variance_shares: dict[str, float]

    def predict(self, axes: Any = None, *, where: Any = None, std_tolerance: float = ...) -> Any: ...


def unless_refused(compute: Callable[[], Any]) -> Any:
    """A model of data beyond memory has no data to draw, and a tensor-train model may have no spread on a grid."""
    try:
        return compute()
    except InputError:
        return None
