"""The settings of a twin. Each class is one table of a case file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dtwin_pde import limits
from dtwin_pde.discretization.stepping import SCHEMES
from dtwin_pde.errors import InputError, check_choice, check_count, check_number


@dataclass(frozen=True)
class Time:
    """When samples come, and how the model steps between them.

    Attributes:
        step: the time between samples. `fit` can take it from the log.
        end: the length of a simulated run.
        update_every: samples between parameter updates, or "auto" to update when the data
            have moved the posterior.
        scheme: "exact", "crank-nicolson" or "euler", for the particles.
        inputs: "held" or "linear": how the inputs of a log behave between its rows.
    """

    step: float | None = None
    end: float | None = None
    update_every: int | str = "auto"
    scheme: str = "exact"
    inputs: str = "held"

    def __post_init__(self) -> None:
        for key in ("step", "end"):
            if getattr(self, key) is not None:
                check_number(f"time.{key}", getattr(self, key), positive=True)
        if self.update_every != "auto":
            check_count('time.update_every, if it is not "auto",', self.update_every)
        check_choice("time.scheme", self.scheme, SCHEMES)
        check_choice("time.inputs", self.inputs, ("held", "linear"))
        if self.step and self.end and not 1 - 1e-9 <= self.end / self.step <= limits.SAMPLES:
            raise InputError(f"time.end must be between 1 and {limits.SAMPLES:,} times time.step")

    @property
    def samples(self) -> int | None:
        """The number of samples from time 0 to `end`, both included."""
        return int(self.end / self.step * (1 + 1e-9)) + 1 if self.step and self.end else None


@dataclass(frozen=True)
class Inference:
    """How the parameters are learnt.

    Attributes:
        method: "smc" is exact. "paper" is Algorithm 2 of Guth et al. as printed.
        max_moves: the most Metropolis sweeps after a resampling; they stop once particles mix.
        max_effort: when the sampler's check of itself fails, it may multiply `particles` and
            `max_moves` by up to this. With 1 it can only start again, and warn.
        memory: samples that a twin keeps. Past it, a Gaussian summary replaces them.
        paper_moves, paper_scale: the sweeps and the proposal scale of the paper's method.
    """

    particles: int = 2000
    method: str = "smc"
    max_moves: int = 40
    memory: int = 20_000
    paper_moves: int = 10
    paper_scale: float = 0.1
    max_effort: int = 4

    def __post_init__(self) -> None:
        check_count("inference.particles", self.particles, most=limits.PARTICLES)
        check_choice("inference.method", self.method, ("smc", "paper"))
        check_count("inference.max_moves", self.max_moves, most=10_000)
        check_count("inference.max_effort", self.max_effort, most=1024)
        check_count("inference.memory", self.memory, most=limits.SAMPLES)
        check_count("inference.paper_moves", self.paper_moves, least=0, most=10_000)
        check_number("inference.paper_scale", self.paper_scale, positive=True)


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
    """

    output_weight: Any = 1.0
    state_weight: Any = 0.0
    input_weight: Any = 1.0
    setpoint: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    observer: str = "kalman"
    scheme: str | None = None
    observer_initial: Any = None
    observer_variance: float = 1e-12

    def __post_init__(self) -> None:
        check_choice("control.observer", self.observer, ("kalman", "luenberger"))
        if self.scheme is not None:
            check_choice("control.scheme", self.scheme, SCHEMES)
        check_number("control.observer_variance", self.observer_variance, positive=True)
        for key in ("setpoint", "limits"):
            if not isinstance(getattr(self, key), Mapping):
                raise InputError(f"control.{key} must be a table, with channel names as its keys")
        for name, value in self.setpoint.items():
            check_number(f"control.setpoint.{name}", value)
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
