"""Finds the plugins, and loads each on its own so that a broken one harms no other."""

import threading
from collections.abc import Callable
from functools import cache, cached_property
from importlib.metadata import EntryPoint, entry_points
from types import SimpleNamespace
from typing import Any

import numpy as np
import pluggy

from ttgp.backend import hooks
from ttgp.backend.defaults import default_hooks
from ttgp.errors import BackendError

_REQUIRED = ("namespace", "version", "devices", "locate", "to_numpy")


class Plugin:
    """One backend's hooks. Its module, and later its library, are imported on first use."""

    def __init__(self, name: str, load: Callable[[], object]) -> None:
        self.name = name
        self._load = load

    @cached_property
    def own_hooks(self) -> dict[str, Callable[..., Any]]:
        """The hooks that the plugin implements, without their prefix, as checked by pluggy."""
        manager = pluggy.PluginManager("ttgp")
        manager.add_hookspecs(hooks)
        try:
            manager.register(self._load(), self.name)
            manager.check_pending()
        except (Exception, SystemExit) as error:
            raise self._unusable(error) from error
        found = {
            name.removeprefix("ttgp_"): _direct_call(caller)
            for name, caller in vars(manager.hook).items()
            if caller.get_hookimpls()
        }
        if missing := [f"ttgp_{name}" for name in _REQUIRED if name not in found]:
            raise self._unusable(BackendError(f"its plugin lacks the hooks {', '.join(missing)}."))
        return found

    @cached_property
    def xp(self) -> Any:
        """The array API namespace."""
        return self._ask("namespace")

    @cached_property
    def version(self) -> str:
        """The library's version."""
        return str(self._ask("version"))

    @cached_property
    def devices(self) -> dict[str, Any]:
        """The library's devices by name, the default first."""
        if not (devices := self._ask("devices")):
            raise self._unusable(BackendError("it has no device."))
        return dict(devices)

    @cached_property
    def hooks(self) -> SimpleNamespace:
        """Every hook, with defaults for those left out."""
        return SimpleNamespace(**default_hooks(self.xp, self.own_hooks["to_numpy"]) | self.own_hooks)

    def device_name(self, wanted: str | None) -> str:
        """Return the full name of a device; None is the default one."""
        for name in self.devices:
            if wanted in (None, name, name.partition(":")[0]):
                return name
        hint = " A GPU needs the backend 'cupy', or 'torch' built with CUDA, and a driver." * ("cuda" in str(wanted))
        raise BackendError(
            f"The backend {self.name!r} has no device {wanted!r} here; it has {', '.join(self.devices)}.{hint}"
        )

    def _ask(self, hook: str) -> Any:
        function = self.own_hooks[hook]
        try:
            return function()
        except (Exception, SystemExit) as error:
            raise self._unusable(error) from error

    def _unusable(self, error: BaseException) -> BackendError:
        cause = error if isinstance(error, BackendError) else f"{type(error).__name__}: {error}"
        return BackendError(f"The backend {self.name!r} cannot run: {cause}")


def _direct_call(caller: pluggy.HookCaller) -> Callable[..., Any]:
    """Return a plugin's function for a hook: pluggy's dispatch costs more than the work on a small array."""
    implementation = caller.get_hookimpls()[0]
    specified = caller.spec.argnames if caller.spec else ()
    if implementation.argnames == specified:
        return implementation.function
    positions = [specified.index(name) for name in implementation.argnames]
    return lambda *arguments: implementation.function(*(arguments[position] for position in positions))


_discovery = threading.Lock()
_owners: dict[type, Plugin | None] = {}


@cache
def _discover() -> dict[str, Plugin]:
    def shipped_first(entry: EntryPoint) -> tuple[bool, bool, str]:
        return not entry.value.startswith("ttgp_backends."), entry.name != "numpy", entry.name

    found: dict[str, Plugin] = {}
    for entry in sorted(entry_points(group="ttgp"), key=shipped_first):
        found.setdefault(entry.name, Plugin(entry.name, entry.load))
    return found


def plugins() -> dict[str, Plugin]:
    """Return the installed plugins by name, none of them loaded yet."""
    with _discovery:
        return _discover()


def plugin_named(name: str) -> Plugin:
    """Return an installed plugin."""
    installed = plugins()
    if name not in installed:
        known = ", ".join(installed) or "none, so ttgp itself needs installing with pip"
        raise BackendError(f"There is no backend {name!r}. Installed backends: {known}.")
    return installed[name]


def owner_of(array: Any) -> Plugin | None:
    """Return the plugin of an array's library, or None for anything that NumPy would have to convert."""
    kind = type(array)
    if kind not in _owners:
        plain = isinstance(array, list | tuple | int | float | np.generic | None)
        _owners[kind] = None if plain else next((p for p in plugins().values() if _claims(p, array)), None)
    return _owners[kind]


def _claims(plugin: Plugin, array: Any) -> bool:
    try:
        return plugin.own_hooks["locate"](array) is not None
    except Exception:  # a broken plugin is reported when it is chosen or listed
        return False
