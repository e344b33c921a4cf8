"""The tables [control] and [probing] of a case file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dtwin_pde.core.control.observers import OBSERVERS
from dtwin_pde.discretization.stepping import SCHEMES
from dtwin_pde.errors import InputError, check_choice, check_count, check_number
from dtwin_pde.systems.written import StateLike, Variance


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

    def __post_init__(self) -> None:
        check_choice("control.observer", self.observer, OBSERVERS)
        if self.scheme is not None:
            check_choice("control.scheme", self.scheme, SCHEMES)
        check_number("control.observer_variance", self.observer_variance, positive=True)
        for key in ("setpoint", "limits", "safe", "steady_inputs"):
            if not isinstance(getattr(self, key), Mapping):
                raise InputError(f"control.{key} must be a table, with channel names as its keys")
        for key in ("setpoint", "safe", "steady_inputs"):
            for name, value in getattr(self, key).items():
                check_number(f"control.{key}.{name}", value)
        for name, bounds in self.limits.items():
            match bounds:
                case [int() | float() as low, int() | float() as high] if low < high:
                    continue
            raise InputError(f"control.limits.{name} must be [low, high], with low below high")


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
