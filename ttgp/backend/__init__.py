"""Array libraries as plugins: the hooks, their registry and the choice among them."""

from ttgp.backend.backend import Backend
from ttgp.backend.hooks import hookimpl
from ttgp.backend.selection import backend_of, config, resolve_backend

__all__ = ["Backend", "backend_of", "config", "hookimpl", "resolve_backend"]
