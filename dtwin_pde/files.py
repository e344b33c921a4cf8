"""Reading files up to a size limit, and writing them whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dtwin_pde.errors import InputError


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        too_large = path.stat().st_size > limit
        if not too_large:
            with path.open("rb") as file:
                content = file.read(limit + 1)
            too_large = len(content) > limit  # a pipe or a device has no size beforehand
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if too_large:
        raise InputError(f"the file is larger than the limit of {limit // 2**20:,} MiB")
    return content


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
