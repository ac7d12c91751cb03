"""Keeps NumPy's and SciPy's BLAS threads off cores that another pool of threads is using.

OpenBLAS's idle threads spin for a while after each call, which halves the speed of whatever runs next.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    # Only the copies inside the two wheels: any other BLAS may be the backend's own.
    return ThreadpoolController().select(prefix="libscipy_openblas")


def one_host_thread() -> AbstractContextManager[Any]:
    """Run the host's BLAS on one thread within a ``with`` block.

    The limit is the whole process's, so only the main thread sets it: blocks that overlap could not undo it.
    """
    return _pools().limit(limits=1) if threading.current_thread() is threading.main_thread() else nullcontext()
