"""Matrices in MATLAB, Matrix Market and NumPy files."""

import io
import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Matrix
from dtwin_pde.errors import InputError, about, check_count, unknown
from dtwin_pde.files import atomic_write, read_bytes
from dtwin_pde.io.text import decode

EXPORT_SUFFIXES = (".mat", ".npz")


def read_matrix_file(file: Path, name: str | None = None, transpose: bool = False) -> Matrix:
    """Return one matrix as floats. `name` picks it from a file that holds several."""
    readers = {".mat": _matlab, ".npz": _numpy, ".mtx": _matrix_market, ".mm": _matrix_market}
    with about(file):
        if file.suffix.lower() not in readers:
            raise InputError(f"a matrix file must end in one of {', '.join(readers)}")
        if not isinstance(transpose, bool):
            raise InputError("transpose must be true or false")
        content = read_bytes(file, limits.DATA_FILE_BYTES)
        try:
            matrix = readers[file.suffix.lower()](content, name)
        except InputError:
            raise
        except NotImplementedError:
            raise InputError("MATLAB's format 7.3 is not supported; use save(..., '-v7')") from None
        except Exception as error:  # SciPy's readers raise many kinds for a damaged file
            raise InputError(
                f"the file is truncated, damaged or of another kind ({error})"
            ) from None
        if matrix.dtype.kind not in "biuf" or matrix.ndim > 2:
            raise InputError(f"it holds {matrix.ndim}-D {matrix.dtype} data, not a real matrix")
    matrix = matrix.astype(float)
    return matrix.T if transpose else matrix


def write_matrix_file(path: Path, entries: dict[str, Any]) -> None:
    """In a .npz file, a sparse matrix X is stored as X_data, X_indices, X_indptr and X_shape."""
    from scipy.io import savemat  # slow to import

    with atomic_write(path) as file:
        if path.suffix.lower() == ".mat":
            cells = {
                k: np.array(v, dtype=object) for k, v in entries.items() if isinstance(v, tuple)
            }
            savemat(file, entries | cells, do_compression=True, oned_as="column")
            return
        arrays: dict[str, Any] = {}
        for name, value in entries.items():
            if sparse.issparse(value):
                parts = ("data", "indices", "indptr", "shape")
                arrays |= {f"{name}_{part}": getattr(value.tocsr(), part) for part in parts}
            else:
                arrays[name] = np.array(value, dtype=str) if isinstance(value, tuple) else value
        np.savez_compressed(file, **arrays)


def _pick(name: str | None, names: Collection[str]) -> str:
    if name is None and len(names) != 1:
        raise InputError(
            f"give the name of the matrix; the file holds {', '.join(names) or 'none'}"
        )
    if name is not None and name not in names:
        raise unknown("matrix", name, names)
    return name or next(iter(names))


def _check_size(shape: Any, entries: int) -> None:
    check_count(
        "the number of rows or columns", int(max(shape, default=1)), least=0, most=limits.STATES
    )
    check_count("the number of entries", int(entries), least=0, most=limits.DATA_FILE_BYTES // 8)


def _matlab(content: bytes, name: str | None) -> Matrix:
    from scipy.io import loadmat, whosmat

    listed = {entry[0]: entry for entry in whosmat(io.BytesIO(content))}
    name, shape, kind = listed[_pick(name, listed)]
    _check_size(shape, 0 if kind in ("sparse", "logical") else math.prod(shape))
    matrix = loadmat(io.BytesIO(content), variable_names=[name], spmatrix=False)[name]
    return _checked(matrix) if sparse.issparse(matrix) else matrix


def _numpy(content: bytes, name: str | None) -> Matrix:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size((), sum(member.file_size for member in archive.infolist()) // 8)
    with np.load(io.BytesIO(content)) as stored:
        if {"format", "shape", "data"} <= set(stored):
            _check_size(stored["shape"], 0)
            return _checked(sparse.load_npz(io.BytesIO(content)))
        if f"{name}_indptr" in stored:
            _check_size(stored[f"{name}_shape"], 0)
            parts = tuple(stored[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
            return _checked(sparse.csr_array(parts, shape=tuple(stored[f"{name}_shape"])))
        return stored[_pick(name, list(stored))]


def _matrix_market(content: bytes, name: str | None) -> Matrix:
    from scipy.io import mminfo, mmread

    content = decode(content).strip().encode() + b"\n"
    rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    _check_size((rows, columns), entries)
    return mmread(io.BytesIO(content), spmatrix=False)


def _checked(matrix: Matrix) -> Matrix:
    """Indices out of range would crash SciPy's compiled routines later."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return sparse.csr_array(matrix)
