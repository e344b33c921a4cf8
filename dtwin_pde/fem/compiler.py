"""Form compilation that is safe when many processes start on a cold cache."""

import contextlib
import fcntl
from collections.abc import Iterator
from typing import Any

from dolfinx import fem

from dtwin_pde.arrays import Array
from dtwin_pde.cache import cache_folder
from dtwin_pde.errors import InputError


def compile_form(form: Any) -> Any:
    with _one_at_a_time() as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Array) -> Any:
    with _one_at_a_time() as options:
        return fem.Expression(expression, points, jit_options=options)


@contextlib.contextmanager
def _one_at_a_time() -> Iterator[dict[str, Any]]:
    """Each rank has its own mesh, so dolfinx does not coordinate them; a file lock does."""
    folder = cache_folder("forms")
    with (folder / "lock").open("w") as lock:
        # Some cluster file systems have no locks. FFCx then waits for the first compiler itself.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            names = {path.name for path in folder.iterdir()}
            for name in names:  # a killed process leaves a source, for which FFCx would wait
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        try:
            yield {"cache_dir": folder, "timeout": 300}
        except Exception as error:
            if type(error).__name__ in ("VerificationError", "CompileError"):
                raise InputError(
                    f"dolfinx could not compile a form ({error}). It needs a C compiler and "
                    "Python's headers, such as Debian's gcc and python3-dev."
                ) from None
            raise
