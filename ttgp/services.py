"""Functions of the outer layers that a posterior offers as methods.

The model may not import files or pictures, so the package root names them here, and they load on first use.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

_REGISTERED: dict[str, str] = {}


def register(**functions: str) -> None:
    """Name some services, each as ``"module:function"``."""
    _REGISTERED.update(functions)


def service(name: str) -> Callable[..., Any]:
    """Return a registered function."""
    function: Callable[..., Any] = resolve_name(_REGISTERED[name])
    return function
