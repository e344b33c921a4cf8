"""Choosing gains for an estimate, so that no failed or wild gain reaches the plant."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.control import waiting
from dtwin_pde.core.control.closed_loop import ClosedLoop, Sampled
from dtwin_pde.core.control.objective import Objective
from dtwin_pde.core.control.observers import OBSERVERS
from dtwin_pde.core.control.operating_points import OperatingPoints
from dtwin_pde.core.control.riccati import DISCOUNT, solve_riccati
from dtwin_pde.core.control.settings import Control
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.discretization.delays import discretize_delayed
from dtwin_pde.errors import InputError, Notes, NotStabilizableError
from dtwin_pde.systems.parametric import dense

_RIVALS = 12
_WILD = 5.0


@dataclass(frozen=True)
class Gains:
    """u = K ŷ for the model at `estimate`. L is the Luenberger observer's, if that is in use.

    `held` has the value of each failed actuator, and NaN for the others.

    With signals, K is for their values `signals`. The feedback law finds it as they change, by
    `Designer.design_under`, which guards it with the posterior draws `rivals`. For a nonlinear
    model they are the disturbances and the set points, and K is for the steady state at `stand_in`.

    While `waiting`, K is a gentle gain that may not stabilise the model at `estimate`.
    """

    estimate: Array
    K: Array
    L: Array | None = None
    held: Array | None = None
    signals: Array | None = None
    rivals: Array | None = None
    stand_in: Array | None = None
    waiting: bool = False

    @property
    def designed_at(self) -> Array:
        return self.estimate if self.stand_in is None else self.stand_in

    @property
    def worked_around(self) -> Array | None:
        """`held`, unless all have failed: the twin then asks for what is right if they return."""
        return self.held if self.held is not None and np.isnan(self.held).any() else None


@dataclass(frozen=True)
class DesignerState:
    vetted_cost: float
    gains: Gains


class Designer:
    """Solves the Riccati equations at each new estimate, and guards the result.

    Near a parameter value at which a slow mode is barely reachable or barely visible, the
    cost-to-go explodes, and the gain spends a great deal on a mode that the plant probably does
    not have. Such a gain is *wild*: its cost-to-go is over five times that of most posterior
    draws. A wild or failed gain is replaced by that of one of the cheaper draws.

    A sound gain may still be early, if it fights an instability that is in doubt: see `waiting`.
    """

    def __init__(self, model: Model, control: Control, notes: Notes) -> None:
        self.model, self.control, self.notes = model, control, notes
        self.objective = Objective(model.system, control)
        self.observer = OBSERVERS[control.observer]
        self.scheme = control.scheme or self.observer.default_scheme or model.time.scheme
        lifting, system = model.lifting, model.system
        delayed = math.ceil(model.framing.delay / model.step - 1e-9)
        self.memory = max(delayed, int(system.feedthrough))
        self._added = added = self.memory * len(system.inputs)
        if added > limits.DELAYED_STATES:
            raise InputError(
                f"feedback across this delay must remember {added:,} past inputs, and the limit is "
                f"{limits.DELAYED_STATES}; raise time.step, or narrow the delay's prior"
            )
        if added and self.observer.fixed_gain:
            raise InputError('with a delay or feedthrough, control.observer must be "kalman"')
        if system.signals and self.observer.fixed_gain:
            raise InputError(
                f"the coefficients depend on {', '.join(system.signals.names)}, so no fixed "
                'observer gain suits them; control.observer must be "kalman"'
            )
        if system.nonlinear and (self.observer.fixed_gain or control.scheme not in (None, "exact")):
            raise InputError(
                'for a nonlinear model, control.observer must be "kalman", with no control.scheme'
            )
        if control.steady_inputs and not system.nonlinear:
            notes.add(
                "steady inputs",
                "control.steady_inputs has no effect, because the model is linear: its target has "
                "the least input. To hold another, give control.setpoint.",
            )
        self.points = OperatingPoints(model, self.objective) if model.nonlinear else None
        weight = dense(lifting.T @ (self.objective.state_weight @ lifting))
        self._state_weight = np.pad(weight, (0, added))
        self.input_weight = dense(self.objective.input_weight)
        self.held: Array | None = None
        self._vetted_cost = 0.0
        self._last: Gains | None = None

    def sampled(
        self,
        parameters: Array,
        scheme: str,
        held: Array | None = None,
        signals: Array | None = None,
    ) -> Sampled:
        """Return the discrete system for shape (p,), or a stack of them for shape (N, p).

        Its state is that of `model.small`, followed by the last `memory` inputs, latest first.
        Inputs that are `held`, as in `Gains`, become constant loads. Any signals stand still, at
        the values `signals` or else at typical ones. A nonlinear model gives its tangent, in
        deviations from the steady state; it is NaN where there is none.
        """
        model, inputs = self.model, len(self.input_weight)
        if self.points:
            matrices = self.points.tangents(np.atleast_2d(parameters), signals)
        else:
            if signals is not None:
                parameters = model.small.parameters.with_signals(parameters, signals)
            matrices = model.small.evaluate(np.atleast_2d(parameters))
        step = discretize_delayed(matrices, model.step, [model.step] * self.memory, scheme)
        B, F, older = np.split(step.gain, [inputs, matrices.G.shape[2]], axis=2)
        D, E = np.split(matrices.D, [F.shape[2]], axis=2)
        A, C = step.transition, matrices.C
        if self.points:
            F, D = np.zeros_like(F), np.zeros_like(D)
        Q = np.zeros_like(A[:1]) if step.noise is None else step.noise
        if self._added:
            states, size = A.shape[1], A.shape[1] + self._added
            A = _padded(A, size, size) + _padded(older, size, size, first_column=states)
            A[:, states:, states:] = np.eye(self._added, k=-inputs)
            B = _padded(B, size, inputs) + np.eye(size, inputs, -states)
            C = _padded(C, len(C[0]), size) + _padded(E, len(C[0]), size, first_column=states)
            Q, F = _padded(Q, size, size), _padded(F, size, F.shape[2])
        if held is not None:
            F = F + (B @ np.nan_to_num(held))[:, :, None] * np.eye(F.shape[2])[0]
            B = B * np.isnan(held)
        stacks = A, B, C, Q, matrices.R, F, D
        return Sampled(*(stack if parameters.ndim == 2 else stack[0] for stack in stacks))

    def state_weight(self, C: Array) -> Array:
        C = self.model.without_sensor_noise(C)
        return C.T @ (self.objective.output_weight @ C) + self._state_weight

    def design(self, posterior: Posterior) -> Gains:
        estimate = posterior.estimate
        if not self.model.small.evaluate(estimate[None]).finite:
            estimate = posterior.draws(_RIVALS)[0]
        if self.model.small.signals or self.points:
            none = np.zeros((len(self.input_weight), len(self._state_weight)))
            self._last = Gains(estimate, none, None, self.held, None, posterior.draws(_RIVALS))
        else:
            twin = self.sampled(estimate, self.scheme)
            gains = self._solved(twin, estimate, self.held, lambda: posterior.draws(_RIVALS))
            self._last = self._weighed(gains, twin, posterior)
        self._note_waiting(self._last)
        return self._last

    def design_under(self, gains: Gains, signals: Array) -> Gains:
        """Return the gains of the same estimate, for signals that stay at these values."""
        assert gains.rivals is not None
        rivals, twin = gains.rivals, self.sampled(gains.designed_at, self.scheme, None, signals)
        K = self._solved(twin, gains.designed_at, gains.held, lambda: rivals, signals).K
        self._last = replace(gains, K=K, signals=signals)
        return self._last

    def steady_loop(self, truth: Array, estimate: Array) -> ClosedLoop:
        """Return the loop with the Riccati gains of `estimate`, and no safeguard."""
        plant, twin = (
            self.sampled(truth, self.model.time.scheme),
            self.sampled(estimate, self.scheme),
        )
        L, N = self.observer.steady_gains(twin, self.control.observer_variance)
        K = self._feedback(twin)[1] if twin.B.size else twin.B.T
        return ClosedLoop.of(plant, twin, K, L, N)

    def snapshot(self) -> DesignerState:
        assert self._last is not None
        return DesignerState(self._vetted_cost, self._last)

    def restore(self, state: DesignerState) -> None:
        self._vetted_cost = state.vetted_cost
        self._last = state.gains
        self.held = state.gains.held
        self._note_waiting(state.gains)

    def _note_waiting(self, gains: Gains) -> None:
        self.notes.revise(waiting.TOPIC, waiting.NOTE if gains.waiting else None)

    def _weighed(self, gains: Gains, twin: Sampled, posterior: Posterior) -> Gains:
        """Return the gains, unless it is too early to start a fight or to give one up."""
        last = self._last.K if self._last else None
        failed = any(each and each.held is not None for each in (gains, self._last))
        if failed or not (gains.K.size and np.isfinite(twin.A).all()):
            return gains

        def plants(count: int) -> Sampled:
            return self.sampled(posterior.draws(count), self.scheme)

        weights = self.state_weight(twin.C), self.input_weight
        choice = waiting.Dilemma(self.model, self.objective, gains.estimate, twin, *weights, plants)
        if last is not None and choice.should_persist(gains.K, last):
            return replace(gains, K=last)
        gentle = choice.gain_to_wait_with(gains.K, last)
        return gains if gentle is None else replace(gains, K=gentle, waiting=True)

    def _solved(
        self,
        twin: Sampled,
        estimate: Array,
        held: Array | None,
        draws: Callable[[], Array],
        signals: Array | None = None,
    ) -> Gains:
        K = self._safe_feedback(twin, estimate, draws, signals) if twin.B.size else twin.B.T
        L = self._safe_injection(twin) if self.observer.fixed_gain else None
        if held is not None and (working := np.isnan(held)).any():
            # The failed ones keep their commands, or nothing would show that they act again.
            without = self._attempt(self.sampled(estimate, self.scheme, held, signals))[1]
            K = K if without is None else np.where(working[:, None], without, K)
        return Gains(estimate, K, L, held)

    def _feedback(self, twin: Sampled, discount: float = 1.0) -> tuple[float, Array]:
        weights = self.state_weight(twin.C), self.input_weight
        X, K = solve_riccati(discount * twin.A, discount * twin.B, *weights)
        return float(np.trace(X)), K

    def _safe_feedback(
        self, twin: Sampled, estimate: Array, draws: Callable[[], Array], signals: Array | None
    ) -> Array:
        try:
            cost, K = self._feedback(twin)
            problem = "is wild, with a cost-to-go far above that of most posterior draws"
        except NotStabilizableError as error:
            cost, K, problem = np.inf, None, f"does not exist ({error})"
        if K is not None and cost < 1.5 * self._vetted_cost:
            self._vetted_cost = min(self._vetted_cost, cost)
            return K

        rivals = [self._attempt(self.sampled(draw, self.scheme, None, signals)) for draw in draws()]
        cheap = sorted((rival for rival in rivals if _WILD * rival[0] < cost), key=lambda r: r[0])
        safe = cheap[len(cheap) // 3][1] if cheap else None
        if K is not None and 2 * len(cheap) <= _RIVALS:
            self._vetted_cost = cost
            return K
        remedy = "the gain of a plausible posterior draw"
        if safe is None:
            remedy, safe = (
                "a gain that leaves neutral modes alone",
                self._attempt(twin, DISCOUNT)[1],
            )
        if safe is None:
            remedy = "its last gain" if self._last else "no feedback"
            safe = self._last.K if self._last else np.zeros_like(twin.B.T)
        where = self.model.system.parameters.describe(
            np.append(estimate, () if signals is None else signals)
        )
        self.notes.add("gain", f"The Riccati gain at {where} {problem}. The twin used {remedy}.")
        return safe

    def _attempt(self, twin: Sampled, discount: float = 1.0) -> tuple[float, Array | None]:
        try:
            return self._feedback(twin, discount)
        except NotStabilizableError:
            return np.inf, None

    def _safe_injection(self, twin: Sampled) -> Array:
        try:
            return self.observer.steady_gains(twin, self.control.observer_variance)[0]
        except NotStabilizableError:
            self.notes.add(
                "observer",
                "No observer gain could be verified at an estimate, which may be undetectable. "
                "The twin kept its last one.",
            )
        last = self._last.L if self._last else None
        return np.zeros_like(twin.C.T) if last is None else last


def _padded(stack: Array, rows: int, columns: int, first_column: int = 0) -> Array:
    right = columns - first_column - stack.shape[2]
    return np.pad(stack, ((0, 0), (0, rows - stack.shape[1]), (first_column, right)))
