"""The default mean and standard deviation of real fields with gaps, against solves that run to convergence."""

import sys
from pathlib import Path

import numpy as np

import ttgp
from ttgp.engines.iterative.engine import CloseEngine

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import attempt, line, section_parser, table
from support.real_data import load

NAMES = ("storm_temperature", "zonal_wind", "ocean_current", "curvilinear_sst", "satellite_temperature", "sea_ice")
CELLS, AT_ONCE = 48, 16  # So few at a time are each solved for.


def compare(folder, name, tiny):
    data = load(folder, name, tiny)
    hidden = data.test.values > 0
    y = data.truth.where(~hidden)
    posterior = ttgp.fit(y)
    close = posterior.gp.condition(y, engine=CloseEngine(max_flops=1e15))
    prediction, stds = posterior.predict(where=hidden), []
    means = abs(prediction.mean - close.predict(where=hidden).mean).values[hidden] / prediction.std.values[hidden]
    for cells in np.random.default_rng(0).choice(np.flatnonzero(hidden), (CELLS // AT_ONCE, AT_ONCE), replace=tiny):
        where = np.isin(np.arange(y.size), cells).reshape(y.shape)
        stds += list(prediction.std.values[where] / close.predict(where=where).std.values[where] - 1)
    return (
        *(f"{each:.3f}" for each in np.quantile(means, [0.5, 0.99])),
        *(f"{each:.1%}" for each in np.quantile(np.abs(stds), [0.5, 0.9])),
        f"{np.mean(stds):+.1%}",
    )


def main(folder, tiny):
    table(
        f"The mean's error is in units of `std`, at all hidden cells. That of `std` is relative, at {CELLS} of them.",
        *("Data", "Mean: median", "99th percentile", "`std`: median", "90th percentile", "Bias"),
    )
    line("Target", 0.05, 0.3, "6%", "15%", "")
    for name in NAMES[: 1 if tiny else None]:
        found = attempt(compare, folder, name, tiny, seconds=150)
        line(f"`{name}`", *([found, "", "", "", ""] if isinstance(found, str) else found))


if __name__ == "__main__":
    main(**vars(section_parser(__doc__).parse_args()))
