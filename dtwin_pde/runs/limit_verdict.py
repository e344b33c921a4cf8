"""Whether a run kept its limits as well as it promised and, if not, the likely cause."""

from collections.abc import Mapping

import numpy as np
from scipy.special import betainc, ndtri

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.settings import Control
from dtwin_pde.core.monitoring.alarms import Alarm
from dtwin_pde.core.twin import Twin
from dtwin_pde.errors import Notes
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.contents import Summary
from dtwin_pde.runs.limit_counts import History, LimitWatch, stretches

_FALSE_ALARMS = 1e-3
_LONG = 20  # samples in a row over a limit, which noise seldom explains
_SURPRISE = 5.0  # standard deviations of the twin's belief
_WARNED = 4
_FAULTS = ("sensor", "actuator", "blind", "twin")


def limit_entries(
    case: Case, twin: Twin, watch: LimitWatch, series: Mapping[str, Array], time: Array
) -> tuple[Summary, list[str]]:
    """Return the summary's entries on limits, and its warnings. Those are raised too."""
    control, notes, entries = case.control, Notes(), Summary()
    if control.limits:
        entries["input_limits"] = {k: list(map(float, v)) for k, v in control.limits.items()}
    if not watch.bounds:
        return entries, []
    entries["limits"] = []
    if "planned" in series:
        entries["confidence"] = control.confidence
        entries["samples_without_plan"] = int((~series["planned"]).sum())
    for bound, history in zip(watch.bounds, watch.histories(series), strict=True):
        alarmed = _alarmed(twin.alarm_history, time, str(bound))
        kept = is_kept(history, control, alarmed)
        entries["limits"].append(history.report(bound, kept=kept))
        if not kept and len(notes) < _WARNED:
            cause = _cause(case, twin, history, series.get("planned"), time, alarmed)
            notes.add(str(bound), f"The limit {bound} {_breach(history, control)} {cause}")
    return entries, list(notes.values())


def is_kept(history: History, control: Control, alarmed: Array) -> bool:
    """Whether chance explains the samples over the limit, at the stated confidence.

    Samples in a row are over it for one reason, so a stretch of them counts as one event. A single
    stretch is enough only if it fills most of the time, if the twin had ruled it out, or if the
    twin itself was `alarmed` that it could not keep the limit.
    """
    over, allowed = history.over, 1 - control.confidence
    if control.method != "mpc" or not over.any():
        return not over.any()
    lengths = np.diff(stretches(over))
    # Weighted by length, since a slow crossing flickers and so makes many short stretches.
    memory = (lengths**2).sum() / lengths.sum()
    events, quiet = over.sum() / memory, (history.at_stake - over.sum()) / memory
    repeated = betainc(events, quiet + 1, allowed) < _FALSE_ALARMS  # the binomial tail
    often = over.sum() > 2 * allowed * history.at_stake
    lasting = lengths.max() >= _LONG and over.sum() > (1 + allowed) / 2 * history.binds.sum()
    conceded = np.diff(stretches(over & alarmed)).max(initial=0) >= (1 if often else _LONG / 2)
    return not ((often and repeated) or lasting or conceded or _ruled_out(history, control))


def _ruled_out(history: History, control: Control) -> bool:
    if control.confidence == 0.5:  # the twin then has no band
        return False
    std = (history.high - history.low) / (2 * ndtri(control.confidence))
    error = history.sign * (history.value - history.estimate)
    return bool((history.over & (error > _SURPRISE * std)).any())


def _breach(history: History, control: Control) -> str:
    over, size = history.over.sum(), f"by up to {history.worst_excess:.3g}"
    if control.method != "mpc":
        return f"was broken at {over} of {len(history.value)} samples, {size}."
    return (
        f"was broken at {over} of the {history.binds.sum()} samples where it binds, {size}, "
        f"despite control.confidence = {control.confidence:g}."
    )


def _cause(
    case: Case, twin: Twin, history: History, planned: Array | None, time: Array, alarmed: Array
) -> str:
    over, replaced = history.over, bool(case.plant and case.plant.system)

    def mostly(flags: Array) -> bool:
        return bool(flags[over].mean() > 0.5)

    start = np.logical_and.accumulate(over)
    worst_at_start = planned is not None and start[history.excess.argmax()]
    if (mostly(start) or worst_at_start) and not start[-1]:
        return "The plant starts beyond it."
    if planned is None:
        return 'The Riccati input takes no notice of it: use control.method = "mpc".'
    if faults := [
        a for a in twin.alarm_history if a.kind in _FAULTS and a.raised <= time[over][-1]
    ]:
        return f"The likely cause is the {faults[0].kind} alarm at time {faults[0].raised:g}."
    if mostly(~planned) or planned.mean() < 0.5:
        return f"There was no plan at {(~planned).sum()} samples; the alarm says why."
    if replaced and ("prior" in twin.notes or "innovations" in twin.notes):
        return "The twin's model does not fit plant.system, so its margins are too small."
    if "prior" in twin.notes:
        return "The prior holds the posterior back, so the twin misjudges the plant: widen it."
    if "innovations" in twin.notes:
        return "The model does not explain the data, so its margins are too small: mend that first."
    if (over & alarmed).any():
        return (
            f"{'The plant starts beyond it, and the' if over[0] else 'The'} twin found no input "
            "that keeps it: widen control.limits or control.rate_limits, or see what `dtwin check` "
            "reports."
        )
    if case.control.confidence == 0.5:
        return "That leaves no margin for noise or for an error in the estimate: raise it."
    if mostly(history.margin < -(history.high - history.low) / 2):
        return (
            "The twin saw it too late to prevent it. Check that the process noise covers what "
            "disturbs the plant, and that control.horizon is long enough."
        )
    if replaced:
        return "The twin did not see it: plant.system differs from its model where no sensor tells."
    return (
        "The twin did not see it: the true parameters or state lie outside its belief, where no "
        "sensor tells. Check that the prior and [initial] cover them; `dtwin study --truths` "
        "shows whether this run was just unlucky."
    )


def _alarmed(alarms: list[Alarm], time: Array, name: str) -> Array:
    on = np.zeros(len(time), dtype=bool)
    for alarm in alarms:
        if (alarm.kind, alarm.subject) == ("limit", name):
            end = np.inf if alarm.cleared is None else alarm.cleared
            on |= (alarm.raised <= time) & (time < end)
    return on
