"""Snapshots of format 1, which held lists in place of records, in today's layout."""

from collections.abc import Iterable
from typing import cast

from dtwin_pde.arrays import Array
from dtwin_pde.core.sampling.estimate import Estimate
from dtwin_pde.storage import State, Stored, stored


def named(names: str, values: Stored) -> State:
    return dict(zip(names.split(), cast(Iterable[Stored], values), strict=True))


def current_learner(state: Stored) -> Stored:
    """It has no `progress`, which tells a learner that the particles were never checked."""
    old = cast(State, state)
    if "progress" in old:
        return old
    estimate = Estimate.at(cast(Array, old["estimate"]), cast(Array, old["position"]))
    return {
        "cloud": old["cloud"],
        "progress": None,
        "forgotten": {"samples": old["forgotten"]},
        "estimate": stored(estimate),
        "history": old.get("history"),
        "anchor": old.get("anchor"),
    }


def current_twin(state: State) -> State:
    if "loop" in state:
        return state
    regulator = cast(State, state["regulator"])
    loop: State = {
        "clock": named("samples time origin origin_sample", state["clock"]),
        "regulator": {
            "observer": {key: regulator[key] for key in ("mean", "root", "innovations")},
            "law": {key: regulator[key] for key in ("correction", "residual")},
        },
        **named("u known setpoint", state["signals"]),
        **named("narrowing probing_spent", state["probing"]),
    }
    return {
        "learner": current_learner(state["learner"]),
        "designer": state["designer"],
        "envelope": None,
        "loop": loop,
        "pending": named("steps forcing known z", state["pending"]) if state["pending"] else None,
        "notes": state["notes"],
    }
