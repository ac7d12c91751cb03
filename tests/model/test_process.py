import ttgp
from ttgp.kernels import Coregion, Matern32, Separable


def test_the_repr_of_a_process_is_short_and_rounded():
    kernel = Separable([Matern32(1.23456789), Coregion(12)], 12345.6789)
    text = repr(ttgp.GaussianProcess(kernel, 1 / 3e6, "constant"))
    assert text.startswith("GaussianProcess(Separable([Matern32(lengthscale=1.235), Coregion(")
    assert text.endswith("amplitude=12350.0), noise_std=3.333e-07, mean='constant')")
    assert len(text) < 250
