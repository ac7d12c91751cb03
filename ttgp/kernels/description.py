"""Kernels by name, and as plain data that JSON can hold."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ttgp.errors import InputError, Option, Wording
from ttgp.kernels.base import AxisKernel, Product
from ttgp.kernels.isotropic import Matern12, Matern32, Matern52, RationalQuadratic, SquaredExponential
from ttgp.kernels.separable import Kernel, Separable, Sum
from ttgp.kernels.warped import Wrapper

FAMILIES: Mapping[str, type[AxisKernel]] = {
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "squared-exponential": SquaredExponential,
    "rational-quadratic": RationalQuadratic,
}
"""The kernels that can be made from a length scale alone."""

_ALIASES = {"se": "squaredexponential", "rbf": "squaredexponential", "rq": "rationalquadratic"}


def _plain(name: str) -> str:
    letters = "".join(filter(str.isalnum, name.lower().replace("é", "e")))
    return _ALIASES.get(letters, letters)


def family(name: str) -> type[AxisKernel]:
    """Return the kernel family of this name, whatever its case and punctuation."""
    for known, cls in FAMILIES.items():
        if isinstance(name, str) and _plain(name) == _plain(known):
            return cls
    raise InputError(Option("kernel"), f" must be one of {', '.join(FAMILIES)}, but is {name!r}.")


def kernel_name(kernel: AxisKernel) -> str:
    """Return the kernel's families, without their parameters."""
    return " × ".join(
        type(factor).__name__ + (f"({kernel_name(factor.kernel)})" if isinstance(factor, Wrapper) else "")
        for factor in kernel.factors
    )


def describe(kernel: Kernel) -> list[dict[str, Any]]:
    """Return one ``{"amplitude": ..., "kernels": [...], "names": [...] or None}`` per term."""
    return [
        {
            "amplitude": term.amplitude,
            "kernels": [describe_axis(each) for each in term.kernels],
            "names": term.names and [key if isinstance(key, str) else list(key) for key in term.names],
        }
        for term in kernel.terms
    ]


def describe_axis(kernel: AxisKernel) -> dict[str, Any]:
    """Return ``{"type": name, **options}``; a product has a list of ``kernels``, and a map's has one ``kernel``."""
    if isinstance(kernel, Product):
        return {"type": "Product", "kernels": [describe_axis(factor) for factor in kernel.factors]}
    options = {
        name: describe_axis(value) if isinstance(value, AxisKernel) else np.asarray(value).tolist()
        for name, value in kernel.options().items()
    }
    cls = type(kernel)
    return {"type": cls.__name__ if _is_built_in(cls) else f"{cls.__module__}.{cls.__name__}", **options}


def restore(description: list[dict[str, Any]]) -> Kernel:
    """Rebuild the kernel that `describe` described."""
    terms = []
    for term in description:
        kernels = [restore_axis(each) for each in term["kernels"]]
        names = [tuple(key) if isinstance(key, list) else key for key in term.get("names") or ()]
        terms.append(Separable(dict(zip(names, kernels, strict=True)) if names else kernels, term["amplitude"]))
    return terms[0] if len(terms) == 1 else Sum(terms)


def restore_axis(description: Mapping[str, Any]) -> AxisKernel:
    """Rebuild an axis kernel. Nothing is imported: a user's class must have been defined already."""
    options = dict(description)
    cls = _class_named(str(options.pop("type", "")))
    try:
        if cls is Product:
            return Product(tuple(restore_axis(factor) for factor in options.get("kernels", ())))
        return cls(**{name: _restored_option(value) for name, value in options.items()})
    except TypeError as error:
        raise InputError(f"The kernel {cls.__name__} cannot be made from {options}: {error}.") from None


def _restored_option(value: Any) -> Any:
    if isinstance(value, Mapping) and "type" in value:
        return restore_axis(value)
    return tuple(value) if isinstance(value, list) else value


def _subclasses(cls: type[Any]) -> Iterator[type[AxisKernel]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _is_built_in(cls: type[AxisKernel]) -> bool:
    return cls.__module__.startswith("ttgp.")


def _class_named(name: str) -> type[AxisKernel]:
    """Find a built-in class by its name, or a user's by ``module.name``; a user's may have moved since."""
    module, _, last = name.rpartition(".")
    classes = list(_subclasses(AxisKernel))
    own = [cls for cls in classes if cls.__name__ == last and not _is_built_in(cls)]
    built_in = [cls for cls in classes if not module and _is_built_in(cls) and _plain(cls.__name__) == _plain(name)]
    matches = built_in or [cls for cls in own if cls.__module__ == module] or own
    if not matches:
        raise InputError(
            f"The kernel type {name!r} is unknown. If it is your own, ",
            Wording("import or define its class first.", "give its module to --import."),
        )
    return matches[-1]  # a notebook may still hold older definitions
