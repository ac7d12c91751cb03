"""A toy array library: NumPy's functions on an array type of its own, which counts multiplications."""

from types import ModuleType

import array_api_compat.numpy
import numpy as np

__version__ = "1.0"


class Array(np.ndarray):
    multiplications = 0

    def __matmul__(self, other):
        product = super().__matmul__(other)
        Array.multiplications += product.size * self.shape[-1]
        return _adopt(product)

    def __getitem__(self, index):
        return _adopt(super().__getitem__(index))


class Namespace:
    """A module whose functions return our arrays."""

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        member = getattr(self._module, name)
        if isinstance(member, ModuleType):
            return Namespace(member)
        if isinstance(member, type) or not callable(member):
            return member
        return lambda *arguments, **options: _adopt(member(*arguments, **options))


def _adopt(result):
    if isinstance(result, tuple | list):
        return getattr(result, "_make", type(result))(map(_adopt, result))
    return np.asarray(result).view(Array) if isinstance(result, np.ndarray | np.generic) else result


namespace = Namespace(array_api_compat.numpy)
