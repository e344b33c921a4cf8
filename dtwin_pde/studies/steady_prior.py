"""The steady states of draws from the prior, for `check`."""

from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.discretization.steady_states import small_steady_state, steady_states
from dtwin_pde.errors import NumericalError
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.folds import Setting, quick_point
from dtwin_pde.studies.steady_check import SteadyReport, outside_limits
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.steady_balance import Steady
from dtwin_pde.systems.system import Matrices

_DRAWS, _FULL_ORDER_DRAWS, _COSTLY_DRAWS = 200, 32, 8
_PROBES = 33  # of the draws; each costs several eigenvalue problems
_RARE = 0.01  # of the prior


def over_prior(
    case: Case, model: Model | None, report: SteadyReport, ranks: Ranks
) -> tuple[Array, list[Array]]:
    """Add to the report. Return parameters at which the small model has a steady state, starting
    with the median if it is one of them, and the eigenvalues there."""
    system, space = case.system, case.system.parameters
    draws = np.vstack([space.median(), _draws(case, _DRAWS)])
    probes, rates, forcing = draws[:0], [], None
    if small := model.nonlinear if model else None if system.field else system:
        blank = np.zeros((1, small.states, 1))
        matrices = small.evaluate(draws, initial=(blank, blank))
        if near := _near(case, model, matrices, report.steady):
            found = steady_states(matrices, case.operation, near)
            tangents = linearised(matrices, found.state, found.forcing).A
            usable = np.isfinite(found.state).all(axis=1) & np.isfinite(tangents).all(axis=(1, 2))
            chosen = np.flatnonzero(usable)[:_PROBES]
            probes, rates = draws[chosen], list(np.linalg.eigvals(tangents[chosen]))
            forcing = found.forcing[1:]
        elif report.steady:
            report.problems.append(
                "The reduced model has no steady state at the prior's median, though the full one "
                "has: lower reduction.tolerance."
            )
    # A reduced model is true only where it was trained, so the full one has the word if it can.
    costly = Setting(space.median(), case.operation).balance(system).costly
    if forcing is None or (model and model.basis and not costly and np.isnan(forcing).any()):
        draws = _draws(case, _COSTLY_DRAWS if costly else _FULL_ORDER_DRAWS)
        forcing = np.array(
            ranks.map(lambda at: _full(case, at, report.steady).forcing, list(draws))
        )
    if len(forcing):
        _judge(case, forcing, report)
    return probes, rates


def _draws(case: Case, count: int) -> Array:
    space = case.system.parameters
    return space.sample(count, np.random.default_rng(0)) if len(space) else np.empty((0, 0))


def _full(case: Case, parameters: Array, near: Steady | None) -> Steady:
    """It is NaN if none is found."""
    system, operation = case.system, case.operation
    setting = Setting(parameters, operation)
    start = None if near is None else near.state
    if (point := quick_point(system, setting, start)) is None:
        return Steady(np.full(system.states, np.nan), np.nan * operation.forcing)
    return setting.balance(system).steady(point)


def _near(
    case: Case, model: Model | None, matrices: Matrices, median: Steady | None
) -> Steady | None:
    """Return a steady state of the small model: the median's, or else that of any draw."""

    def restricted(full: Steady) -> Steady:
        return replace(full, state=model.restrict(full.state)) if model else full

    if median is None:
        others = (_full(case, draw, None) for draw in _draws(case, _COSTLY_DRAWS))
        return next((restricted(each) for each in others if np.isfinite(each.state).all()), None)
    try:
        operation = replace(case.operation, guess=None)
        return small_steady_state(matrices.pick(0), operation, restricted(median).state)
    except NumericalError:
        return None


def _judge(case: Case, forcing: Array, report: SteadyReport) -> None:
    names, share = case.system.inputs, float(np.isnan(forcing).any(axis=1).mean())
    report.findings["no_steady_state"] = {"share": share, "draws": len(forcing)}
    if report.steady is None:
        return
    if share:
        report.problems.append(
            f"For {share:.1%} of the draws from the prior, no steady state was found near the "
            "median's. The twin cannot hold such a plant there, and reduction.linearize would rule "
            "it out."
        )
    shares = outside_limits(case, forcing[:, : len(names)]).mean(axis=0)
    told = outside_limits(case, report.steady.forcing[: len(names)])
    report.problems += [
        f"For {shares[k]:.0%} of the draws from the prior, the steady state needs a value of "
        f"{names[k]} outside control.limits."
        for k in np.flatnonzero((shares >= _RARE) & ~told)
    ]
