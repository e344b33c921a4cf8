"""A plant simulated at full order, with exact time stepping."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.plants.steppers import DenseStepper, KrylovStepper
from dtwin_pde.streams import Purpose, stream
from dtwin_pde.systems.entries import read_state
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.log import sample
from dtwin_pde.systems.system import System
from dtwin_pde.systems.written import Entry, StateLike, Values

_DENSE_UP_TO = 400


@dataclass(frozen=True)
class Plant:
    """The truth of a simulated run, which the twin never sees.

    Attributes:
        parameters: a value for each parameter. By default they are drawn from the prior.
        initial: the first state, written like `initial.mean`. By default it is drawn from the
            initial belief. A second-order system also takes `velocity`.
        disturbances: a number or an expression in t for each; the twin is told their values.
        system: a system to simulate in place of the twin's, such as one on a finer mesh.
    """

    parameters: Values | None = None
    initial: StateLike | None = None
    velocity: StateLike | None = None
    disturbances: Mapping[str, Entry] = field(default_factory=dict)
    system: System | None = None

    def truth(self, system: System, seed: int) -> Array:
        if self.parameters is None:
            latent = stream(seed, Purpose.TRUTH).standard_normal((1, len(system.parameters)))
            return system.parameters.from_latent(latent)[0]
        with about("plant.parameters"):
            return system.parameters.vector(self.parameters)

    def disturbance_values(self, system: System, times: Array) -> Array:
        """Return shape (times, disturbances)."""
        values = np.empty((len(times), len(system.disturbances)))
        with about("plant.disturbances"):
            if not isinstance(self.disturbances, Mapping):
                raise InputError("give a table with a value for each disturbance")
            for name in self.disturbances.keys() - system.disturbances:
                raise unknown("disturbance", name, system.disturbances)
            for column, name in enumerate(system.disturbances):
                if name not in self.disturbances:
                    raise InputError(f"give {name} a number or an expression in t")
                values[:, column] = parse(self.disturbances[name], ["t"]).evaluate({"t": times})
                if not np.isfinite(values[:, column]).all():
                    raise InputError(f"{name} is not finite at all times")
        return values


@dataclass(frozen=True)
class PlantState:
    sample: int
    state: Array


class SimulatedPlant:
    """Call `measure`, then `advance` with the input. Copies share their noise, not their state.

    Attributes:
        truth: the true parameters.
        state: the true state at `time`.
    """

    def __init__(self, system: System, plant: Plant, step: float, seed: int) -> None:
        simulated = plant.system or system
        for kind in ("inputs", "outputs", "disturbances"):
            if getattr(simulated, kind) != getattr(system, kind):
                raise InputError(f"plant.system must have the same {kind} as the twin's system")
        self._settings, self._step, self._seed = plant, step, seed
        self.truth = plant.truth(simulated, seed)
        self.system = fixed = simulated.at(self.truth)
        self._C, self._D = fixed.C.at(self.truth), fixed.D.at(self.truth).toarray()
        covariance = fixed.measurement_covariance.at(self.truth).toarray()
        matrices = [matrix.at(self.truth).data for matrix in (fixed.A, fixed.G, fixed.C, fixed.D)]
        if not all(np.isfinite(m).all() for m in matrices) or not np.all(covariance.diagonal() > 0):
            raise InputError("plant.parameters: the system is not defined at these values")
        self._noise_root = np.linalg.cholesky(covariance)
        if plant.initial is None:
            root = fixed.initial_covariance.factor(self.truth)
            draw = stream(seed, Purpose.TRUTH, 1).standard_normal(root.shape[1])
            self.state = fixed.initial_mean.at(self.truth).toarray()[:, 0] + root @ draw
        else:
            with about("plant.initial"):
                self.state = read_state(plant.initial, plant.velocity, simulated, self.truth)
        self._energy = simulated.size_matrix(self.truth) if simulated.second_order else None
        stepper = DenseStepper if fixed.states <= _DENSE_UP_TO else KrylovStepper
        self._stepper = stepper(fixed, self.truth, step)
        self.move_to(0, self.state)

    @property
    def time(self) -> float:
        return self.sample * self._step

    @property
    def d(self) -> Array:
        """The known disturbances, held from now until the next sample."""
        return self.known[1:]

    @property
    def outputs(self) -> Array:
        """The outputs now, without noise."""
        return self._C @ self.state + self._D @ self.known

    @property
    def norm(self) -> float:
        return self.system.norm(self.state, self.known)

    @property
    def size(self) -> float:
        """The norm or, for a second-order system, the root of twice the energy."""
        if self._energy is None:
            return self.norm
        return float(np.sqrt(self.state @ (self._energy @ self.state)))

    @property
    def signal(self) -> float:
        """The largest output, in standard deviations of its noise."""
        return float(np.max(np.abs(self.outputs) / np.linalg.norm(self._noise_root, axis=1)))

    def measure(self) -> Array:
        return self.outputs + self._noise_root @ self._noise[: len(self._noise_root)]

    def advance(self, u: ArrayLike) -> None:
        forcing = np.concatenate([sample("u", u, self.system.inputs), self.known])
        noise = self._noise[len(self._noise_root) :]
        with np.errstate(all="ignore"):
            self.move_to(self.sample + 1, self._stepper.advance(self.state, forcing, noise))

    def snapshot(self) -> PlantState:
        return PlantState(self.sample, self.state)

    def move_to(self, sample: int, state: Array) -> None:
        self.sample, self.state = sample, state
        values = self._settings.disturbance_values(self.system, np.array([self.time]))
        self.known = np.concatenate([[1.0], values[0]])
        draws = len(self._noise_root) + self._stepper.draws
        self._noise = stream(self._seed, Purpose.NOISE, sample).standard_normal(draws)
