"""The table [time] of a case file."""

from dataclasses import dataclass

from dtwin_pde import limits
from dtwin_pde.discretization.stepping import SCHEMES
from dtwin_pde.errors import InputError, check_choice, check_count, check_number

_MOST_SUBSTEPS = 1000
_TOLERANCES = (1e-12, 1e-2)


@dataclass(frozen=True)
class Time:
    """When samples come, and how the model steps between them.

    Attributes:
        step: the time between samples. `fit` can take it from the log.
        end: the length of a simulated run.
        update_every: samples between parameter updates, or "auto" to update when the data
            have moved the posterior.
        scheme: "exact", "crank-nicolson" or "euler", for the particles.
        inputs: how the inputs of a log behave between its rows: "held", "linear", or "commanded",
            which is held from just after the row's measurement, as a twin's own are.
        substeps: for coefficients that change during a step, the parts into which it is cut. They
            take their value at the middle of each.
        tolerance: for a nonlinear model, the relative error that a step in time may make.
        filter: for a nonlinear model, "extended", "sigma-points", or "auto" to take the second
            where the model jumps, or bends much within the initial belief.
    """

    step: float | None = None
    end: float | None = None
    update_every: int | str = "auto"
    scheme: str = "exact"
    inputs: str = "held"
    substeps: int = 1
    tolerance: float = 1e-6
    filter: str = "auto"

    def __post_init__(self) -> None:
        for key in ("step", "end"):
            if getattr(self, key) is not None:
                check_number(f"time.{key}", getattr(self, key), positive=True)
        if self.update_every != "auto":
            check_count('time.update_every, if it is not "auto",', self.update_every)
        check_choice("time.scheme", self.scheme, SCHEMES)
        check_choice("time.inputs", self.inputs, ("held", "linear", "commanded"))
        check_count("time.substeps", self.substeps, most=_MOST_SUBSTEPS)
        check_choice("time.filter", self.filter, ("auto", "extended", "sigma-points"))
        check_number("time.tolerance", self.tolerance)
        if not _TOLERANCES[0] <= self.tolerance <= _TOLERANCES[1]:
            raise InputError("time.tolerance must be between {:g} and {:g}".format(*_TOLERANCES))
        if self.step and self.end and not 1 - 1e-9 <= self.end / self.step <= limits.SAMPLES:
            raise InputError(f"time.end must be between 1 and {limits.SAMPLES:,} times time.step")

    @property
    def samples(self) -> int | None:
        """The number of samples from time 0 to `end`, both included."""
        return int(self.end / self.step * (1 + 1e-9)) + 1 if self.step and self.end else None
