"""One or more logs of the same plant, checked against a case and put end to end."""

import hashlib
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.framing import Framing
from dtwin_pde.core.filters.motion import signal_rows
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.errors import InputError, Notes, about, check_number
from dtwin_pde.runs.case import Case
from dtwin_pde.systems.log import Log, checked_log

Logs = Log | Sequence[Log]


def checked_logs(case: Case, given: Logs, notes: Notes, label: str = "log") -> list[Log]:
    """Return the logs, and pass on what their readers have noted. Several get names."""
    logs = [given] if isinstance(given, Log) else list(given)
    if not all(isinstance(log, Log) for log in logs):
        raise InputError("give a Log or a list of them, such as read_logs returns")
    checked = []
    for number, log in enumerate(logs, start=1):
        name = log.name or (f"{label} {number}" if len(logs) > 1 else f"the {label}")
        with about(name) if name != "the log" else nullcontext():
            arrays = checked_log(case.system, case.time.step, log.z, log.u, log.d, log.time)
            if np.isnan(arrays.z).all():
                raise InputError("the log holds no measurement")
        checked.append(replace(arrays, name=name, rows=log.rows, notes=log.notes))
        for note in log.notes:
            notes.add(f"{name}: {note}", f"{name}: {note}")
    if sum(map(len, checked)) > limits.SAMPLES:
        raise InputError(f"the limit is {limits.SAMPLES:,} samples in all logs together")
    return checked


def check_together(case: Case, logs: list[Log], held_out: list[Log], notes: Notes) -> None:
    """Refuse, or warn of, what is wrong with fitting these logs and predicting those."""
    system, prior = case.system, case.inference.prior
    if not logs:
        raise InputError("a fit needs a log")
    if system.drift and (len(logs) > 1 or held_out):
        raise InputError(
            "drifting parameters have no value that several logs share, or that a validation "
            "could test; fit one whole log, or remove the drift"
        )
    silent = np.array(system.outputs)[np.isnan(joined(logs).z).all(axis=0)]
    if len(silent):
        notes.add("silent", f"The log holds no value of {', '.join(silent)}.")
    if len(logs) > 1 and system.initial_covariance.zero and not system.initial_mean.constant:
        notes.add(
            "initial",
            "All logs share the parameters in initial.mean, and so start from one state. To give "
            "each its own, set initial.variance.",
        )
    seen = dict.fromkeys(prior.sources if prior else (), "that inference.prior has learnt from")
    for number, log in enumerate(logs + held_out):
        fitted = number < len(logs)
        if earlier := seen.get(digest(log.z)):
            harm = (
                "count twice, so the intervals are too narrow" if fitted else "cannot test the fit"
            )
            notes.add(
                f"twice {number}", f"The readings of {log.name} are those {earlier}. They {harm}."
            )
        elif fitted:
            seen[digest(log.z)] = f"of {log.name}"


def split_off(logs: Sequence[Log], share: float) -> list[tuple[Log, Log]]:
    """Return each log without its last rows, and whole under the name of those."""
    check_number("the share to hold out", share)
    pairs = []
    for log in logs:
        cut = round((1 - share) * len(log))
        if not 0 < cut < len(log) or any(np.isnan(z).all() for z in np.split(log.z, [cut])):
            raise InputError(
                f"holding out {share:g} of {log.name} must leave readings to fit and to predict; "
                "give a share such as 0.25"
            )
        rows = None if log.rows is None else log.rows[:cut]
        head = Log(log.time[:cut], log.z[:cut], log.u[:cut], log.d[:cut], log.name, rows, log.notes)
        pairs.append((head, replace(log, name=f"the end of {log.name}")))
    return pairs


def workload_of(case: Case, logs: Sequence[Log], notes: Notes) -> Workload:
    steps = np.concatenate([np.diff(log.time) for log in logs])
    spacing = float(np.median(steps)) if len(steps) else case.time.step or 1.0
    step = case.time.step or case.system.period or spacing
    if case.time.step and not step / 5 < spacing < 5 * step:
        notes.add(
            "spacing",
            f"The rows of the log are about {spacing:.3g} apart, but time.step is {step:g}. "
            "The log's own times are used: check that they are in the model's unit of time.",
        )
    start = case.system.initial_time
    span = max(log.time[-1] - (log.time[0] if start is None else start) for log in logs)
    drives = [np.column_stack([log.u, np.ones(len(log)), log.d]) for log in logs]
    if case.system.initial_drive is not None:
        drives.append(case.system.initial_drive[None])
    sizes = np.abs(np.vstack(drives)).max(axis=0)
    return Workload(
        float(step), int(np.clip(span / step + 1.5, 2, limits.SAMPLES)), tuple(sizes.tolist())
    )


def signals_of(case: Case, logs: Sequence[Log], step: float) -> Array | None:
    """Return rows of the values that the logs give to the signals in the system's coefficients."""
    signals = case.system.signals
    if signals is None:
        return None
    record = Framing(case.system, step).record(logs, case.time.inputs)
    return signal_rows(case.system, record)


def joined(logs: Sequence[Log]) -> Log:
    """Return the rows of all, each with its own time."""
    if len(logs) == 1:
        return logs[0]
    columns = zip(*((log.time, log.z, log.u, log.d) for log in logs), strict=True)
    time, z, u, d = map(np.concatenate, columns)
    return Log(time, z, u, d)


def end_to_end(times: Sequence[Array]) -> Array:
    """Return one rising time, on which each experiment begins a step after the one before."""
    shifted = [times[0]]
    for own in times[1:]:
        last = shifted[-1]
        shifted.append(own - own[0] + last[-1] + (last[-1] - last[-2] if len(last) > 1 else 1.0))
    return np.concatenate(shifted)


def digest(z: Array) -> str:
    """Identify measurements, whatever the names and the order of their columns."""
    columns = [column[~np.isnan(column)] + 0.0 for column in z.T]
    parts = sorted(hashlib.sha256(column.tobytes()).digest() for column in columns if len(column))
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
