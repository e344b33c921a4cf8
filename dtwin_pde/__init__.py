"""Digital twins of uncertain PDEs and ODEs.

A twin learns unknown coefficients from noisy, partial measurements, reconstructs the state and
stabilises the plant. The public names are listed in `__init__.pyi`. They are imported on first use,
so that the command line starts quickly and ODEs need no dolfinx.
"""

import lazy_loader

from dtwin_pde import errors

__version__ = "0.1.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    try:
        return _load(name)
    except errors.InputError:
        # Without dolfinx, the call fails and says why; `from dtwin_pde import *` still works.
        return lambda *_, **__: _load(name)
