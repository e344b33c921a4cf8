"""One BLAS thread for each process, unless the user has chosen otherwise."""

import os
import sys

_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def use_one_thread() -> None:
    """The matrices are small, and under MPI the cores belong to the other ranks."""
    if any(name in os.environ for name in _SETTINGS):
        return
    os.environ.update(dict.fromkeys(_SETTINGS, "1"))
    if "numpy" in sys.modules:  # its BLAS has read the environment already
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
