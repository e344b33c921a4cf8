"""The record of a live session: one JSON line for each sample, on disk before it is answered."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dtwin_pde.errors import InputError
from dtwin_pde.io.results import to_json, write_csv
from dtwin_pde.systems.system import System

FORMAT = 1


class Journal:
    """After a line with the format, each line is {"request": ..., "time": ..., "u": ...}."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "journal.jsonl"
        self._file = self.path.open("a+b")
        self._drop_torn_line()
        if not self.size:
            self.append({"format_version": FORMAT})

    @property
    def size(self) -> int:
        return self._file.seek(0, os.SEEK_END)

    def append(self, entry: dict[str, Any]) -> None:
        self._file.write(to_json(entry).encode() + b"\n")
        self._file.flush()
        getattr(os, "fdatasync", os.fsync)(self._file.fileno())

    def entries(self, offset: int = 0) -> Iterator[dict[str, Any]]:
        """Yield the samples from a byte offset on."""
        if offset > self.size:
            raise InputError(f"{self.path} is shorter than its checkpoint; samples have been lost")
        with self.path.open("rb") as file:
            file.seek(offset)
            for line in file:
                try:
                    entry = json.loads(line)
                except ValueError:
                    raise InputError(f"{self.path}: a line is damaged: {line[:60]!r}") from None
                if "request" in entry:
                    yield entry

    def write_log(self, path: Path, system: System) -> None:
        """Write the samples as a log for `fit`, with the inputs that were really applied."""

        def rows() -> Iterator[list[Any]]:
            earlier: list[Any] = []
            known: list[float] = []
            for entry in self.entries():
                request = entry["request"]
                if earlier and request.get("applied") is not None:
                    earlier[1 : 1 + len(system.inputs)] = np.ravel(request["applied"]).tolist()
                if earlier:
                    yield earlier
                known = known if request.get("d") is None else np.ravel(request["d"]).tolist()
                z = np.broadcast_to(np.array(request["z"], dtype=float), len(system.outputs))
                earlier = [entry["time"], *entry["u"], *z.tolist(), *known]
            if earlier:
                yield earlier

        write_csv(path, ["time", *system.inputs, *system.outputs, *system.disturbances], rows())

    def close(self) -> None:
        self._file.close()

    def _drop_torn_line(self) -> None:
        """A line without its end was cut off by a crash, so its sample was never answered."""
        end = self.size
        while end:
            start = max(end - 2**16, 0)
            self._file.seek(start)
            newline = self._file.read(end - start).rfind(b"\n")
            end = start + newline + 1
            if newline >= 0:
                break
        self._file.truncate(end)
