"""Seeded random fields, filled with no options. Each one's figures go to the standard error stream."""

import sys
import warnings
from pathlib import Path

import numpy as np

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import line, section_parser, table, timed
from support.pace import pace
from support.random_fields import random_field


def fill(seed, largest):
    """Return the time over the target, whether it warned, and the share of the truth within 1.96 std."""
    y, truth, text = random_field(seed, largest)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ttgp.AccuracyWarning)
        try:
            (filled, std), seconds = timed(lambda: ttgp.fill(y, return_std=True))
        except (ttgp.ConvergenceError, ttgp.InputError) as error:
            print(seed, text, repr(error), file=sys.stderr)
            return np.nan, False, np.nan
    hidden = np.isnan(y.values) & np.isfinite(truth) & np.isfinite(filled.values)
    covered = np.mean(abs(filled.values - truth)[hidden] <= 1.96 * std.values[hidden])
    print(seed, text, f"{seconds:.1f} s, covers {covered:.0%}", *(each.message for each in caught), file=sys.stderr)
    warned = any(issubclass(each.category, ttgp.AccuracyWarning) for each in caught)
    return seconds / (10 + 40e-6 * y.size), warned, covered


def main(first, count, tiny):
    table(
        "Simulated fields have one to four axes and 10² to 10⁶ cells. They are rough or smooth, noisy or not, and may "
        "have a fixed pattern, land and poles. The target for the fill with `std` is 10 s plus 40 s a million cells.",
        *("Seeds", "Errors raised", "Warnings", "Within the target", "Slowest, over the target", "Median coverage"),
    )
    slowness, step = pace(), 1 if tiny else max(5, count // 4)
    for start in range(first, first + (1 if tiny else count), step):
        times, warned, covered = np.transpose([fill(start + i, 200 if tiny else 10**6) for i in range(step)])
        counts = (int(each.sum()) for each in (np.isnan(times), warned, times <= slowness))
        worst, coverage = np.nanmax(times) / slowness, np.nanmedian(covered)
        line(f"{start} to {start + step - 1}", *counts, f"{worst:.2f}", f"{coverage:.0%}")


if __name__ == "__main__":
    parser = section_parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20, help="the number of fields")
    options = parser.parse_args()
    main(options.first, options.count, options.tiny)
