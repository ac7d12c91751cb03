"""Nonsymmetric and indefinite systems in tensor-train format, each as an operator and a right side."""

import numpy as np

from support.trains import kronecker_sum, laplacian
from ttgp.tt import TensorTrain, TTOperator


def convection_diffusion(points=50, order=10, speed=10.0):
    """Return -Δu + speed Σ ∂u/∂x_d = 1 on the unit cube, by upwind differences."""
    convection = speed * (points + 1) * (np.eye(points) - np.eye(points, k=-1))
    return kronecker_sum([laplacian(points) + convection] * order), TensorTrain.ones((points,) * order)


def helmholtz(points=32, order=8, shift=None):
    """Return -Δu - shift u = 1. By default the shift lies between the second and third distinct eigenvalues."""
    lowest, second = np.linalg.eigvalsh(laplacian(points))[:2]
    shift = order * lowest + 1.5 * (second - lowest) if shift is None else shift
    matrix = laplacian(points) - shift / order * np.eye(points)
    return kronecker_sum([matrix] * order), TensorTrain.ones((points,) * order)


def cascade(copies=32, species=12, step=10.0):
    """Return one implicit Euler step, from no molecules, of the chemical master equation of a signalling cascade.

    The first species is made at the rate 0.7, and each other at x / (5 + x) for x copies of the one before it.
    Every molecule decays at the rate 0.07.
    """
    counts, identity = np.arange(copies), np.eye(copies)
    birth = np.eye(copies, k=-1) - np.diag(1.0 * (counts < copies - 1))
    death = 0.07 * (np.eye(copies, k=1) - identity) * counts
    core = np.zeros((3, copies, copies, 3))
    core[0, ..., 0] = core[2, ..., 2] = identity
    core[0, ..., 1], core[1, ..., 2], core[0, ..., 2] = np.diag(counts / (5 + counts)), -step * birth, -step * death
    first = core[:1].copy()
    first[0, ..., 2] += identity - 0.7 * step * birth
    return TTOperator([first, *[core] * (species - 2), core[..., 2:]]), TensorTrain.rank_one([identity[0]] * species)
