"""The part of `check` that asks whether the limits allow a steady state at the set points."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.errors import NumericalError
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.folds import Setting, quick_point
from dtwin_pde.studies.holding import Breach, Holding
from dtwin_pde.studies.limit_draws import DRAWS, RARE, load_levels, median_and_draws
from dtwin_pde.studies.limit_records import HoldingFindings, Obstacle, Shortfall
from dtwin_pde.studies.steady_check import SteadyReport, outside_limits
from dtwin_pde.studies.steady_response import Response, steady_response
from dtwin_pde.systems.equations import Equations

_MOST_LEVELS = 12
_SMALL, _COSTLY = 100, 2000  # states; each draw costs a factorisation at full order
_LARGE_DRAWS, _COSTLY_DRAWS = 32, 8
_BATCHES = 8  # of draws, whatever the ranks
_MOST_NAMED = 3  # limits in one sentence

_OF_DRAWS: dict[Obstacle, str] = {
    "plant": "no steady state meets control.setpoint, whatever the inputs",
    "input limits": "no steady state {goal} within control.limits",
    "bounds": "no steady state{within} keeps the limits on outputs and the field",
    "conflict": "the steady state at control.setpoint breaks a limit",
}


def holding_report(
    case: Case, objective: Objective, steady: SteadyReport | None, ranks: Ranks
) -> tuple[HoldingFindings | None, list[str]]:
    """Return None if the disturbances have no values, or the median has no steady state."""
    levels = load_levels(case, _MOST_LEVELS)
    if levels is None or (steady and not steady.steady):
        return None, []
    judge = _Judge(case, objective, steady, levels)
    median = ranks.from_root(lambda: judge.at_median(median_and_draws(case, 1)[0]))
    if median is None:
        return None, []
    draws = median_and_draws(case, count)[1:] if (count := judge.draws()) else np.empty((0, 0))
    batches = ranks.map(judge.blame, np.array_split(draws, _BATCHES))
    faults = [each for batch in batches for each in batch]
    shortfalls, problems = median
    share = sum(map(bool, faults)) / len(faults) if faults else float(bool(shortfalls))
    findings = HoldingFindings(
        median=shortfalls, share=share, draws=len(faults), levels=len(levels)
    )
    return findings, problems + judge.over_prior(faults, {each["obstacle"] for each in shortfalls})


class _Judge:
    def __init__(
        self, case: Case, objective: Objective, steady: SteadyReport | None, levels: Array
    ) -> None:
        self._case, self._objective, self._steady, self._levels = case, objective, steady, levels
        self._holding = Holding(objective, case.system.inputs)
        self._words = {
            "goal": "meets control.setpoint" if objective.tracked else "exists",
            "within": " within control.limits" * bool(case.control.limits),
        }

    def draws(self) -> int:
        system, levels = self._case.system, len(self._levels)
        if not len(system.parameters):
            return 0
        if system.nonlinear and levels == 1 and not self._objective.bounds:
            return 0  # `over_prior` has done that
        if system.states >= _COSTLY:
            return _COSTLY_DRAWS
        solves = levels if system.signals else 1
        quick = system.states <= _SMALL and not system.nonlinear
        return max((DRAWS if quick else _LARGE_DRAWS) // solves, _COSTLY_DRAWS)

    def at_median(self, parameters: Array) -> tuple[list[Shortfall], list[str]] | None:
        responses = self._responses(parameters)
        verdicts = dict(zip(responses, self._holding.obstacles([*responses.values()]), strict=True))
        if all(verdict is None for verdict in verdicts.values()):
            return None
        shortfalls, problems = [], []
        for obstacle in get_args(Obstacle):
            met = {k: v[obstacle] for k, v in verdicts.items() if v and obstacle in v}
            if met:
                level = max(met, key=lambda k: _excess(met[k]))
                shortfalls.append(self._shortfall(obstacle, met[level], responses[level], level))
                problems.append(self._sentence(shortfalls[-1], met[level], level))
        if 0 in responses and "input limits" not in (verdicts[0] or {}):
            problems += self._other_inputs(responses[0])
        return shortfalls, problems

    def blame(self, draws: Array) -> list[dict[Obstacle, list[str]]]:
        """Return the obstacles and the broken limits of each draw that has steady states."""
        owned = [(k, r) for k, draw in enumerate(draws) for r in self._responses(draw).values()]
        verdicts = self._holding.obstacles([response for _, response in owned])
        faults: dict[int, dict[Obstacle, list[str]]] = {}
        for (k, _), verdict in zip(owned, verdicts, strict=True):
            if verdict is not None:
                own = faults.setdefault(k, {})
                for obstacle, breach in verdict.items():
                    own[obstacle] = sorted({*own.get(obstacle, ()), *map(str, breach.values)})
        return list(faults.values())

    def over_prior(
        self, faults: Sequence[Mapping[Obstacle, list[str]]], told: set[Obstacle]
    ) -> list[str]:
        if self._steady and self._steady.beyond_limits:
            told = told | {"input limits"}
        problems = []
        for obstacle, text in _OF_DRAWS.items():
            met = [fault[obstacle] for fault in faults if obstacle in fault]
            if obstacle not in told and met and (share := len(met) / len(faults)) >= RARE:
                worst = Counter(limit for limits in met for limit in limits).most_common(
                    _MOST_NAMED
                )
                cause = f": the limit at fault is {' or '.join(name for name, _ in worst)}"
                problems.append(
                    f"For {share:.0%} of {len(faults)} draws from the prior, "
                    f"{'by the tangent, ' * bool(self._steady)}{text.format(**self._words)}"
                    f"{cause * bool(worst)}."
                )
        return problems

    def _responses(self, parameters: Array) -> dict[int, Response]:
        """Return them by level, where the system is defined and a steady state is found."""
        found, shared = {}, None
        for k, level in enumerate(self._levels):
            try:
                with np.errstate(all="ignore"):
                    response = shared or self._response(parameters, level)
            except NumericalError:
                continue
            found[k] = response.under(level[:-1])
            shared = None if self._case.system.signals or self._steady else response
        return found

    def _response(self, parameters: Array, level: Array) -> Response:
        system, at = self._case.system, None
        if system.signals:
            signals = system.signals.at(level[:-1], level[-1])
            parameters = system.parameters.with_signals(parameters, signals)
        if self._steady and self._steady.steady:
            setting = Setting(parameters, replace(self._case.operation, disturbances=level[:-1]))
            if (point := quick_point(system, setting, self._steady.steady.state)) is None:
                raise NumericalError("no steady state was found")
            at = setting.balance(system).steady(point)
        field = any(bound.rows is not None for bound in self._objective.bounds)
        return steady_response(Equations(system, parameters), at, field=field)

    def _shortfall(
        self, obstacle: Obstacle, breach: Breach, response: Response, level: int
    ) -> Shortfall:
        nearest, names = None, self._case.system.disturbances
        if obstacle != "bounds":
            nearest = self._holding.nearest(response, bounded=obstacle == "conflict")
        return Shortfall(
            obstacle=obstacle,
            disturbances=dict(zip(names, self._levels[level].tolist(), strict=False)),
            values={str(bound): float(value) for bound, value in breach.values.items()},
            nearest=_named(self._case.control.setpoint, nearest[0]) if nearest else {},
        )

    def _sentence(self, shortfall: Shortfall, breach: Breach, level: int) -> str:
        system, obstacle = self._case.system, shortfall["obstacle"]
        nearest = _listed(shortfall["nearest"])
        steady = self._steady and self._steady.steady
        if obstacle == "input limits" and level == 0 and steady and nearest:
            return f"By the tangent there, the nearest set point that can be held is {nearest}."
        timed = {"t": self._levels[level, -1]} if system.signals and system.signals.timed else {}
        loads = _listed(shortfall["disturbances"] | timed)
        lead = ["at the prior's median"] * bool(len(system.parameters))
        lead += [f"with {loads}"] * bool(loads) + ["by the tangent"] * bool(steady)
        verb = "needs" if obstacle == "input limits" else "reaches"
        values = " and ".join(
            f"{bound.subject} = {value:.4g} (the limit is {bound.limit:g})"
            for bound, value in breach.values.items()
        )
        text = ", ".join([*lead, _OF_DRAWS[obstacle].format(**self._words)])
        text += f": at best, it {verb} {values}." if values else "."
        held = f" The nearest set point that can be held is {nearest}." * bool(nearest)
        return f"{text[0].upper()}{text[1:]}{held}"

    def _other_inputs(self, response: Response) -> list[str]:
        """A nonlinear model's steady state changes the inputs least, and ignores their limits."""
        steady, names = self._steady and self._steady.steady, self._case.system.inputs
        if not (steady and outside_limits(self._case, steady.forcing[: len(names)]).any()):
            return []
        if (nearest := self._holding.nearest(response, bounded=False)) is None:
            return []
        return [
            f"By the tangent there, {_listed(_named(names, nearest[1]))} would hold the set point "
            "within the limits: try them as control.steady_inputs."
        ]


def _excess(breach: Breach) -> float:
    return sum(abs(value - bound.limit) for bound, value in breach.values.items())


def _named(names: Iterable[str], values: Array) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist(), strict=True))


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
