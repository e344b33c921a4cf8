"""How often the runs of a study broke the limits on outputs and on the field."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
from scipy.special import stdtrit

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.settings import Control
from dtwin_pde.runs.limit_counts import LimitWatch
from dtwin_pde.runs.result import Rows

_FALSE_ALARMS = 0.01
_COUNTS = ("samples_over", "samples_binding", "samples_at_stake", "worst_excess")
BY_LIMIT = (*_COUNTS, *(f"reference_{key}" for key in _COUNTS))
"""The keys of a study's runs that have a column for each limit."""


class Violations(TypedDict):
    """Of one limit, over all runs. `share_over` is of the samples at which it binds."""

    name: str
    samples_over: int
    samples_binding: int
    share_over: float | None
    runs_over: float
    worst_excess: float


def counts(watch: LimitWatch, samples: Rows, prefix: str) -> dict[str, Array]:
    """Return one run's entries. One that ended early counts up to there."""
    if not watch.bounds:
        return {}
    series = samples.arrays()
    rows = [(0, 0, 0, 0.0)] * len(watch.bounds)
    if series:
        histories = watch.histories(series)
        rows = [(h.over.sum(), h.binds.sum(), h.at_stake, h.worst_excess) for h in histories]
    found = dict(zip(_COUNTS, map(np.array, zip(*rows, strict=True)), strict=True))
    if watch.plans:
        found["samples_without_plan"] = np.logical_not(series.get("planned", [])).sum()
    return {prefix + key: values for key, values in found.items()}


def pooled(names: Sequence[str], runs: Mapping[str, Array], prefix: str) -> list[Violations]:
    over, binding, _, excess = (runs[prefix + key].T for key in _COUNTS)
    return [
        {
            "name": name,
            "samples_over": int(over[j].sum()),
            "samples_binding": int(binding[j].sum()),
            "share_over": float(over[j].sum() / binding[j].sum()) if binding[j].any() else None,
            "runs_over": float(np.mean(over[j] > 0)),
            "worst_excess": float(excess[j].max()),
        }
        for j, name in enumerate(names)
    ]


def broken_promises(names: Sequence[str], runs: Mapping[str, Array], control: Control) -> list[str]:
    """Return a warning for each limit that the twin broke more often than chance explains."""
    allowed, found = 1 - control.confidence, []
    for j, each in enumerate(pooled(names, runs, "")):
        start = f"The limit {each['name']} was broken"
        if control.method != "mpc":
            if each["samples_over"]:
                advice = 'Keeping it takes control.method = "mpc".'
                found.append(f"{start} in {each['runs_over']:.0%} of the runs. {advice}")
        elif _too_often(runs, "", j, allowed):
            cause = "The controller that knows σ keeps it, so the twin's belief is at fault"
            if _too_often(runs, "reference_", j, allowed):
                cause = "Knowing σ does not help, so the start, the inputs or the model is at fault"
            worst = runs["seed"][runs["samples_over"][:, j].argmax()]
            found.append(
                f"{start} at {each['share_over']:.1%} of the samples where it binds, but "
                f"control.confidence allows {100 * allowed:.3g}%. {cause}. The run with seed "
                f"{worst} broke it most often."
            )
    return found


def _too_often(runs: Mapping[str, Array], prefix: str, column: int, allowed: float) -> bool:
    """Samples of one run are correlated, but runs are not: Student's test on each run's surplus."""
    over, binding, at_stake, _ = (runs[prefix + key][:, column] for key in _COUNTS)
    if len(over) < 2 or over.sum() <= allowed * at_stake.sum():
        return False
    surplus = over - allowed * binding
    error = surplus.std(ddof=1) / np.sqrt(len(surplus))
    return bool(surplus.mean() > stdtrit(len(surplus) - 1, 1 - _FALSE_ALARMS) * error)
