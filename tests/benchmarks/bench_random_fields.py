"""Fill seeded random fields with no options: ``python bench_random_fields.py [COUNT [FIRST [LARGEST]]]``.

They have one to four axes and 10² to 10⁶ cells, are rough or smooth and noisy or not, and may have a fixed pattern,
land and poles. Each must be filled, with its std, in 10 s plus 40 s a million cells at the usual pace.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import ttgp
from support.pace import pace
from support.random_fields import random_field


def main(count=200, first=0, largest=1_000_000):
    ratios, failures, fill = [], 0, ttgp.fill
    for seed in range(first, first + count):
        y, truth, text = random_field(seed, largest)
        allowed, began, worked = (10 + 40e-6 * y.size) * pace(), time.perf_counter(), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                filled, std = fill(y, return_std=True)
            except (ttgp.ConvergenceError, ttgp.InputError) as error:
                failures += 1
                print(f"{seed:3} {text}: {type(error).__name__}: {error}", flush=True)
                continue
        ratios.append((time.perf_counter() - began) / allowed)
        hidden = np.isnan(y.values) & np.isfinite(truth) & np.isfinite(filled.values)
        errors = (filled.values - truth)[hidden]
        print(
            f"{seed:3} {text:72} {ratios[-1]:4.2f} of {allowed:4.1f} s ({time.process_time() - worked:4.1f} CPU s), "
            f"RMSE {np.sqrt(np.mean(errors**2)):.3g}, covers {np.mean(abs(errors) <= 1.96 * std.values[hidden]):.0%}",
            *{f"\n    {each.category.__name__}: {each.message}" for each in caught},
            flush=True,
        )
    print(f"{failures} raised; {np.mean(np.array(ratios) <= 1):.1%} in time; at worst {max(ratios):.1f} times it")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
