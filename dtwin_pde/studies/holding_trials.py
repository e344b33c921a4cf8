"""The steady responses of a case at each level of its loads, for the median and for draws."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.model import Model
from dtwin_pde.errors import NumericalError
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.studies.folds import Setting, quick_point
from dtwin_pde.studies.holding import Holding
from dtwin_pde.studies.limit_draws import DRAWS, Level, median_and_draws
from dtwin_pde.studies.limit_records import Obstacle
from dtwin_pde.studies.steady_response import Response, steady_response
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.steady_balance import Steady

_SMALL, _COSTLY = 100, 2000  # states; a draw at full order costs a factorisation
_MOST_LIFTED = 20_000  # states of a field that is judged for all draws
_LARGE_DRAWS, _COSTLY_DRAWS = 32, 8
_CONFIRMED = 2  # draws at full order
_MOST_TANGENTS, _SETTLED = 10, 1e-4  # of the distance from the set points
_BATCHES = 8  # of draws, whatever the ranks

Faults = dict[Obstacle, list[str]]  # the limits that each obstacle breaks


@dataclass(frozen=True)
class Trials:
    """`steady` is that of a nonlinear model, at the prior's median and the first level."""

    case: Case
    holding: Holding
    levels: list[Level]
    steady: Steady | None

    def over_prior(self, model: Model, ranks: Ranks) -> list[Faults]:
        """Return the faults of each draw that has steady states."""
        system, levels = self.case.system, len(self.levels)
        if not len(system.parameters) or (self.steady and levels == 1 and not self.holding.bounds):
            return []  # the check of the steady states has tried the draws of such a nonlinear one

        def tried(count: int, reduced: Model | None) -> tuple[Array, list[Faults | None]]:
            count = max(count // (levels if system.signals else 1), _COSTLY_DRAWS)
            draws = median_and_draws(self.case, count)[1:]
            batches = ranks.map(lambda b: self._faults(b, reduced), np.array_split(draws, _BATCHES))
            return draws, [faults for batch in batches for faults in batch]

        if model.basis and system.is_ode and not self.steady:
            large = self._on_field and system.states > _MOST_LIFTED
            draws, found = tried(_LARGE_DRAWS if large else DRAWS, model)
            # A basis is built for the length of a run, and may miss a later steady state.
            suspects = [draw for draw, faults in zip(draws, found, strict=True) if faults]
            confirmed = ranks.map(lambda at: self._faults(at[None], None)[0], suspects[:_CONFIRMED])
            if not suspects or any(confirmed):
                return [faults for faults in found if faults is not None]
        quick = system.states <= _SMALL and not self.steady
        count = DRAWS if quick else _LARGE_DRAWS if system.states < _COSTLY else _COSTLY_DRAWS
        return [faults for faults in tried(count, None)[1] if faults is not None]

    def responses(self, parameters: Array, reduced: Model | None = None) -> dict[int, Response]:
        """Return them by level, where the system is defined and a steady state is found."""
        found, shared = {}, None
        for k, level in enumerate(self.levels):
            if response := shared or self._response(parameters, level, reduced):
                found[k] = response.under(level.disturbances, level.setpoint)
                shared = None if self.case.system.signals or self.steady else response
        return found

    def nearest(
        self, parameters: Array, level: Level, response: Response, *, bounded: bool
    ) -> Array | None:
        """Like `Holding.nearest`. A nonlinear model is linearised there until that settles."""
        last = None
        for _ in range(_MOST_TANGENTS):
            if (found := self.holding.nearest(response, bounded=bounded)) is None:
                return None
            setpoint, inputs = found
            moved = np.inf if last is None else np.linalg.norm(setpoint - last)
            if self.steady is None or moved <= _SETTLED * np.linalg.norm(setpoint - level.setpoint):
                return setpoint
            there = self._response(parameters, level._replace(setpoint=setpoint), None, inputs)
            if there is None:
                return None
            response, last = there.under(level.disturbances, level.setpoint), setpoint
        return None

    @property
    def _on_field(self) -> bool:
        return any(bound.rows is not None for bound in self.holding.bounds)

    def _faults(self, draws: Array, reduced: Model | None) -> list[Faults | None]:
        owned = [(k, r) for k, at in enumerate(draws) for r in self.responses(at, reduced).values()]
        verdicts = self.holding.obstacles([response for _, response in owned])
        faults: dict[int, Faults] = {}
        for (k, _), verdict in zip(owned, verdicts, strict=True):
            if verdict is not None:
                own = faults.setdefault(k, {})
                for obstacle, breach in verdict.items():
                    own[obstacle] = sorted({*own.get(obstacle, ()), *map(str, breach.values)})
        return [faults.get(k) for k in range(len(draws))]

    def _response(
        self, parameters: Array, level: Level, reduced: Model | None, inputs: Array | None = None
    ) -> Response | None:
        """`inputs` replace control.steady_inputs."""
        system, at = self.case.system, None
        if system.signals:
            signals = system.signals.at(level.disturbances, level.time)
            parameters = system.parameters.with_signals(parameters, signals)
        with suppress(NumericalError), np.errstate(all="ignore"):
            if self.steady:
                usual = self.case.operation
                operation = replace(usual, disturbances=level.disturbances, setpoint=level.setpoint)
                operation = operation if inputs is None else replace(operation, inputs=inputs)
                setting = Setting(parameters, operation)
                if (point := quick_point(system, setting, self.steady.state)) is None:
                    return None
                at = setting.balance(system).steady(point)
            equations = Equations(reduced.small if reduced else system, parameters)
            field = system.field if self._on_field else None
            return steady_response(equations, at, field, reduced.lifting if reduced else None)
        return None
