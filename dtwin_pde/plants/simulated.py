"""A plant simulated at full order, with exact time stepping if it is linear."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.discretization.integrator import Memory
from dtwin_pde.errors import InputError, about, unknown
from dtwin_pde.plants.faults import spoiled
from dtwin_pde.plants.nonlinear_stepper import NonlinearStepper
from dtwin_pde.plants.settings import Plant
from dtwin_pde.plants.steppers import (
    ConstrainedStepper,
    DenseStepper,
    KrylovStepper,
    Pieces,
    Stepper,
)
from dtwin_pde.plants.varying_stepper import VaryingStepper
from dtwin_pde.streams import Purpose, stream
from dtwin_pde.systems.constraints import Constraints
from dtwin_pde.systems.entries import read_state
from dtwin_pde.systems.log import sample
from dtwin_pde.systems.parametric import ParametricMatrix, dense
from dtwin_pde.systems.rig import longest_delay
from dtwin_pde.systems.sensor_states import with_sensor_states
from dtwin_pde.systems.steady import initial_state
from dtwin_pde.systems.system import System

_DENSE_UP_TO = 400


@dataclass(frozen=True)
class _Rig:
    """The sensors' states, the inputs that have acted (latest first), and the last reading."""

    sensors: Array
    inputs: Array
    reading: Array


@dataclass(frozen=True)
class PlantState:
    sample: int
    state: Array
    truth: Array | None = None
    rig: _Rig | None = None
    memory: Memory | None = None


