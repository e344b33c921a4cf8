"""Settings for all tests, the examples in docstrings included."""

import contextlib
import importlib.util
import json
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
# The tests start more ranks than there are cores, so one that waits must not spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
# Keep freed arrays' memory for the next ones, which would otherwise fault it in page by page.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

_paths = [str(Path(__file__).parent / "tests" / "startup"), os.environ.get("PYTHONPATH", "")]
if _paths[0] not in _paths[1]:
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))

# One fresh cache for the session, shared with its workers and child processes.
if "DTWIN_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="dtwin-tests-")
    os.environ["DTWIN_TEST_CACHE"] = _cache.name
os.environ["DTWIN_CACHE_DIR"] = os.environ["DTWIN_TEST_CACHE"]

# On the tests' small meshes, optimising a form's C code takes longer than running it.
_QUICK_C = ["-O0", "-g0"]
_jit_options = Path(os.environ["DTWIN_TEST_CACHE"], "config", "dolfinx", "dolfinx_jit_options.json")
if not _jit_options.exists():
    _jit_options.parent.mkdir(parents=True, exist_ok=True)
    _jit_options.write_text(json.dumps({"cffi_extra_compile_args": _QUICK_C}))
os.environ["XDG_CONFIG_HOME"] = str(_jit_options.parents[1])

HAS_DOLFINX = importlib.util.find_spec("dolfinx") is not None
if os.environ.get("CI") and not HAS_DOLFINX:
    raise RuntimeError("dolfinx is missing, and CI must not skip its tests")
if not HAS_DOLFINX:
    collect_ignore_glob = ["dtwin_pde/fem/*", "dtwin_pde/viz/*", "tests/fem/*"]


def precompile_python_header():
    """Reading it is half of GCC's work on a form. If the flags differ, GCC reads it as usual."""
    header = Path(os.environ["DTWIN_TEST_CACHE"], "for_cffi.h")
    compiler, *flags = sysconfig.get_config_vars("CC", "CFLAGS", "CCSHARED")
    if sys.platform != "linux" or "gcc" not in compiler or {"CC", "CPPFLAGS"} & set(os.environ):
        return
    command = [*shlex.split(" ".join([compiler, *flags])), "-std=c17", *_QUICK_C]
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if not header.with_suffix(".h.gch").exists():
            header.write_text("#define Py_LIMITED_API\n#include <Python.h>\n")
            subprocess.run([*command, "-I", sysconfig.get_path("include"), header], check=True)
        os.environ["CPPFLAGS"] = shlex.join(["-include", str(header)])


def pytest_configure(config):
    from hypothesis import settings

    if HAS_DOLFINX:
        precompile_python_header()  # the workers inherit it
    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=30
    )
    settings.load_profile("seeded")
    config.addinivalue_line("markers", "fenicsx: needs dolfinx, MPI and PyVista")


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Left to themselves, the workers would compile the same kernels at the same time."""
    from kernels import SHARES

    if share := SHARES.get(os.environ.get("PYTEST_XDIST_WORKER")):
        with contextlib.suppress(Exception):  # the tests of that kernel will say what is wrong
            share()


def pytest_runtest_setup(item):
    if item.get_closest_marker("fenicsx") and not HAS_DOLFINX:
        pytest.skip("dolfinx is not installed")
