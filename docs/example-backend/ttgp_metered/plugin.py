import sys

import numpy as np

from ttgp.backend import hookimpl


@hookimpl
def ttgp_namespace():
    from ttgp_metered import arrays  # imported here, so that only its users pay for it

    return arrays.namespace


@hookimpl
def ttgp_version():
    from ttgp_metered import arrays

    return arrays.__version__


@hookimpl
def ttgp_devices():
    return {"cpu": "cpu"}


@hookimpl
def ttgp_locate(array):
    arrays = sys.modules.get("ttgp_metered.arrays")
    return "cpu" if arrays is not None and isinstance(array, arrays.Array) else None


@hookimpl
def ttgp_to_numpy(array):
    return array.view(np.ndarray)
