"""What pictures read of a fit. `ttgp.Posterior` has all of it."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.forms import Form


class Drawable(Protocol):
    """A posterior's public face."""

    @property
    def axes(self) -> Sequence[Axis]: ...

    @property
    def form(self) -> Form: ...

    @property
    def data(self) -> Any: ...

    @property
    def gp(self) -> Any: ...

    @property
    def stations(self) -> Any: ...

    @property
    def report(self) -> Any: ...

    @property
    def variance_shares(self) -> dict[str, float]: ...

    def predict(self, axes: Any = None, *, where: Any = None, std_tolerance: float = ...) -> Any: ...


def unless_refused(compute: Callable[[], Any]) -> Any:
    """A model of data beyond memory has no data to draw, and a tensor-train model may have no spread on a grid."""
    try:
        return compute()
    except InputError:
        return None
