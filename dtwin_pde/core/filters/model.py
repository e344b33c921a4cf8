"""A system made small and discrete: what the twin computes with."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.filters.beliefs import Belief
from dtwin_pde.core.filters.framing import Framing
from dtwin_pde.core.filters.general_route import GeneralFilters
from dtwin_pde.core.filters.kalman import triangular_root
from dtwin_pde.core.filters.motion import signal_rows
from dtwin_pde.core.filters.nonlinear_route import NonlinearFilters
from dtwin_pde.core.filters.record import Record
from dtwin_pde.core.filters.routes import Filters, absorb, filters_of, route_of
from dtwin_pde.core.filters.settings import Time
from dtwin_pde.core.filters.small_route import MOST_STATES, SmallFilters
from dtwin_pde.core.filters.tuning import tuned
from dtwin_pde.discretization.elimination import eliminated
from dtwin_pde.discretization.reduction.basis import ADVICE, ReducedBasis
from dtwin_pde.discretization.reduction.lifting import Lifting
from dtwin_pde.discretization.reduction.provision import find_basis
from dtwin_pde.discretization.reduction.reach import beyond_reach
from dtwin_pde.discretization.reduction.reference import Reference, reference
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.discretization.reduction.signal_reference import SignalReference, signal_reference
from dtwin_pde.discretization.steady_states import small_steady_state, starting_steady
from dtwin_pde.discretization.steady_tangent import about_steady_states
from dtwin_pde.errors import InputError, Notes
from dtwin_pde.kernels.lanes import WIDTH
from dtwin_pde.ranks import Communicator, Ranks
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.jumps import check_ramps
from dtwin_pde.systems.log import Log, checked_log, table
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.sensor_states import with_sensor_states
from dtwin_pde.systems.signal_ranges import check_small, planned
from dtwin_pde.systems.steady import (
    NoSteadyStateError,
    Steady,
    before_start,
    initial_state,
    steady_state,
)
from dtwin_pde.systems.system import System
from dtwin_pde.systems.tangent import Point, tangent_system

_FINER = 20  # how much more exact the full-order likelihood is than the reduced one
_CHUNK_ENTRIES = 2**16
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 512


class Model:
    """The likelihood of a system's parameters, by the cheapest route that its structure allows.

    Get one from `Case.build_model`, which finds the basis. Making one from a basis only projects
    the matrices. Given `comm` as well, even as None, it finds a missing basis by itself.

    Attributes:
        system: the system at full order.
        small: the system that the filters run: `system` itself, or its projection, followed by
            the states of its sensors.
        nonlinear: for a nonlinear system, the same, unless `small` is its tangent.
        operation: where such a system is to be held.
        lifter: leads from `small` back to `system`.
        basis: the reduction and its validated error, if there is one.
    """

    def __init__(
        self,
        system: System,
        time: Time,
        reduction: Reduction,
        workload: Workload,
        basis: ReducedBasis | None,
        comm: Communicator | EllipsisType | None = ...,
        *,
        operation: Operation | None = None,
    ) -> None:
        if system.signals and system.signals.step is None:
            system = planned(system, workload.step, time.substeps, reduction.ranges)
        self.system, self.time, self.step = system, time, workload.step
        self.reduction, self.workload, self.notes = reduction, workload, Notes()
        if basis is None and comm is not ...:
            basis = find_basis(system, workload, reduction, Ranks(comm))
        self.operation = operation
        self.basis, self.framing = basis, Framing(system, self.step)
        self.lifter = Lifting.of(system, basis)
        # A whole field of pressure takes many unknowns, which the filters can do without.
        constrained = basis and system.blocks.kernel
        lean = Lifting.of(system, basis, fields=False) if constrained else self.lifter
        self.small = eliminated(lean.projected)
        self.nonlinear: System | None = None
        if system.nonlinear:
            self.small = self.nonlinear = self._prepared(self.small)
            if reduction.linearize:
                self.small = self._tangent(self.nonlinear)
        system.note_changes(self.notes)
        check_ramps(system, time.inputs)
        if not system.is_ode:
            check_small(self.small)
        if system.signals and system.signals.visited is not None:
            for caution in system.signals.cautions:
                if warning := caution(system.signals.visited):
                    self.notes.add(warning, warning)
        if basis and basis.tests is not None and system.field and not reduction.balanced:
            self.notes.add(
                "balanced",
                "The reduced model is balanced: it keeps what links the loads to the sensors, so "
                "its field is rough where no sensor would notice, as downstream of the last one. "
                "For a truer field, raise reduction.max_states and set reduction.balanced = false.",
            )
        if system.period and (time.inputs == "linear" or time.scheme != "exact"):
            raise InputError('a discrete-time model has no time.scheme, and no "linear" inputs')
        if basis and basis.error > reduction.tolerance:
            self.notes.add(
                "reduction",
                f"The reduced model of {self.small.states} states is off by up to "
                f"{basis.error:.2g} noise standard deviations, above reduction.tolerance = "
                f"{reduction.tolerance:g}. {ADVICE[basis.limit]}",
            )

    def in_small_terms(self, operation: Operation) -> Operation:
        guess = operation.guess
        return replace(operation, guess=None if guess is None else self.restrict(guess))

    def full_tangent(
        self, parameters: Array, near: Steady, operation: Operation, start: Point | None = None
    ) -> tuple[Steady, System]:
        """Return the full steady state that is `near` a small one, and the tangent there."""
        inputs, equations = len(self.system.inputs), Equations(self.system, parameters)
        guess = self.lift(near.state, np.roll(near.forcing, -inputs), parameters)
        steady = steady_state(equations, replace(operation, inputs=near.forcing[:inputs]), guess)
        return steady, tangent_system(equations, Point(steady.state, steady.forcing), start)

    def _prepared(self, small: System) -> System:
        system = self.system
        if system.nonlinear and system.nonlinear.starts_steady:
            with _as_input_error(""):
                near = initial_state(system, system.parameters.median())
            small = starting_steady(small, self.restrict(near))
        return tuned(small, self.time, self.step, (self.operation or before_start(system)).forcing)

    def _tangent(self, small: System) -> System:
        operation = self.in_small_terms(self.operation or before_start(small))
        with _as_input_error("reduction.linearize: at the prior's median, "):
            near = small_steady_state(small.evaluate(small.parameters.median()[None]), operation)
        return about_steady_states(small, operation, near)

    def check_signals(self, rows: Array) -> None:
        """Refuse values that the system does not allow, and warn of those beyond the basis."""
        assert self.system.signals is not None
        self.system.signals.check(rows)
        if self.basis:
            self.system.signals.note_strays(rows, self.notes)

    def without_sensor_noise(self, C: Array) -> Array:
        """Return output matrices, or states, without the states of the correlated noise."""
        if not self.small.noise_states:
            return C
        plain = C.copy()
        plain[..., self.small.states - self.small.noise_states : self.small.states] = 0.0
        return plain

    @property
    def route(self) -> type[Filters]:
        return route_of(self.small)

    def log_likelihood(
        self,
        parameters: ArrayLike,
        z: ArrayLike,
        u: ArrayLike | None = None,
        *,
        d: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> Array:
        """Return log p(z | σ, u) for each row σ of `parameters`, with the state integrated out.

        Args:
            parameters: shape (N, p), in the order of the case file.
            z: shape (T, outputs); NaN means missing.
            u, d: shapes (T, inputs) and (T, disturbances); row j acts from sample j on.
            time: shape (T,), if the samples are not `time.step` apart.

        Returns:
            Shape (N,). It is -inf where the system is undefined, as for a negative variance.
        """
        self.system.note_changes(self.notes)
        values = table("parameters", parameters, self.system.parameters.names, None)
        record = self.record(checked_log(self.system, self.step, z, u, d, time))
        if self.system.signals:
            self.check_signals(signal_rows(self.system, record))
        reach = self.basis.reach if self.basis else None
        if reach is not None and (
            cause := beyond_reach(self.system, reach, record.forcing, record.z)
        ):
            self.notes.add("reach", f"{cause}The likelihood of these data may be inexact.")
        parts = [absorb(self.filters(values[chunk]), record) for chunk in self.chunks(len(values))]
        return np.concatenate([np.empty(0), *parts])

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that no live sample waits for them."""
        system, median = self.system, self.system.parameters.median()[None]
        z, u, d = (
            np.zeros((2, len(n))) for n in (system.outputs, system.inputs, system.disturbances)
        )
        record = self.record(Log((system.initial_time or 0.0) + np.array([0, self.step]), z, u, d))
        self.filters(median).absorb(record)
        self.belief(median, record, None)

    def knowing(self, parameters: Array) -> Model:
        """Return the model of one who knows the parameters, on the same reduced basis."""
        if self.system.signals:
            raise InputError("a model whose coefficients follow signals cannot be assembled once")
        model, none = copy.copy(self), Parameters({})
        model.system = replace(self.system.at(parameters), parameters=none)
        model.small = replace(self.small.at(parameters), parameters=none)
        if self.nonlinear:
            model.nonlinear = replace(self.nonlinear.at(parameters), parameters=none)
        model.lifter = self.lifter.knowing(parameters)
        model.time = replace(self.time, update_every=limits.SAMPLES)
        return model

    def record(self, log: Log, *, held: bool = False) -> Record:
        """With `held`, ignore `time.inputs`: a twin always holds its own commands."""
        return self.framing.record([log], "commanded" if held else self.time.inputs)

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut particles into whole vector blocks, few enough that their matrices stay in cache."""
        blocks = min(
            max(_CHUNK_ENTRIES // self.small.states**2 // WIDTH, _FEWEST_BLOCKS), _MOST_BLOCKS
        )
        return (slice(first, first + blocks * WIDTH) for first in range(0, count, blocks * WIDTH))

    def filters(self, parameters: Array, initial: Belief | None = None) -> Filters:
        return filters_of(self.small, parameters, self.time.scheme, initial)

    def belief(
        self, parameters: Array, record: Record, initial: Belief | None, scheme: str | None = None
    ) -> Belief:
        """Return the filtered state of `small` after the last row, for each parameter vector."""
        return self.filtered(parameters, record, initial, scheme)[1]

    def filtered(
        self, parameters: Array, record: Record, initial: Belief | None, scheme: str | None = None
    ) -> tuple[Array, Belief]:
        """Return the log-likelihoods of the rows, and `belief`."""
        # A lone filter leaves seven lanes of eight idle.
        limit = MOST_STATES if len(parameters) > 1 else MOST_STATES // 3
        route: type[SmallFilters | GeneralFilters | NonlinearFilters] = NonlinearFilters
        if not self.small.nonlinear:
            route = SmallFilters if self.small.states <= limit else GeneralFilters
        matrices = self.small.evaluate(parameters, initial=initial)
        filters = route(matrices, len(parameters), scheme or self.time.scheme)
        log_likelihoods = absorb(filters, record)
        return log_likelihoods, Belief(filters.mean, filters.root)

    @cached_property
    def lifting(self) -> Matrix:
        """Maps a state of `small` to a state of `system`, at the prior's median."""
        return self.lifting_at(self.system.parameters.median())

    def lifting_at(self, parameters: Array) -> Matrix:
        return self.lifter.matrix(self.system.completed(parameters))

    def lift(self, states: Array, known: Array, parameters: Array, time: float = 0.0) -> Array:
        """Return full states for small ones, shape (n,) or (n, k). `known` is as in `Sample`."""
        return self.lifter.lift(states, known, self.system.completed(parameters), time=time)

    def restrict(self, state: Array) -> Array:
        return self.lifter.restrict(state)

    def reference(self, parameters: Array) -> System:
        """Return a small ODE that is as good as the full system at these parameters."""
        parameters = self.system.completed(parameters)
        fine = reference(self.system, parameters, self.workload, self.reduction.tolerance / _FINER)
        return eliminated(with_sensor_states(fine.small))

    def full_order_log_likelihood(
        self, parameters: Array, record: Record, initial: Belief | None = None
    ) -> float:
        """Return the log-likelihood of one parameter vector without the reduction's error.

        `initial` is a belief about the state of `small`, in place of the system's own.
        """
        if self.system.nonlinear:
            raise InputError(
                "a nonlinear model has no filter at full order; for a small one, set "
                "reduction.tolerance = 0"
            )
        system, workload = self.system, self.workload.covering(record.steps, record.forcing)
        lifting = self.lifting_at(parameters)
        if initial:
            mean, root = (lifting @ part[0] for part in initial)
            spread = Covariance(ParametricMatrix.fixed(np.eye(root.shape[1])), root)
            system = replace(
                system,
                initial_mean=ParametricMatrix.fixed(mean),
                initial_covariance=spread,
                initial_forcing=None,
            )
        fine: Reference | SignalReference
        tolerance = self.reduction.tolerance / _FINER
        if system.signals:
            rows = signal_rows(system, record)
            fine = signal_reference(system, parameters, rows, workload, self.reduction, tolerance)
        else:
            fine = reference(system, parameters, workload, tolerance)
        exact, size = eliminated(with_sensor_states(fine.small)), fine.basis.shape[1]
        if initial and (added := exact.states - size):
            dual = fine.projection.dual[:, :size]
            change = np.vstack([dual.T @ lifting, np.eye(self.small.states)[-added:]])
            wide = np.pad(change @ initial.roots[0], ((0, 0), (0, exact.states)))
            initial = Belief(change @ initial.means, triangular_root(wide)[None])
        else:
            initial = None  # the reference has it already
        return float(
            absorb(filters_of(exact, parameters[None], self.time.scheme, initial), record)[0]
        )

    def exact_step_log_likelihood(
        self, parameters: Array, record: Record, initial: Belief | None = None
    ) -> Array:
        """Return the log-likelihood of each parameter vector without time.scheme's error."""
        return absorb(filters_of(self.small, parameters, "exact", initial), record)


@contextmanager
def _as_input_error(lead: str) -> Iterator[None]:
    try:
        yield
    except NoSteadyStateError as error:
        raise InputError(f"{lead}{error}") from None
