"""The tables [control] and [probing] of a case file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dtwin_pde import limits
from dtwin_pde.core.control.field_limits import FieldLimits
from dtwin_pde.core.control.observers import OBSERVERS
from dtwin_pde.core.control.schedule import Pairs
from dtwin_pde.discretization.stepping import SCHEMES
from dtwin_pde.errors import InputError, check_choice, check_count, check_number, check_range
from dtwin_pde.systems.written import StateLike, Variance

METHODS = ("riccati", "mpc")
_TABLES = ("setpoint", "limits", "safe", "steady_inputs", "output_limits", "rate_limits")
_TABLES_IN_TIME = ("schedule", "forecast")


@dataclass(frozen=True)
class Control:
    """The feedback minimises the sum over samples of z'Wz + y'Qy + u'Ru, about its target.

    Attributes:
        output_weight, state_weight, input_weight: W, Q and R: a number, one for each channel,
            or a matrix. For a PDE, Q is one number and weighs the squared L² norm.
        setpoint: values for some outputs, by name, held without steady offset.
        limits: (low, high) for some inputs, by name.
        observer: "kalman", or "luenberger" for the fixed-gain observer of Guth et al.
        scheme: the time stepping of the virtual twin. By default that of the particles for the
            Kalman filter, and Crank-Nicolson for the Luenberger observer.
        observer_initial, observer_variance: the Luenberger observer's first state, by default
            the initial mean, and the variance per step in its Riccati equation.
        safe: the value of some inputs, by name, for when no sensor is left or the twin has failed.
            The others are then 0. Without it, a twin that has learnt from its sensors and then
            loses them steers by its model.
        guess: for a nonlinear model, a state near the steady one to hold, written like
            `initial.mean`.
        steady_inputs: the values of some inputs there, by name; the others are 0, or the nearest
            limit. Set points change them as little as possible.
        method: "riccati" clips its inputs; "mpc" plans ahead, and keeps all limits.
        output_limits: (low, high) for some outputs, by name, without their sensors' noise.
        field_limits: (low, high) for the field of a PDE, anywhere or by region or boundary.
        rate_limits: the fastest change of some inputs per unit time, by name.
        confidence: the probability with which each limit on an output or the field holds at a
            sample. With 0.5 the plan is for σ̂ alone, and has no margins.
        horizon: the samples to plan for. By default, until the plant and the loop have settled.
        deadline: the seconds after which a plan is given up for the Riccati input.
        schedule: later values of some set points, by name, as [time, value] pairs. Each is held
            from its time on, and "mpc" sees it coming.
        forecast: what "mpc" is to expect of some disturbances, by name: such pairs, or an
            expression in t.
    """

    output_weight: Variance = 1.0
    state_weight: Variance = 0.0
    input_weight: Variance = 1.0
    setpoint: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    observer: str = "kalman"
    scheme: str | None = None
    observer_initial: StateLike | None = None
    observer_variance: float = 1e-12
    safe: Mapping[str, float] = field(default_factory=dict)
    guess: StateLike | None = None
    steady_inputs: Mapping[str, float] = field(default_factory=dict)
    method: str = "riccati"
    output_limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    field_limits: FieldLimits | None = None
    rate_limits: Mapping[str, float] = field(default_factory=dict)
    confidence: float = 0.95
    horizon: int | None = None
    deadline: float | None = None
    schedule: Mapping[str, Pairs] = field(default_factory=dict)
    forecast: Mapping[str, Pairs | str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("control.observer", self.observer, OBSERVERS)
        if self.scheme is not None:
            check_choice("control.scheme", self.scheme, SCHEMES)
        check_number("control.observer_variance", self.observer_variance, positive=True)
        for key in (*_TABLES, *_TABLES_IN_TIME):
            if not isinstance(getattr(self, key), Mapping):
                raise InputError(f"control.{key} must be a table, with channel names as its keys")
        for key in ("setpoint", "safe", "steady_inputs"):
            for name, value in getattr(self, key).items():
                check_number(f"control.{key}.{name}", value)
        for key in ("limits", "output_limits"):
            for name, ends in getattr(self, key).items():
                check_range(f"control.{key}.{name}", ends)
        for name, rate in self.rate_limits.items():
            check_number(f"control.rate_limits.{name}", rate, positive=True)
        self._check_planning()

    def setpoint_values(self, name: str) -> list[float]:
        """Return all that this output is asked to be, now or later."""
        now = [self.setpoint[name]] if name in self.setpoint else []
        return now + [value for _, value in self.schedule.get(name, ())]

    def _check_planning(self) -> None:
        check_choice("control.method", self.method, METHODS)
        if self.method == "mpc" and self.observer != "kalman":
            raise InputError('control.method = "mpc" needs control.observer = "kalman"')
        check_number("control.confidence", self.confidence)
        if not 0.5 <= self.confidence < 1:
            raise InputError("control.confidence must be at least 0.5 and below 1, such as 0.95")
        if self.horizon is not None:
            check_count("control.horizon", self.horizon, most=limits.HORIZON)
        if self.deadline is not None:
            check_number("control.deadline", self.deadline, positive=True)


@dataclass(frozen=True)
class Probing:
    """A random ±signal added to every input, which fades as the posterior narrows.

    Attributes:
        amplitude: its size while the posterior is as wide as the prior.
        budget: the most that Δt Σ |signal|² may reach over the run.
        hold: the samples for which each sign is kept.
    """

    amplitude: float
    budget: float
    hold: int = 4

    def __post_init__(self) -> None:
        check_number("probing.amplitude", self.amplitude, positive=True)
        check_number("probing.budget", self.budget, positive=True)
        check_count("probing.hold", self.hold)
