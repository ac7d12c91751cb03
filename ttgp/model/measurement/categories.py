"""Covariates that are categories. Each is held as codes: the position of a cell's label in a list, or NaN."""

import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.backend.registry import owner_of
from ttgp.model.inputs import is_xarray


def is_categorical(field: Any) -> bool:
    """Tell whether a covariate holds text, is a pandas Categorical, or has the CF attributes of flags."""
    if is_xarray(field, "DataArray") and not {"flag_values", "flag_meanings"}.isdisjoint(field.attrs):
        return True
    if any(str(dtype) == "category" for dtype in np.ravel(getattr(field, "dtypes", getattr(field, "dtype", [])))):
        return True
    if hasattr(field, "dtype") and getattr(field.dtype, "kind", "f") not in "USTO":
        return False  # Numbers need not be read, or leave their device.
    try:
        values = _on_host(field)
    except ValueError:  # It is ragged, which is refused where numbers are read.
        return False
    return values.dtype.kind in "UST" or (
        values.dtype == object and any(isinstance(x, str | bytes) for x in values.flat)
    )


def encoded(field: Any, labels: Sequence[str] = ()) -> tuple[Any, tuple[str, ...]]:
    """Return a field's codes in the same container, and the labels with any new ones after them."""
    import pandas

    values = np.array(field, dtype=object) if isinstance(field, list | tuple) else _on_host(field)
    positions, distinct = pandas.factorize(values.ravel())
    if np.ma.is_masked(field):
        positions[np.ma.getmaskarray(field).ravel()] = -1
    texts = [_label(each) for each in distinct]
    declared = [_label(each) for each in getattr(getattr(field, "dtype", None), "categories", ())]
    ordered = [
        *labels,
        *declared,
        *sorted(texts, key=lambda text: (len(text) if text.isdecimal() else sys.maxsize, text)),
    ]
    codes = {text: code for code, text in enumerate(dict.fromkeys(filter(None, ordered)))}
    found = np.array([*(codes.get(text, np.nan) for text in texts), np.nan])[positions].reshape(values.shape)
    if is_xarray(field, "DataArray"):
        return sys.modules["xarray"].DataArray(found, field.coords, field.dims), tuple(codes)
    return type(field)(found, *field.axes) if hasattr(field, "to_xarray") else found, tuple(codes)


def _on_host(field: Any) -> NDArray[Any]:
    """Return an array of any library and any type, a table or a list as NumPy's."""
    owner = owner_of(field)
    return np.asarray(field if owner is None or owner.name == "numpy" else backend_of(field).to_numpy(field))


def _label(value: Any) -> str:
    """Return a value as text, in which 11 and 11.0 are the same class."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(float(value)))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
