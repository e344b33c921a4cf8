"""What is wrong now, and what has been."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from dtwin_pde.errors import Notes
from dtwin_pde.storage import State, restored

_KEPT = 1000
_OF_ONE_SUBJECT = ("reading", "sensor", "actuator", "limit")


class Finding(NamedTuple):
    kind: str
    subject: str
    message: str


@dataclass(frozen=True)
class Alarm:
    """Something that is wrong from the time `raised` until `cleared`, which is None until then.

    Attributes:
        kind: "reading", "sensor", "actuator", "misfit", "prior", "gains", "blind", "twin",
            "limit" or "plan".
        subject: the output, input, parameters or limit that it is about, if any.
    """

    kind: str
    subject: str
    message: str
    raised: float
    cleared: float | None = None

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class AlarmsState:
    alarms: Sequence[State]
    count: int


class Alarms:
    """Raises each finding once, and clears it once. The first of its kind also gives a warning.

    Attributes:
        count: how many have been raised, including those that `history` has dropped.
    """

    def __init__(self) -> None:
        self.count = 0
        self._warned = Notes()
        self._active: dict[str, Alarm] = {}
        self._cleared: deque[Alarm] = deque(maxlen=_KEPT)

    @property
    def active(self) -> list[Alarm]:
        return list(self._active.values())

    @property
    def history(self) -> list[Alarm]:
        return sorted([*self._cleared, *self.active], key=lambda alarm: alarm.raised)

    def revise(self, findings: Iterable[Finding], time: float) -> None:
        """Take all that is wrong now."""
        by_detail = sorted(
            findings, key=lambda finding: finding.kind == "misfit" and bool(finding.subject)
        )
        found = {_topic(finding): finding for finding in by_detail}
        for topic in [topic for topic in self._active if topic not in found]:
            self._cleared.append(replace(self._active.pop(topic), cleared=time))
        for topic, finding in found.items():
            if finding.kind == "misfit" and finding.subject and topic in self._active:
                # Which parameter is to blame often shows only later.
                self._active[topic] = Alarm(*finding, self._active[topic].raised)
            if topic not in self._active:
                self._active[topic] = Alarm(*finding, time)
                self.count += 1
                if finding.kind != "prior":  # the posterior's own warning says that
                    self._warned.add(topic, f"At time {time:g}: {finding.message}")

    def snapshot(self) -> AlarmsState:
        return AlarmsState([asdict(alarm) for alarm in (*self._cleared, *self.active)], self.count)

    def restore(self, state: AlarmsState) -> None:
        alarms = [restored(Alarm, alarm) for alarm in state.alarms]
        self._active = {_topic(alarm): alarm for alarm in alarms if alarm.cleared is None}
        self._cleared = deque((alarm for alarm in alarms if alarm.cleared is not None), _KEPT)
        self.count = state.count


def _topic(alarm: Finding | Alarm) -> str:
    return f"alarm {alarm.kind} {alarm.subject if alarm.kind in _OF_ONE_SUBJECT else ''}"
