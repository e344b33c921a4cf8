"""What is assumed about the noise and about the initial state."""

from collections.abc import Mapping
from dataclasses import dataclass

from dtwin_pde.errors import InputError, check_number
from dtwin_pde.systems.written import (
    StateLike,
    Variance,
    VectorLike,
)


@dataclass(frozen=True)
class Noise:
    """Each variance is a number, one for each channel, or a matrix; entries may be expressions.

    Attributes:
        measurement_variance: of the noise on each sample of the outputs.
        process_variance: per unit time, of white noise added to the right-hand side. For a PDE
            it is white in space too, and has one number or expression, one for each component, or
            a mapping from sub-spaces to those.
        correlated_variance, correlation_time: of further noise on each output, whose correlation
            is exp(-|t - s| / correlation_time). Each is one entry, or one for each output.
    """

    measurement_variance: Variance
    process_variance: Variance = 0.0
    correlated_variance: VectorLike | None = None
    correlation_time: VectorLike | None = None

    def __post_init__(self) -> None:
        if (self.correlated_variance is None) != (self.correlation_time is None):
            raise InputError("give both noise.correlated_variance and noise.correlation_time")


@dataclass(frozen=True)
class Initial:
    """The Gaussian belief about the state at the first sample, before that sample is used.

    Attributes:
        mean: one entry for each state; for a PDE, an expression in x, y and z, one for each
            component, a dolfinx function, or a mapping from sub-spaces to those.
        variance: as in `Noise`. For a PDE it is written like `process_variance`; 0 is allowed.
            A list of dolfinx functions f means Σ f f': each has a standard normal weight.
        correlation_length: for a PDE, makes the uncertain part a smooth field whose law does not
            depend on the mesh. Without it the nodal values are independent.
        velocity: the initial velocity of a second-order PDE, which is taken as known.
        time: that of this belief, if it is earlier than the first sample.
        inputs: the value of each input and disturbance before the first sample, by name. Those
            are needed with `time`. Without either, a delayed input is 0 until the first sample.
            One that sets Dirichlet values has the value that `mean` gives it.
        steady: take `mean` only as a guess, and centre the belief on the steady state that it leads
            to for each σ. Inputs and disturbances that `inputs` leaves out are then 0.
    """

    mean: StateLike = 0.0
    variance: Variance = 0.0
    correlation_length: float | None = None
    velocity: StateLike | None = None
    time: float | None = None
    inputs: Mapping[str, float] | None = None
    steady: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.steady, bool):
            raise InputError(f"initial.steady must be true or false, not {self.steady!r}")
        if self.time is not None:
            check_number("initial.time", self.time)
        if self.correlation_length is not None:
            check_number("initial.correlation_length", self.correlation_length, positive=True)
