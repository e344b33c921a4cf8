"""Settings for all tests, the examples in docstrings included."""

import importlib.util
import json
import os
import tempfile
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
# The tests start more ranks than there are cores, so one that waits must not spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")

# One fresh cache for the session, shared with its workers and child processes.
if "DTWIN_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="dtwin-tests-")
    os.environ["DTWIN_TEST_CACHE"] = _cache.name
os.environ["DTWIN_CACHE_DIR"] = os.environ["DTWIN_TEST_CACHE"]

# On the tests' small meshes, optimising a form's C code takes longer than running it.
_jit_options = Path(os.environ["DTWIN_TEST_CACHE"], "config", "dolfinx", "dolfinx_jit_options.json")
if not _jit_options.exists():
    _jit_options.parent.mkdir(parents=True, exist_ok=True)
    _jit_options.write_text(json.dumps({"cffi_extra_compile_args": ["-O0", "-g0"]}))
os.environ["XDG_CONFIG_HOME"] = str(_jit_options.parents[1])

HAS_DOLFINX = importlib.util.find_spec("dolfinx") is not None
if os.environ.get("CI") and not HAS_DOLFINX:
    raise RuntimeError("dolfinx is missing, and CI must not skip its tests")
if not HAS_DOLFINX:
    collect_ignore_glob = ["dtwin_pde/fem/*", "dtwin_pde/viz/*", "tests/fem/*"]


def pytest_configure(config):
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=30
    )
    settings.load_profile("seeded")
    config.addinivalue_line("markers", "fenicsx: needs dolfinx, MPI and PyVista")


def pytest_runtest_setup(item):
    import pytest

    if item.get_closest_marker("fenicsx") and not HAS_DOLFINX:
        pytest.skip("dolfinx is not installed")
