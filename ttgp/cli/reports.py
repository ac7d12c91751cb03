"""What the commands say of a result: the lines of `fill`, and a summary without its negligible terms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ttgp.api.posterior import Posterior
from ttgp.api.summary import Summary
from ttgp.io.filling import Filling
from ttgp.io.formats.tables.format import TextTable, Workbook
from ttgp.io.options import ORIGINAL
from ttgp.model.names import listing
from ttgp.plot.overview import NEGLIGIBLE_SHARE


def without_negligible_terms(summary: Summary) -> Summary:
    """Return a summary less the terms whose share of the variance would be printed as zero."""
    terms = {name: summary.variance_shares[name] for name in summary.terms}
    negligible = [name for name, share in terms.items() if share < min(NEGLIGIBLE_SHARE, max(terms.values()))]
    if not negligible:
        return summary
    prefixes = tuple(f"{name}." for name in negligible)
    lines = [line for line in (summary.training or "").splitlines() if not line.startswith(prefixes)]
    count = f"{len(negligible)} negligible term{'s' * (len(negligible) > 1)}"
    return replace(
        summary,
        variance_shares={name: share for name, share in summary.variance_shares.items() if name not in negligible},
        parameters={name: value for name, value in summary.parameters.items() if not name.startswith(prefixes)},
        training="\n".join(lines),
        notes=[*summary.notes, f"Not shown: {count}. `ttgp show --json` has all."],
    )


def fill_report(
    filling: Filling,
    stds: Sequence[str],
    posterior: Posterior,
    files: Sequence[Path],
    *,
    has_cell_std: bool,
    is_limited: bool,
) -> str:
    """Return what was filled, how well that is expected to have gone, and where it was written.

    The expected error is the root mean square of the posterior standard deviation over the filled cells, which is in
    the result's ``stds`` if there are any.
    """
    result, gp, lines = filling.result, posterior.gp, []
    has_one_noise = not (gp.transform or gp.noise_levels or has_cell_std)
    for j, (name, flag) in enumerate(filling.flags.items()):
        is_filled = result.variables[flag] == 1
        count, size = int(is_filled.sum()), is_filled.size
        if not count:
            lines.append(
                f"Filled 0 cells of {name}: it has no gap {'that may be filled' if is_limited else 'to fill'}."
            )
            continue
        lines.append(f"Filled {count:,} cell{'s' * (count > 1)} of {name}, {100 * count / size:.3g}% of its {size:,}.")
        if not stds:
            lines.append("Its expected error is not known, since --max-seconds left no time to work that out.")
            continue
        error = math.sqrt(float((result.variables[stds[j]].astype(np.float64) ** 2).where(is_filled).mean()))
        noise = gp.noise_std * (gp.output_scales[j] if gp.output_scales else 1)
        units = f" {units}" if (units := str(result[name].attrs.get("units", ""))) not in ("", "1") else ""
        noisy = _rounded(math.hypot(error, noise) if has_one_noise else error)
        measured = f", or {noisy} with the noise of a measurement" * (noisy != _rounded(error))
        lines.append(f"Expected error (RMS, by the model): {_rounded(error)}{units}{measured}.")
    added = filling.added_layers
    if files[0].name.lower().endswith(TextTable.written + Workbook.written) and _is_wide(filling):
        added = [f"<station>{name.removeprefix(next(iter(filling.flags)))}" for name in added]
    beside = f", with {listing(added)}" if added and len(files) == 1 else ""
    return "\n".join([*lines, f"Wrote {', '.join(map(str, files))}{beside}"])


def _is_wide(filling: Filling) -> bool:
    return bool(getattr(filling.source.encoding.get(ORIGINAL), "wide", ()))


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
