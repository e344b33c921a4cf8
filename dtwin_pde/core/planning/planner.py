"""Predictive control: the input nearest to the Riccati one whose future keeps the limits."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.control.bounds import Bound
from dtwin_pde.core.control.design import Designer, Gains
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.kalman import KalmanFilter
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.monitoring.alarms import Finding
from dtwin_pde.core.planning.along_predictor import AlongPredictor
from dtwin_pde.core.planning.caution import debts_after, widening
from dtwin_pde.core.planning.cuts import Cutter, Edges
from dtwin_pde.core.planning.ensemble import Draws, Ensemble, EnsembleState
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.grid import SMALL
from dtwin_pde.core.planning.input_rows import InputRows
from dtwin_pde.core.planning.keys import bounds_in
from dtwin_pde.core.planning.linear_outlook import LinearPredictor
from dtwin_pde.core.planning.margins import Quantiles
from dtwin_pde.core.planning.misfit import Misfit
from dtwin_pde.core.planning.outlook import Course, Outlook, Predictor, Situation
from dtwin_pde.core.planning.programme import LATE, PlanningError, Programme
from dtwin_pde.core.planning.search import Found, Search
from dtwin_pde.core.planning.troubles import Troubles
from dtwin_pde.core.sampling.learner import Learner
from dtwin_pde.errors import InputError
from dtwin_pde.ranks import Ranks

_ROUNDS, _HEDGED_ROUNDS = 12, 1  # of a search; with draws of a large model, each takes long


@dataclass(frozen=True)
class Margin:
    """How near the plant is to one side of a limit, by the twin's belief at the last sample.

    Attributes:
        name: the limit, as in "T1 ≤ 60".
        estimate: of the output, or of the field where it is nearest to the limit.
        low, high: a band about it. Each end holds with `control.confidence`.
        margin: from the band to the limit; it is negative if the band reaches beyond.
        binding: whether this limit holds the plan back.
    """

    name: str
    limit: float
    estimate: float
    low: float
    high: float
    margin: float
    binding: bool


@dataclass(frozen=True)
class Memory:
    """What one plan leaves for the next, across updates too.

    `debts` widen the margins of each bound, and `active` is as in `Found`.
    """

    misfit: Misfit
    troubles: Troubles
    debts: Sequence[float]
    course: Course | None = None
    active: Array = field(default_factory=lambda: np.empty(0, dtype=int))


@dataclass(frozen=True)
class PlannerState:
    memory: Memory
    ensemble: EnsembleState | None


class Planning:
    """What the planners of one twin share."""

    def __init__(self, designer: Designer) -> None:
        model, self.designer = designer.model, designer
        if not 0 < len(model.system.inputs) <= limits.PLANNED_INPUTS:
            raise InputError(
                f'control.method = "mpc" needs from 1 to {limits.PLANNED_INPUTS} inputs, not '
                f"{len(model.system.inputs)}"
            )
        self.watch = Watch(model, designer.objective.bounds)
        self.quantiles = Quantiles(designer.control.confidence)
        self.hedges = bool(self.watch.gauges and len(model.system.parameters))
        self.hedges &= designer.control.confidence > 0.5
        large = model.small.states > SMALL
        self.rounds = _ROUNDS if not large else _HEDGED_ROUNDS if self.hedges else _ROUNDS // 2

    def draws(self, learner: Learner, gains: Gains, belief: Belief | None) -> Draws | None:
        return Draws.of(learner, gains.estimate, belief) if self.hedges else None

    def predictor(self, gains: Gains, draws: Draws | None) -> Predictor:
        if self.designer.points or self.designer.model.small.signals:
            return AlongPredictor(self.designer, self.watch, gains, draws)
        return LinearPredictor(self.designer, self.watch, gains, draws)


class Planner:
    """A new one is made at each update. Without `draws`, it takes σ̂ for the truth.

    Attributes:
        margins: those of the last plan.
    """

    def __init__(self, planning: Planning, gains: Gains, draws: Draws | None) -> None:
        designer, self.planning = planning.designer, planning
        model, self._bounds = designer.model, designer.objective.bounds
        self._predictor = planning.predictor(gains, draws)
        self._ensemble = Ensemble(model, draws) if draws else None
        self._inputs = InputRows(designer.objective, planning.watch, model.step)
        misfit = Misfit.none(model.small.states, len(model.system.outputs))
        self.memory = Memory(misfit, Troubles.none(len(self._bounds)), [0.0] * len(self._bounds))
        self._found: Found | None = None

    def observe(self, sample: Sample, watcher: KalmanFilter | None = None) -> None:
        """Once it is in the loop, it gets the filter at σ̂, which has just taken the sample."""
        if self._ensemble:
            self._ensemble.observe(sample, watcher)
        if self._bounds and watcher:
            self.memory = replace(self.memory, misfit=self.memory.misfit.after(sample, watcher))

    def take_over(self, earlier: Planner) -> None:
        self.memory, self._found = earlier.memory, earlier._found

    def command(self, now: Situation, first: tuple[Array, Array], ranks: Ranks) -> Array:
        """Return the plan's first input, which lies in the range `first`, or else the Riccati one.

        With a deadline it is collective, so that all ranks give up together.
        """
        deadline, failure = self.planning.designer.control.deadline, ""
        until = None if deadline is None else time.perf_counter() + deadline
        try:
            with np.errstate(all="ignore"):
                outlook, found = self._plan(now, first, until)
        except (PlanningError, np.linalg.LinAlgError) as error:
            failure = str(error)
        if until is not None:
            late = LATE if time.perf_counter() > until else ""
            failure = max(ranks.gather(lambda: failure or late))
        misfit, troubles, debts = self.memory.misfit, self.memory.troubles, self.memory.debts
        if failure:
            self.memory, self._found = Memory(misfit, troubles.after_failure(failure), debts), None
            return now.riccati + now.probe
        course, self._found = outlook.course(found.variables), found
        debts = debts_after(debts, found.edges, found.standings, self.planning.quantiles)
        self.memory = Memory(misfit, troubles.after(found.standings), debts, course, found.active)
        return course.inputs[0]

    @property
    def margins(self) -> list[Margin]:
        if self._found is None:
            return []
        binding = set(bounds_in(np.abs(self._found.active)).tolist())
        pairs = enumerate(zip(self._bounds, self._found.edges, strict=True), start=1)
        return [_margin(bound, edges, number in binding) for number, (bound, edges) in pairs]

    def troubles(self) -> list[Finding]:
        return self.memory.troubles.listed(self._bounds, self.planning.quantiles.confidence)

    def snapshot(self) -> PlannerState:
        return PlannerState(self.memory, self._ensemble.snapshot() if self._ensemble else None)

    def restored(self, gains: Gains, state: PlannerState) -> Planner:
        planner = Planner(self.planning, gains, state.ensemble.draws if state.ensemble else None)
        planner.memory = state.memory
        if planner._ensemble and state.ensemble:
            planner._ensemble.restore(state.ensemble)
        return planner

    def _plan(
        self, now: Situation, first: tuple[Array, Array], until: float | None
    ) -> tuple[Outlook, Found]:
        quantiles, active = self.planning.quantiles, self.memory.active
        offsets = self._ensemble.offsets if self._ensemble else None
        outlook = self._predictor.outlook(now, offsets, self.memory.course)
        gauges = list(zip(self.planning.watch.gauges, self.memory.debts, strict=True))
        while True:
            effect = self.memory.misfit.effect(outlook)
            cutters = [
                Cutter(number, gauge, quantiles, outlook, now, effect, widening(debt))
                for number, (gauge, debt) in enumerate(gauges, start=1)
            ]
            programme = Programme(outlook.preferred, outlook.grid, until)
            search = Search(outlook, cutters, self._inputs, first, programme)
            found = search.run(quantiles, active, self.planning.rounds)
            if not np.isfinite(found.variables).all():
                raise PlanningError("the prediction is not finite")
            if (better := outlook.about(found.variables)) is None:
                return outlook, found
            outlook, active = better, found.active


def _margin(bound: Bound, edges: Edges, binding: bool) -> Margin:
    hottest = edges.over[0].argmax()
    over, width = float(edges.over[0, hottest]), float(edges.width[0, hottest])
    estimate = bound.limit + bound.sign * (over - width)
    return Margin(
        str(bound), bound.limit, estimate, estimate - width, estimate + width, -over, binding
    )
