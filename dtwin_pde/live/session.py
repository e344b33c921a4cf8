"""A live session: each JSON line is checked, stepped, stored and only then answered."""

import json
from pathlib import Path
from typing import Any

from dtwin_pde import limits
from dtwin_pde.core.learning import FAILURES
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import InputError, unknown
from dtwin_pde.io.checkpoints import Checkpoints
from dtwin_pde.io.results import write_json
from dtwin_pde.live.journal import Journal
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.summary import alarm_entries, alarm_warnings, posterior_entries

_TABLES = ("setpoint", "schedule", "forecast")  # which the twin checks
_KEYS = ("z", "time", "d", "applied", *_TABLES)


class Session:
    """Every rank of `ranks` steps the twin. Only the first has a journal, and writes.

    `state` is the checkpoint that the twin was restored from; later samples are replayed.
    """

    def __init__(
        self,
        twin: Twin,
        ranks: Ranks,
        folder: Path,
        checkpoints: Checkpoints,
        state: dict[str, Any] | None,
    ) -> None:
        self._twin, self._folder, self._checkpoints = twin, folder, checkpoints
        if state is None:
            state = {"twin": twin.snapshot(), "journal": 0, "u": None}
            if ranks.rank == 0:
                checkpoints.start(state, twin.model.basis)
        self._answered = state["u"]
        self._journal = Journal(folder) if ranks.rank == 0 else None
        later = list(self._journal.entries(state["journal"])) if self._journal else []
        for entry in ranks.from_root(lambda: later):
            self._step(entry["request"])
            self._answered = entry["u"]

    def answer(self, line: bytes) -> dict[str, Any]:
        twin = self._twin
        try:
            request = _parse(line)
            self._step(request)
        except InputError as error:
            return {"error": str(error)}
        if self._journal:
            self._journal.append({"request": request, "time": twin.time, "u": self._answered})
        posterior = twin.posterior
        learnt = zip(posterior.names, posterior.mean, posterior.std, strict=True)
        return {
            "u": self._answered,
            "sample": twin.samples - 1,
            "time": twin.time,
            "outputs": twin.outputs,
            "parameters": {name: {"mean": mean, "std": std} for name, mean, std in learnt},
            "mean_error": dict(zip(posterior.names, posterior.mean_error, strict=True)),
            "warnings": [*twin.model.notes.values(), *list(twin.notes.values())],
            "alarms": [vars(alarm) for alarm in twin.alarms],
            "margins": [vars(margin) for margin in twin.margins],
        }

    def save_if_due(self) -> None:
        if self._journal:
            self._checkpoints.save_if_due(self._snapshot, background=True)

    def write_log(self) -> None:
        if self._journal:
            self._journal.write_log(self._folder / "trajectory.csv", self._twin.model.system)

    def finish(self, *, learn_rest: bool) -> None:
        """Save before the last update, so that a resumed session keeps its schedule of updates."""
        if self._journal:
            self._checkpoints.save(self._snapshot())
        twin = self._twin
        try:
            if learn_rest:
                twin.confirm()
        except FAILURES as error:
            twin.notes.add("last update", f"The last samples were not learnt: {error}")
        if self._journal:
            summary = {
                "command": "serve",
                "samples": twin.samples,
                **posterior_entries(twin.posterior),
                **alarm_entries(twin),
                "warnings": [
                    *twin.model.notes.values(),
                    *twin.notes.values(),
                    *alarm_warnings(twin),
                ],
            }
            write_json(self._folder / "summary.json", summary)
            self._journal.close()

    def _step(self, request: dict[str, Any]) -> None:
        """A replay in real time may command other inputs than the plant was sent, so pass those."""
        if request.get("applied") is None:
            request = request | {"applied": self._answered}
        self._answered = self._twin.step(**request)

    def _snapshot(self) -> dict[str, Any]:
        assert self._journal is not None
        return {"twin": self._twin.snapshot(), "journal": self._journal.size, "u": self._answered}


def _parse(line: bytes) -> dict[str, Any]:
    if len(line) > limits.LINE_BYTES:
        raise InputError(f"the line is longer than the limit of {limits.LINE_BYTES:,} bytes")
    try:
        request = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"the line is not JSON: {error}") from None
    if not isinstance(request, dict) or "z" not in request:
        raise InputError('send one object on each line, such as {"z": [0.3, null]}')
    for key, value in request.items():
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
        entries = value if isinstance(value, list) else [value]
        numeric = all(entry is None or type(entry) in (int, float) for entry in entries)
        if key not in _TABLES and not numeric:
            raise InputError(f"{key} must hold numbers")
    return request
