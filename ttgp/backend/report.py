"""What ``ttgp backends`` shows: each plugin's state, and the setting that chose the active one."""

from dataclasses import dataclass

from ttgp.backend.backend import Backend
from ttgp.backend.registry import Plugin, plugins
from ttgp.backend.selection import resolve_backend
from ttgp.backend.settings import KEYS, Setting, current_settings
from ttgp.errors import BackendError

_DEFAULTS = {"backend": "numpy", "device": "cpu", "dtype": "float64"}


@dataclass(frozen=True)
class PluginStatus:
    """A plugin's library version, if it has one, and either its devices or why it cannot run."""

    name: str
    version: str | None
    devices: tuple[str, ...]
    problem: str | None


@dataclass(frozen=True)
class BackendReport:
    """Every plugin; the backend, device and dtype in force with their sources; and why they cannot run, if so."""

    plugins: tuple[PluginStatus, ...]
    settings: dict[str, Setting]
    active: Backend | None
    problem: str | None


def backend_report() -> BackendReport:
    """Try every plugin, importing its library, and report on each and on the settings."""
    values, active, problem = _DEFAULTS, None, None
    try:
        active = resolve_backend()
        values = dict(zip(KEYS, (active.name, active.device_name, active.dtype_name), strict=True))
    except BackendError as error:
        values, problem = values | {"device": "none"}, str(error)
    settings = {key: Setting(value, "default") for key, value in values.items()} | current_settings()
    return BackendReport(tuple(map(_status, plugins().values())), settings, active, problem)


def _status(plugin: Plugin) -> PluginStatus:
    version = None
    try:
        _ = plugin.xp
        version = plugin.version
        return PluginStatus(plugin.name, version, tuple(plugin.devices), None)
    except BackendError as error:
        return PluginStatus(plugin.name, version, (), str(error))
