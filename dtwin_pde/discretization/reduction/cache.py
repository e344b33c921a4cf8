"""Reduced bases on disk, found by the content of what they were built for."""

import contextlib
import hashlib
import zipfile
from pathlib import Path

import numpy as np

from dtwin_pde.cache import cache_folder
from dtwin_pde.discretization.reduction.basis import ReducedBasis
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.files import atomic_write
from dtwin_pde.systems.system import System

_METHOD_VERSION = 7
_OPTIONAL = ("tests", "followers", "reach")


def basis_path(
    system: System, workload: Workload, settings: Reduction, training: bytes = b""
) -> Path:
    """`training` identifies what else the basis of a nonlinear system depends on."""
    digest = hashlib.sha256(repr((_METHOD_VERSION, workload, settings)).encode() + training)
    digest.update(system.fingerprint.tobytes())
    probe = system.parameters.probes(1)[-1]
    for matrix in filter(None, (system.G_rate, system.initial_forcing)):
        digest.update(matrix.at(probe).toarray().tobytes())
    return cache_folder("bases") / f"{digest.hexdigest()[:32]}.npz"


def load_basis(path: Path) -> ReducedBasis | None:
    """Return None for a file that is absent or damaged: the basis can be built again."""
    try:
        with np.load(path) as stored:
            keys = [name.removeprefix("points ") for name in stored if name.startswith("points ")]
            rules = {key: (stored[f"points {key}"], stored[f"scales {key}"]) for key in keys}
            error, trained, validated = stored["report"]
            report = float(error), int(trained), int(validated), str(stored.get("limit", "unknown"))
            extras = (stored.get(name) for name in _OPTIONAL)
            return ReducedBasis(stored["vectors"], rules, *report, int(stored["version"]), *extras)
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        return None


def save_basis(path: Path, basis: ReducedBasis) -> None:
    arrays = {
        "version": basis.version,
        "limit": basis.limit,
        "vectors": basis.vectors,
        "report": [basis.error, basis.trained, basis.validated],
    }
    arrays |= {name: value for name in _OPTIONAL if (value := getattr(basis, name)) is not None}
    for key, (points, scales) in basis.rules.items():
        arrays |= {f"points {key}": points, f"scales {key}": scales}
    with contextlib.suppress(OSError), atomic_write(path) as file:  # a full disk costs only time
        np.savez(file, **arrays)  # type: ignore[arg-type]
