"""`ttgp fill` changes nothing but the gaps of a random file, as that format's own library reads it."""

import numpy as np
import pytest

from support.random_files import FIELD, GAPS, KINDS

QUICK = "--terms 1 --kernel matern52 --max-evaluations 1 --fixed noise_std=0.3 *.amplitude=3 *.lengthscale=3"


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("suffix", KINDS)
@pytest.mark.parametrize("values_only", [False, True])
def test_all_else_is_identical(run, suffix, seed, values_only):
    make, find = KINDS[suffix]
    flags = make(np.random.default_rng([seed, values_only]), f"in{suffix}")
    told = run(f"fill in{suffix} -o out{suffix} {QUICK}" + " --values-only" * values_only, *flags)
    assert f"Filled {GAPS.sum()} cells" in told.out
    before, after = find(f"in{suffix}"), find(f"out{suffix}")
    old, new = before.pop(FIELD), after.pop(FIELD)
    if values_only:
        assert (set(after), new.dtype) == (set(before), old.dtype)
        np.testing.assert_array_equal(new[~GAPS], old[~GAPS])
    else:  # The field itself may be unpacked.
        before = {key: value for key, value in before.items() if not str(key).startswith(FIELD)}
        slope, offset = np.polyfit(old[~GAPS].astype(float), new[~GAPS].astype(float), 1)
        old = np.where(GAPS, 0, old) * slope + offset
        np.testing.assert_allclose(new[~GAPS], old[~GAPS], rtol=1e-6)
    for key, value in before.items():
        np.testing.assert_equal(after[key], value, err_msg=str(key))
        assert getattr(after[key], "dtype", None) == getattr(value, "dtype", None) or key == "measured", key
    measured = new[~GAPS].astype(float)
    assert (np.abs(new[GAPS] - measured.mean()) < np.ptp(measured)).all()