class SimulatedPlant:
    """Call `measure`, then `advance` with the input. Copies share their noise, not their state.

    `drawn` replaces a draw of the parameters from the system's prior. If a nonlinear plant blows
    up, `advance` raises a `BlowUpError` and leaves it at the last sample.

    Attributes:
        truth: the true parameters, held from now until the next sample.
        state: the true state at `time`.
    """

    def __init__(
        self, system: System, plant: Plant, step: float, seed: int, drawn: Array | None = None
    ) -> None:
        simulated = plant.system or system
        for kind in ("inputs", "outputs", "disturbances"):
            if getattr(simulated, kind) != getattr(system, kind):
                raise InputError(f"plant.system must have the same {kind} as the twin's system")
        for fault in plant.faults:
            if fault.name not in (channels := system.outputs + system.inputs):
                with about("plant.faults"):
                    raise unknown("output or input", fault.name, channels)
        self._settings, self._step, self._seed = plant, step, seed
        self._simulated = self.system = simulated
        truth = plant.truth(simulated, seed) if drawn is None else drawn
        self.varies = plant.varies(simulated)
        # Assembling sparse matrices anew for every step would cost far more than the step.
        quick = self.varies and not simulated.field and simulated.states <= _DENSE_UP_TO
        quick &= simulated.is_ode and not simulated.nonlinear
        self._parametric = with_sensor_states(simulated) if quick else None
        self._moving = with_sensor_states(simulated) if simulated.signals else None
        self._rig: _Rig
        self._noise: Array
        self._stepper: Stepper | NonlinearStepper
        self._assemble(truth)
        self._start()

    def __copy__(self) -> SimulatedPlant:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _stepper=copy.copy(self._stepper))
        return other

    @property
    def memory(self) -> Memory | None:
        """What the integrator of a nonlinear plant carries from sample to sample."""
        stepper = self._stepper
        return stepper.integrator.memory if isinstance(stepper, NonlinearStepper) else None

    @property
    def time(self) -> float:
        return self.sample * self._step

    @property
    def d(self) -> Array:
        """The known disturbances, held from now until the next sample."""
        return self.known[1:]

    @property
    def acting(self) -> Array:
        """(1, d), followed by the inputs that have acted until now."""
        return np.concatenate([self.known, self._rig.inputs[0]])

    @property
    def outputs(self) -> Array:
        """The outputs now, without noise."""
        sensors = self._rig.sensors.copy()
        sensors[len(sensors) - self._whole.noise_states :] = 0.0
        return self._sensed(sensors)

    @property
    def norm(self) -> float:
        return self.system.norm(self.state, self.acting)

    @property
    def size(self) -> float:
        """The norm or, for a second-order system, the root of twice the energy."""
        if self._energy is None:
            return self.norm
        return float(np.sqrt(abs(self.state @ (self._energy @ self.state))))

    @property
    def signal(self) -> float:
        """The largest output, in standard deviations of its noise."""
        return float(np.max(np.abs(self.outputs) / np.linalg.norm(self._noise_root, axis=1)))

    def measure(self) -> Array:
        z = (
            self._sensed(self._rig.sensors)
            + self._noise_root @ self._noise[: len(self._noise_root)]
        )
        return self._faulty(z, self._rig.reading, self.system.outputs, np.nan)

    def advance(self, u: ArrayLike) -> None:
        rig, names = self._rig, self.system.inputs
        acting = self._faulty(sample("u", u, names), rig.inputs[0], names, 0.0)
        inputs, noise = np.vstack([acting, rig.inputs[:-1]]), self._noise[len(self._noise_root) :]
        reading = self.measure() if self._settings.faults else rig.reading
        with np.errstate(all="ignore"):
            carried = self._carried(np.concatenate([self.state, rig.sensors]), self._forcing())
            pieces = self._pieces(inputs)
            if self._varying:
                carried = self._varying.advance(carried, pieces, noise, self.time)
            elif isinstance(self._stepper, NonlinearStepper):
                random = stream(self._seed, Purpose.NOISE, self.sample)
                random.standard_normal(len(self._noise))  # those are the sensors'
                carried = self._stepper.advance(carried, pieces, random, self.time)
            else:
                carried = self._stepper.advance(carried, pieces, noise)
        self._rig = _Rig(rig.sensors, inputs, reading)
        if self.varies:
            self._assemble(self._next_truth(), self.memory)
        if self._varying and not self._whole.is_ode:  # algebraic unknowns may follow the signals
            self._stepper = self._varying.last(pieces[-1][1], self.time)
        self._arrive(self.sample + 1, carried)

    def snapshot(self) -> PlantState:
        return PlantState(self.sample, self.state, self.truth, self._rig, self.memory)

    def restore(self, state: PlantState) -> None:
        self._rig = state.rig or self._rig
        if self.varies and state.truth is not None:
            self._assemble(state.truth)
        self._remember(state.memory)
        self.move_to(state.sample, state.state)

    def move_to(self, sample: int, state: Array) -> None:
        self.sample, self.state = sample, state
        values = self._settings.disturbance_values(self.system, np.array([self.time]))
        self.known = np.concatenate([[1.0], values[0]])
        draws = len(self._noise_root) + (self._varying or self._stepper).draws
        self._noise = stream(self._seed, Purpose.NOISE, sample).standard_normal(draws)

    def _remember(self, memory: Memory | None) -> None:
        if memory and isinstance(self._stepper, NonlinearStepper):
            self._stepper.integrator.memory = memory

    def _forcing(self) -> Array:
        """Return the (u, 1, d) that the state goes with."""
        return self._pieces(self._rig.inputs)[-1][1]

    def _carried(self, whole: Array, forcing: Array) -> Array:
        """Return what a step advances: the state or, if that can jump, its momentum."""
        return self._constraints.momentum(whole, forcing) if self._constraints else whole

    @property
    def _constraints(self) -> Constraints | None:
        stepper = self._stepper
        return (
            stepper.constraints
            if isinstance(stepper, ConstrainedStepper | NonlinearStepper)
            else None
        )

    def _arrive(self, sample: int, carried: Array) -> None:
        states = self._simulated.states
        self.move_to(sample, carried[:states])
        if isinstance(self._stepper, NonlinearStepper):
            carried = self._stepper.state(carried, self._forcing(), self.time)
        elif self._constraints:
            with np.errstate(all="ignore"):
                carried = self._constraints.state(carried, self._forcing())
        self.state, self._rig = carried[:states], replace(self._rig, sensors=carried[states:])

    def _assemble(self, truth: Array, memory: Memory | None = None) -> None:
        self.truth = truth
        if not self._parametric:
            self.system = self._simulated.at(truth)
        self._whole = whole = self._parametric or with_sensor_states(self.system)

        def value(matrix: ParametricMatrix) -> Matrix:
            values = self._simulated.completed(truth)
            return matrix.batch(values[None])[0] if self._parametric else matrix.at(truth)

        self._C, self._H = value(whole.C), dense(value(whole.H))
        self._delays = dense(value(whole.delays))[:, 0] if whole.delays else None
        covariance = dense(value(whole.measurement_covariance))
        sums = [abs(matrix).sum() for matrix in (value(whole.A), value(whole.G), self._C, self._H)]
        early = self._delays is not None and self._delays.min() < 0
        if early or not np.isfinite(sums).all() or not np.all(covariance.diagonal() > 0):
            where = self._simulated.parameters.describe(truth)
            raise InputError(f"plant.parameters: the system is not defined at {where}")
        self._noise_root = np.linalg.cholesky(covariance)
        self._energy = self._simulated.size_matrix(truth) if self._simulated.second_order else None
        self._varying = self._moving and VaryingStepper(self._moving, truth, self._step)
        self._stepper = self._varying.typical if self._varying else self._stepper_for(self._step)
        self._remember(memory)

    def _stepper_for(self, step: float) -> Stepper | NonlinearStepper:
        if self._whole.nonlinear:
            return NonlinearStepper(self._whole, self.truth, step, self.system.field)
        small = self._whole.states <= _DENSE_UP_TO or bool(self._whole.period)
        if not self._whole.is_ode:
            return ConstrainedStepper(self._whole, self.truth, step, dense=small)
        return (DenseStepper if small else KrylovStepper)(self._whole, self.truth, step)

    def _start(self) -> None:
        plant, simulated, whole = self._settings, self._simulated, self._whole
        root = whole.initial_covariance.factor(self.truth)
        draw = stream(self._seed, Purpose.TRUTH, 1).standard_normal(root.shape[1])
        spread, before = root @ draw, whole.initial_forcing
        if self._constraints:
            spread = self._constraints.completed(whole.blocks.differential.T @ spread)
        state = whole.initial_mean.at(self.truth).toarray()[:, 0]
        if simulated.nonlinear and simulated.nonlinear.starts_steady and plant.initial is None:
            state[: simulated.states] = initial_state(simulated, self.truth)
        state = state + spread
        if plant.initial is not None:
            with about("plant.initial"):
                state[: simulated.states] = read_state(
                    plant.initial, plant.velocity, simulated, self.truth
                )
                if before and simulated.field:
                    before = simulated.field.forcing(plant.initial, simulated.parameters)
        forcing = before.at(self.truth).toarray()[:, 0] if before else np.zeros(whole.G.shape[1])
        state = self._carried(state, forcing)
        drive, lead = simulated.initial_drive, -(simulated.initial_time or 0.0)
        if lead < 0:
            raise InputError("a simulation starts at time 0, so initial.time cannot be positive")
        if lead and drive is not None:
            random, pieces = stream(self._seed, Purpose.TRUTH, 2), [(lead, drive)]
            if self._moving:
                varying = VaryingStepper(self._moving, self.truth, lead)
                state = varying.advance(state, pieces, random.standard_normal(varying.draws), -lead)
            elif isinstance(self._stepper, NonlinearStepper):
                state = self._stepper.advance(state, pieces, random, -lead)
            else:
                stepper = self._stepper_for(lead)
                assert not isinstance(stepper, NonlinearStepper)
                state = stepper.advance(state, pieces, random.standard_normal(stepper.draws))
        delay = 0.0
        if simulated.delays and self._delays is not None:
            delay = max(longest_delay(simulated.delays, simulated.parameters), *self._delays)
        inputs = np.zeros((math.ceil(delay / self._step) + 1, len(simulated.inputs)))
        inputs += 0.0 if drive is None else drive[: len(simulated.inputs)]
        self._rig = _Rig(state[simulated.states :], inputs, np.full(len(simulated.outputs), np.nan))
        self._arrive(0, state)

    def _next_truth(self) -> Array:
        if self._settings.parameters is not None:
            return self._settings.truth_at(self._simulated, (self.sample + 1) * self._step)
        random = stream(self._seed, Purpose.TRUE_WALK, self.sample)
        return self._simulated.drift.walked(self.truth[None], self._step, random)[0]

    def _pieces(self, inputs: Array) -> Pieces:
        """Cut the step where a delayed input changes or, in discrete time, into its periods."""
        if self._delays is None:
            return [(self._step, np.concatenate([inputs[0], self.known]))]
        step, period = self._step, self._whole.period
        cuts = np.arange(0, step - period / 2, period) if period else self._delays % step
        starts = self._delays - step * np.arange(len(inputs))[:, None]
        pieces = []
        for start, end in pairwise(np.unique([0.0, *cuts, step])):
            overlaps = (np.minimum(end, starts + step) - np.maximum(start, starts)).clip(0)
            mean = (overlaps * inputs).sum(axis=0) / (end - start)
            pieces.append((end - start, np.concatenate([mean, self.known])))
        return pieces

    def _sensed(self, sensors: Array) -> Array:
        whole = np.concatenate([self.state, sensors])
        if isinstance(self._stepper, NonlinearStepper):
            forcing = np.concatenate([self._rig.inputs[0], self.known])
            return self._stepper.equations.outputs(whole, forcing, self.time)
        known = self.acting if self._whole.feedthrough else self.known
        return self._C @ whole + self._H @ known

    def _faulty(self, values: Array, last: Array, names: tuple[str, ...], nothing: float) -> Array:
        return spoiled(values, last, names, self._settings.faults, self.time, self._step, nothing)
