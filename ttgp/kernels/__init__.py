"""Covariance functions: kernels on an axis or a map, their products over the axes, and sums of those."""

from ttgp.kernels.ard import ARD
from ttgp.kernels.base import AxisKernel, Product
from ttgp.kernels.coregion import Coregion
from ttgp.kernels.elementary import Constant, Linear, White
from ttgp.kernels.isotropic import Isotropic, Matern12, Matern32, Matern52, RationalQuadratic, SquaredExponential
from ttgp.kernels.learned import Learned
from ttgp.kernels.maps import Anisotropic, OnSphere
from ttgp.kernels.periodic import Cosine, Periodic
from ttgp.kernels.separable import Kernel, Separable, Sum
from ttgp.kernels.stations import Stations

__all__ = [
    "ARD",
    "Anisotropic",
    "AxisKernel",
    "Constant",
    "Coregion",
    "Cosine",
    "Isotropic",
    "Kernel",
    "Learned",
    "Linear",
    "Matern12",
    "Matern32",
    "Matern52",
    "OnSphere",
    "Periodic",
    "Product",
    "RationalQuadratic",
    "Separable",
    "SquaredExponential",
    "Stations",
    "Sum",
    "White",
]
