"""The command serve: one JSON line in, one JSON line out."""

import json
import os
import select
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.cli.workspace import open_folder, output_folder, read_case, stop_requests
from dtwin_pde.core.ranks import Ranks
from dtwin_pde.core.realtime import RealtimeTwin
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import InputError, NumericalError, about, unknown
from dtwin_pde.io.checkpoints import Checkpoints
from dtwin_pde.io.journal import Journal
from dtwin_pde.io.results import to_json, write_json
from dtwin_pde.runs.case import Case

_KEYS = ("z", "time", "d", "applied", "setpoint")
_SWITCH_SECONDS = 2e-4


def serve(arguments: Namespace, ranks: Ranks) -> int:
    with _answers_only() as answers:
        case = read_case(arguments)
        folder = output_folder(arguments, case, ranks)
        checkpoints = Checkpoints(folder, "serve", case, arguments.seed, arguments.checkpoint_every)
        state = ranks.from_root(checkpoints.load) if arguments.resume else None
        with about(arguments.case):
            basis = ranks.from_root(checkpoints.stored_basis) if state else None
            case.build_model(ranks.comm, basis).warm_up()
            twin = _twin(case, arguments, ranks)
        if state:
            twin.restore(state["twin"])
        ranks.from_root(lambda: open_folder(arguments, folder))
        with stop_requests() as requests:
            if isinstance(twin, RealtimeTwin) and ranks.rank > 0:
                twin.work()
                return 0
            loop_ranks = Ranks() if isinstance(twin, RealtimeTwin) else ranks
            try:
                session = _Session(twin, loop_ranks, folder, checkpoints, state)
                print(f"Ready after {twin.samples} samples. Results: {folder}/", file=sys.stderr)
                return session.run(_lines(requests), answers, requests)
            finally:
                if isinstance(twin, RealtimeTwin):
                    twin.close()


def _twin(case: Case, arguments: Namespace, ranks: Ranks) -> Twin:
    if not arguments.realtime:
        return case.twin(arguments.seed, comm=ranks.comm)
    sys.setswitchinterval(_SWITCH_SECONDS)  # how long the updating thread can hold up an answer
    return RealtimeTwin(
        case.model, case.inference, case.control, case.probing, seed=arguments.seed, comm=ranks.comm
    )


class _Session:
    """Every rank of `ranks` steps the twin. Only the first reads, answers and writes."""

    def __init__(
        self,
        twin: Twin,
        ranks: Ranks,
        folder: Path,
        checkpoints: Checkpoints,
        state: dict[str, Any] | None,
    ) -> None:
        self._twin, self._ranks, self._folder, self._checkpoints = twin, ranks, folder, checkpoints
        if state is None and ranks.rank == 0:
            checkpoints.start({"twin": twin.snapshot(), "journal": 0, "u": None}, twin.model.basis)
        self._answered: Any = state["u"] if state else None
        self._journal = Journal(folder) if ranks.rank == 0 else None
        for entry in ranks.from_root(
            lambda: (
                list(self._journal.entries(state["journal"] if state else 0))
                if self._journal
                else []
            )
        ):
            self._step(entry["request"])
            self._answered = entry["u"]

    def _step(self, request: dict[str, Any]) -> Array:
        """A replay in real time may command other inputs than the plant was sent, so pass those."""
        applied = request.get("applied")
        self._answered = self._twin.step(
            **request | {"applied": self._answered if applied is None else applied}
        )
        return self._answered

    def run(self, lines: Iterator[bytes], answers: TextIO, requests: list[int]) -> int:
        try:
            while (line := self._ranks.from_root(lambda: next(lines, None))) is not None:
                answer = self._answer(line)
                if self._journal:
                    print(to_json(answer), file=answers, flush=True)
                    self._checkpoints.save_if_due(self._snapshot, background=True)
        except BrokenPipeError:
            pass  # the plant has gone, which ends the session as the end of its input does
        finally:
            if self._journal:
                self._journal.write_log(self._folder / "trajectory.csv", self._twin.model.system)
        if self._journal:
            self._checkpoints.save(self._snapshot())
        # The checkpoint comes first, so that a resumed session keeps the schedule of updates.
        stop = self._ranks.from_root(lambda: max(requests, default=0))
        posterior = self._twin.posterior if stop else self._twin.update()
        if self._journal:
            summary = {
                "command": "serve",
                "samples": self._twin.samples,
                "parameters": posterior.summary(),
            }
            summary |= {
                "log_evidence": posterior.log_evidence,
                "warnings": list(self._twin.notes.values()),
            }
            write_json(self._folder / "summary.json", summary)
            self._journal.close()
        return 128 + stop if stop else 0

    def _snapshot(self) -> dict[str, Any]:
        assert self._journal is not None
        return {"twin": self._twin.snapshot(), "journal": self._journal.size, "u": self._answered}

    def _answer(self, line: bytes) -> dict[str, Any]:
        twin = self._twin
        try:
            request = _request(line)
            u = self._step(request)
        except InputError as error:
            return {"error": str(error)}
        except NumericalError as error:
            raise NumericalError(f"{error} All answered samples are in {self._folder}.") from None
        if self._journal:
            self._journal.append({"request": request, "time": twin.time, "u": u})
        names, posterior = twin.posterior.names, twin.posterior
        learnt = {
            n: {"mean": m, "std": s}
            for n, m, s in zip(names, posterior.mean, posterior.std, strict=True)
        }
        return {
            "u": u,
            "sample": twin.samples - 1,
            "time": twin.time,
            "outputs": twin.outputs,
            "parameters": learnt,
        }


def _request(line: bytes) -> dict[str, Any]:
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
        if key != "setpoint" and not all(
            type(entry) in (int, float, type(None)) for entry in entries
        ):
            raise InputError(f"{key} must hold numbers")
    return request


def _lines(requests: list[int]) -> Iterator[bytes]:
    """Yield the lines of stdin until it ends or a signal comes, holding at most one long line."""
    descriptor, pending = sys.stdin.fileno(), b""
    while not requests:
        if not select.select([descriptor], [], [], 0.1)[0]:
            continue
        chunk = os.read(descriptor, 2**16)
        *lines, pending = (pending + (chunk or b"\n")).split(b"\n")
        pending = pending[: limits.LINE_BYTES + 1]
        yield from (line for line in lines if line.strip() and not requests)
        if not chunk:
            return


@contextmanager
def _answers_only() -> Iterator[TextIO]:
    """Keep stdout for the answers. Whatever else prints, even from C, goes to stderr."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    answers = os.fdopen(os.dup(kept), "w")
    try:
        yield answers
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        with suppress(BrokenPipeError):
            answers.close()
