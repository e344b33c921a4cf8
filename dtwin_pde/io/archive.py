"""Nested dictionaries of numbers, text and arrays in one versioned .npz file, with no pickle."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about
from dtwin_pde.files import atomic_write


def write_archive(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    arrays: dict[str, Array] = {}

    def packed(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array_{len(arrays)}"
            arrays[name] = value
            return {"array": name}
        if isinstance(value, Mapping):
            return {"table": {key: packed(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [packed(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    index = json.dumps({"kind": kind, "version": version, "content": packed(content)})
    with atomic_write(path) as file:
        np.savez(file, index=np.frombuffer(index.encode(), np.uint8), **arrays)  # type: ignore[arg-type]


def read_archive(path: Path, kind: str, version: int) -> dict[str, Any]:
    def unpacked(value: Any) -> Any:
        if isinstance(value, list):
            return [unpacked(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return stored[value["array"]]
        return {key: unpacked(item) for key, item in value["table"].items()}

    with about(path):
        try:
            with path.open("rb") as file, np.load(file) as stored:
                index = json.loads(stored["index"].tobytes())
                if index["kind"] != kind:
                    raise InputError(f"this is a {index['kind']}, not a {kind}")
                if index["version"] > version:
                    raise InputError(
                        f"it has format {index['version']}, and this release reads up to "
                        f"{version}; upgrade dtwin_pde"
                    )
                return unpacked(index["content"])
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"this is not a {kind} of dtwin_pde, or it is damaged") from None
