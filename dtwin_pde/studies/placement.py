"""Choosing the sensors that tell most about the parameters: greedily, then by exchanges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.design import Designer
from dtwin_pde.errors import InputError, Notes, check_count, check_number
from dtwin_pde.plants.settings import Plant
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.runs.case import Case
from dtwin_pde.runs.run import planned_samples
from dtwin_pde.streams import Purpose, stream
from dtwin_pde.studies.candidates import Candidates, find_candidates, output_indices
from dtwin_pde.studies.information import Information, Plan
from dtwin_pde.systems.log import Log
from dtwin_pde.systems.written import (
    Point,
)

_DRAWS = 32
_HIDDEN_PENALTY = 1e6
_STARTS = 4
_NOTHING = 1e-8  # nats


@dataclass(frozen=True)
class Placement:
    """The outcome of `place`.

    Attributes:
        chosen: points of the mesh, or names of outputs, with the most useful first.
        information: in nats, with the installed sensors alone and after each chosen one.
        spread: the expected posterior standard deviations likewise, shape (chosen + 1, p).
        candidates, gains: all candidates, and the information with each as the only new sensor.
    """

    names: tuple[str, ...]
    chosen: list[list[float] | str]
    information: Array
    spread: Array
    candidates: list[list[float] | str]
    gains: Array


def place(
    case: Case,
    sensors: int,
    *,
    among: str | int | Sequence[Point] | Sequence[str] | Array | None = None,
    keep: Sequence[str] | None = None,
    spacing: float = 0.0,
    inputs: Log | None = None,
    variance: float | None = None,
    component: int = 0,
    seed: int = 0,
    comm: Communicator | None = None,
    subspace: str | int | None = None,
) -> Placement:
    """Choose new sensors that maximise the expected information and see every unstable mode.

    Args:
        among: a region, a boundary or a list of points; for a matrix system, a list of outputs.
        keep: the outputs that are installed. By default all of a PDE, and none of a matrix system.
        spacing: the least distance of a new sensor from any other.
        inputs: the planned inputs. By default, those of the Riccati feedback on the true state.
        variance: of a new point sensor's noise. By default, the mean of the case's.
        component: which one the new sensors read, of the flattened value or of the sub-space.
        subspace: that of a mixed space, by its name or index.
    """
    check_count("the number of sensors", sensors)
    check_number("spacing", spacing)
    system, ranks = case.system, Ranks(comm)
    if system.nonlinear:
        raise InputError(
            "sensors are placed for linear models only, whose information does not depend on the "
            "state's path. Compare a few layouts by `dtwin study`, or write the model's tangent"
        )
    if not len(system.parameters):
        raise InputError("the case has no unknown parameter to learn about")
    if keep is None:
        keep = system.outputs if system.field else ()
    installed = output_indices(system.outputs, keep)
    plan = _plan(case, inputs, variance, installed)
    model = case.build_model(comm)
    candidates = find_candidates(model, among, installed, component, subspace)
    for ignored, present in (
        ("process noise", not system.process_covariance.zero),
        ("correlated noise", system.correlated_variances),
        ("drift", system.drift),
    ):
        if present:
            Notes().add(ignored, f"The placement ignores {ignored}, so its spreads are too small.")

    if case.inference.prior:
        Notes().add(
            "prior", "The placement starts from the case's own priors, not inference.prior."
        )

    latent = system.parameters.sample_latent(_DRAWS, stream(seed, Purpose.PLACEMENT))
    designer, mine = Designer(model, case.control, Notes()), dict[int, Information]()

    def prepare(draw: int) -> None:
        random = stream(seed, Purpose.PLACEMENT, 1 + draw)
        mine[draw] = Information(designer, candidates, plan, latent[draw], random)

    def averaged(measure: Callable[[Information], Any]) -> Array:
        return np.mean(ranks.map(lambda draw: measure(mine[draw]), range(_DRAWS)), axis=0)

    if len(candidates) < sensors:
        raise InputError(f"there are only {len(candidates)} candidates for {sensors} sensors")
    ranks.map(prepare, range(_DRAWS))
    known_places = system.field.sensors if system.field else {}
    places = [known_places[name] for name in keep if name in known_places]
    chosen = _Search(candidates, averaged, spacing, places).best(sensors)
    stages = [chosen[:count] for count in range(sensors + 1)]
    if candidates.points is None or system.field is None:
        labels: list[Any] = [system.outputs[k] for k in candidates.outputs]
    else:
        digits = 10 - int(np.log10(np.ptp(system.field.points, axis=0).max()))
        labels = (candidates.points[:, : system.field.dimension].round(digits) + 0.0).tolist()
    prior = system.parameters.sample(4000, stream(seed, Purpose.PLACEMENT)).std(axis=0)
    variances = averaged(lambda one: [one.slopes**2 * one.variances(stage) for stage in stages])
    information = averaged(lambda one: [one.gain(stage) for stage in stages]).round(9)
    if information[-1] < _NOTHING:
        Notes().add(
            "arbitrary",
            "No candidate tells anything about the parameters, so the choice is arbitrary. "
            "The plant may stay at rest: give planned inputs, since set points are not followed.",
        )
    return Placement(
        system.parameters.names,
        [labels[k] for k in chosen],
        information,
        np.minimum(np.sqrt(variances), prior),
        labels,
        averaged(lambda one: one.gains([], np.arange(len(candidates)))),
    )


def _plan(case: Case, inputs: Log | None, variance: float | None, installed: list[int]) -> Plan:
    system = case.system
    if variance is None:
        variance = system.measurement_covariance.at(system.parameters.median()).diagonal().mean()
    check_number("the variance", variance, positive=True)
    if case.time.step is None:
        raise InputError("a placement needs time.step")
    if inputs is None:
        times = case.time.step * np.arange(planned_samples(case))
        u = np.zeros((len(times), len(system.inputs)))
        d = (case.plant or Plant()).disturbance_values(system, times)
    else:
        times = np.arange(inputs.time[0], inputs.time[-1] + case.time.step / 2, case.time.step)
        rows = np.searchsorted(inputs.time, times + 1e-9 * case.time.step, side="right") - 1
        u, d = inputs.u[rows], inputs.d[rows] if system.disturbances else np.empty((len(rows), 0))
    drives = np.hstack([u, np.ones((len(times), 1)), d])
    return Plan(drives, inputs is None, float(variance), installed, float(times[0]))


class _Search:
    def __init__(
        self,
        candidates: Candidates,
        averaged: Callable[..., Array],
        spacing: float,
        installed: list[Array],
    ) -> None:
        self._candidates, self._averaged = candidates, averaged
        self._spacing, self._installed = spacing, installed

    def best(self, count: int) -> list[int]:
        """Try a few first sensors where that is cheap, since exchanges find only a local best."""
        first, scores = self._scores([])
        starts = first[np.argsort(-scores)][:: max(len(first) // _STARTS, 1)]
        found = [
            self._improved([int(k)], count) for k in starts[: _STARTS if len(first) <= 500 else 1]
        ]
        score, chosen = max(found, default=(-np.inf, []))
        if len(chosen) < count:
            raise InputError(
                f"{count} sensors do not fit among the candidates; ask for fewer or less spacing"
            )
        if score < -_HIDDEN_PENALTY / (2 * _DRAWS):
            raise InputError(
                f"no choice of {count} sensor(s) was found that leaves every unstable mode "
                "detectable over the prior; allow more sensors, or other candidates"
            )
        ordered: list[int] = []
        while chosen:
            gains = self._averaged(lambda one: one.gains(ordered, np.array(chosen)))
            ordered.append(chosen.pop(int(np.argmax(gains))))
        return ordered

    def _improved(self, chosen: list[int], count: int) -> tuple[float, list[int]]:
        score, unchanged = -np.inf, 0
        for _ in range(5 * count):
            complete = len(chosen) == count
            others = chosen[1:] if complete else chosen
            allowed, scores = self._scores(others)
            if not len(allowed):
                return -np.inf, chosen
            winner = int(allowed[np.argmax(scores)])
            unchanged = unchanged + 1 if complete and scores.max() < score + 1e-3 else 0
            chosen, score = [*others, winner], float(scores.max())
            if unchanged >= max(count - 1, 1):
                break
        return score, chosen

    def _scores(self, chosen: list[int]) -> tuple[Array, Array]:
        allowed, points = np.ones(len(self._candidates), dtype=bool), self._candidates.points
        allowed[chosen] = False
        if points is not None:
            for other in [*self._installed, *points[chosen]]:
                allowed &= np.linalg.norm(points - other, axis=1) >= self._spacing
        among = np.flatnonzero(allowed)
        if not len(among):
            return among, np.empty(0)
        return among, self._averaged(
            lambda one: one.gains(chosen, among) - _HIDDEN_PENALTY * one.hidden_modes(chosen, among)
        )
