"""``ttgp backends``."""

from ttgp.backend.report import backend_report
from ttgp.cli.flags import Backends
from ttgp.cli.terminal import show
from ttgp.errors import BackendError


def run(flags: Backends, executor: None) -> None:
    report = backend_report()
    rows = [("  backend", "version", "devices")]
    for plugin in report.plugins:
        mark = "*" if report.active and plugin.name == report.active.name else " "
        state = f"cannot run: {' '.join(plugin.problem.split())}" if plugin.problem else ", ".join(plugin.devices)
        rows.append((f"{mark} {plugin.name}", plugin.version or "-", state))
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    lines = [f"{name:{widths[0]}}  {version:{widths[1]}}  {state}" for name, version, state in rows]
    lines += ["", "Active:" if report.active else "Configured:"]
    for key, setting in report.settings.items():
        source = "by default" if setting.source == "default" else f"set by {setting.source}"
        lines.append(f"  {key:7}  {setting.value}  ({source})")
    show("\n".join(lines))
    if report.problem:
        raise BackendError(report.problem)
