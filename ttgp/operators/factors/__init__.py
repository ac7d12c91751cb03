"""Ways to multiply by one factor. A new one is a subclass of `FactorProduct`, listed here."""

from ttgp.backend import Backend
from ttgp.kernels.factors import Factor
from ttgp.operators.factors.base import DenseProduct, FactorProduct
from ttgp.operators.factors.hierarchical import DeferredProduct, HierarchicalProduct, is_point_cloud
from ttgp.operators.factors.lags import LagProduct

METHODS: list[type[FactorProduct]] = [DenseProduct, LagProduct, HierarchicalProduct]


def best_method(factor: Factor) -> type[FactorProduct]:
    """Return the cheapest method."""
    return min(METHODS, key=lambda method: method.cost(factor))


def product_with(factor: Factor, backend: Backend, accuracy: float) -> FactorProduct:
    """Return the cheapest way to multiply by a factor, with entries that err by this share of the largest at most."""
    method = best_method(factor)
    return (DeferredProduct if method is HierarchicalProduct and is_point_cloud(factor) else method)(
        factor, backend, accuracy
    )
