"""The part of `check` that asks whether limited inputs can bring an unstable plant back."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer
from dtwin_pde.discretization.steady_states import steady_states
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.limit_draws import (
    DRAWS,
    RARE,
    at_fault,
    extreme_levels,
    load_course,
    median_and_draws,
    sample_times,
)
from dtwin_pde.studies.limit_records import RecoveryFindings
from dtwin_pde.studies.recovery import Escape, GrowingModes, Means
from dtwin_pde.studies.steady_check import outside_limits
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.steady import NoSteadyStateError, before_start
from dtwin_pde.systems.system import Matrices

_LARGE = 100  # states of the small model; each draw costs two eigenvalue problems
_LARGE_DRAWS = 32
_MOST_LEVELS = 6
_BATCH = 26  # draws whose matrices are held at once


class _Fate(NamedTuple):
    unstable: bool = False
    blame: tuple[str, ...] = ()
    undecided: bool = False


def recovery_report(
    case: Case, designer: Designer, ranks: Ranks
) -> tuple[RecoveryFindings | None, list[str]]:
    """Return None if no draw is unstable, or if the median or the disturbances are not defined."""
    system, objective, model = case.system, designer.objective, designer.model
    if (course := load_course(case, sample_times(case))) is None:
        return None, []
    lead = max(-(system.initial_time or 0.0), 0.0)
    limits = objective.low, objective.high, objective.rates
    means = Means(model.step, *limits, before_start(system).forcing, lead, course)
    count = DRAWS if model.small.states <= _LARGE else _LARGE_DRAWS
    certain = not len(system.parameters) and system.initial_covariance.zero
    draws = median_and_draws(case, 1 if certain else count)

    def batch(first: int) -> list[_Fate | None]:
        return _fates(case, designer, means, draws[first : first + _BATCH], first)

    median, *rest = (fate for b in ranks.map(batch, range(0, len(draws), _BATCH)) for fate in b)
    fates = [fate for fate in rest if fate is not None]
    if median is None or not any(fate.unstable for fate in fates):
        return None, []
    blame = Counter(limit for fate in fates for limit in fate.blame)
    findings = RecoveryFindings(
        median=list(median.blame),
        draws=len(fates),
        unstable=sum(fate.unstable for fate in fates) / len(fates),
        lost=sum(bool(fate.blame) for fate in fates) / len(fates),
        undecided=sum(fate.undecided for fate in fates) / len(fates),
        blame={limit: count / len(fates) for limit, count in blame.most_common()},
    )
    worrying = findings["median"] or findings["lost"] >= RARE
    return findings, [_sentence(case, findings)] if worrying else []


def rate_limit(name: str, rate: float) -> str:
    return f"|d{name}/dt| ≤ {rate:g}"


def _fates(
    case: Case, designer: Designer, means: Means, draws: Array, first: int
) -> list[_Fate | None]:
    """Draw number 0 starts at the initial mean. A fate is None where the system is not defined."""
    model, fates = designer.model, list[_Fate | None]()
    matrices = (model.nonlinear or model.small).evaluate(draws)
    shocks = np.random.default_rng(first).standard_normal((len(draws), matrices.root.shape[2], 1))
    shocks[0] *= bool(first)
    starts = (matrices.mean + matrices.root @ shocks)[:, :, 0]
    tangents, others = matrices, _at_extremes(case, designer, draws)
    if designer.points:
        tangents, others = _tangents(case, designer, matrices, starts)
    for k, start in enumerate(starts):
        own = [each.pick(k) for each in (tangents, *others)]
        defined = all(np.isfinite(each.A).all() and np.isfinite(each.G).all() for each in own)
        fates.append(
            _fate(case, means, own, start) if defined and np.isfinite(start).all() else None
        )
    return fates


def _fate(case: Case, means: Means, versions: list[Matrices], start: Array) -> _Fate:
    """The first version of the plant is only a stand-in if there are others: all must lose it."""
    modes = GrowingModes(versions[0], means)
    if not (modes.count and (escape := modes.escape(start))):
        return _Fate(unstable=bool(modes.count))
    for version in versions[1:]:
        modes = GrowingModes(version, means)
        if not (modes.count and modes.escape(start, along=escape.direction)):
            return _Fate(unstable=True, undecided=True)
    return _Fate(unstable=True, blame=_blamed(case, means, escape))


def _at_extremes(case: Case, designer: Designer, draws: Array) -> list[Matrices]:
    """Return the systems with any signals held at the ends of their ranges."""
    if (signals := case.system.signals) is None:
        return []
    levels, small = extreme_levels(case, designer.objective, _MOST_LEVELS), designer.model.small
    rows = [signals.at(level.disturbances, level.time) for level in levels]
    return [small.evaluate(small.parameters.with_signals(draws, row)) for row in rows]


def _tangents(
    case: Case, designer: Designer, matrices: Matrices, starts: Array
) -> tuple[Matrices, list[Matrices]]:
    """Return those at the steady states, and the same with the true rates at the starts."""
    assert designer.points is not None
    try:
        near = designer.points.at(case.system.parameters.median(), None)[0]
    except NoSteadyStateError:
        return replace(matrices, A=np.nan * matrices.A), []
    inputs = len(case.system.inputs)
    steady = steady_states(matrices, designer.model.in_small_terms(case.operation), near)
    states = np.broadcast_to(steady.state, starts.shape)
    tangents = linearised(matrices, states, steady.forcing)
    local = linearised(matrices, starts, steady.forcing)
    G = np.broadcast_to(local.G, (len(starts), *local.G.shape[1:])).copy()
    G[:, :, inputs] += ((local.A - tangents.A) @ starts[:, :, None])[:, :, 0]
    # A steady state beyond the limits is a problem that has been told already.
    unheld = outside_limits(case, steady.forcing[:, :inputs]).any(axis=1)
    unheld = unheld | np.isnan(states[:, 0])
    A = tangents.A + np.where(unheld, np.nan, 0.0)[:, None, None]
    return replace(tangents, A=A), [replace(local, A=A, G=G)]


def _blamed(case: Case, means: Means, escape: Escape) -> tuple[str, ...]:
    names = []
    for k, name in enumerate(case.system.inputs):
        below, above = escape.sides[:, k]
        names += [f"{name} ≥ {means.low[k]:g}"] if below else []
        names += [f"{name} ≤ {means.high[k]:g}"] if above else []
        names += [rate_limit(name, means.rates[k])] if escape.rates[k] else []
    return tuple(names)


def _sentence(case: Case, findings: RecoveryFindings) -> str:
    limits = list(dict.fromkeys([*findings["median"], *findings["blame"]]))
    where = "the prior's median and " * bool(len(case.system.parameters)) + "the initial mean"
    lead = "By the tangent at the steady state, no" if case.system.nonlinear else "No"
    if signals := case.system.signals:
        lead = f"With {', '.join(signals.names)} held at typical or at extreme values, no"
    which = "from its initial state"
    if (count := findings["draws"]) > 1:
        which = f"for {round(findings['lost'] * count)} of {count} draws of it and its start"
        which += f", nor at {where}" * bool(findings["median"])
    return (
        f"{lead} inputs within the limits bring the unstable plant back {which}{at_fault(limits)}."
    )
