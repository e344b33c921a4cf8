"""Reading files up to a size limit, and writing them whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dtwin_pde.errors import InputError

_CHUNK = 2**16


def read_bytes(path: Path, limit: int) -> bytes:
    chunks: list[bytes] = []
    try:
        size = path.stat().st_size  # 0 for a pipe or a device, which shows its size as it is read
        with path.open("rb") as file:
            while size <= limit and (chunk := file.read(_CHUNK)):
                chunks.append(chunk)
                size = max(size, _CHUNK * (len(chunks) - 1) + len(chunk))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if size > limit:
        raise InputError(f"the file is larger than the limit of {limit // 2**20:,} MiB")
    return b"".join(chunks)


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
