"""The table [reduction] of a case file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dtwin_pde import limits
from dtwin_pde.errors import InputError, check_count, check_number
from dtwin_pde.systems.system import System

# The states from which to reduce. A mesh's fine modes hardly ever matter; a matrix's may all.
_PDE_FROM, _MATRICES_FROM = 40, 128


@dataclass(frozen=True)
class Reduction:
    """How closely the twin's model follows a large system.

    Attributes:
        tolerance: the largest error of an output, in standard deviations of its noise.
            With 0 the system is not reduced.
        max_states: the most states to use, even if the tolerance is then missed.
        ranges: [low, high] of `t` and of disturbances that coefficients depend on, by name. The
            values of a simulated plant or of a log are covered in any case.
        balanced: whether to keep only what links the loads to the sensors, if that meets the
            tolerance. By default, only where a system that is not symmetric misses it otherwise.
        linearize: whether the twin of a nonlinear system uses its tangent at each particle's own
            steady state, and so the routes of a linear one.
    """

    tolerance: float = 0.05
    max_states: int = 200
    # A basis is found by the repr of its settings, and the ranges reach it with the system.
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict, repr=False, hash=False)
    balanced: bool | None = None
    linearize: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        check_number("reduction.tolerance", self.tolerance)
        check_count("reduction.max_states", self.max_states, most=limits.DENSE_STATES)
        if self.tolerance < 0:
            raise InputError("reduction.tolerance cannot be negative; 0 turns reduction off")
        if not isinstance(self.balanced, bool | None):
            raise InputError(f"reduction.balanced must be true or false, not {self.balanced!r}")
        if not isinstance(self.linearize, bool):
            raise InputError(f"reduction.linearize must be true or false, not {self.linearize!r}")
        if not isinstance(self.ranges, Mapping):
            raise InputError("reduction.ranges must be a table, such as { fan = [0, 2] }")
        for name, ends in self.ranges.items():
            if not isinstance(ends, list | tuple) or len(ends) != 2:
                raise InputError(f"reduction.ranges.{name} must be [low, high]")
            for end in ends:
                check_number(f"each end of reduction.ranges.{name}", end)
            if ends[0] > ends[1]:
                raise InputError(f"reduction.ranges.{name} must be [low, high], in that order")

    def applies_to(self, system: System) -> bool:
        if system.nonlinear and (system.field is None or self.tolerance == 0):
            if system.states > limits.NONLINEAR_STATES:
                raise InputError(
                    f"reduction.tolerance: 0 keeps all {system.states:,} states, and the limit for "
                    f"a nonlinear model is {limits.NONLINEAR_STATES}; set it above 0"
                )
            return False
        if system.period:
            if system.states > limits.DENSE_STATES:
                raise InputError(
                    f"a discrete-time model is not reduced, so its limit is "
                    f"{limits.DENSE_STATES:,} states, not {system.states:,}"
                )
            return False
        if self.tolerance == 0 and system.states > limits.DENSE_STATES:
            raise InputError(
                f"reduction.tolerance: 0 keeps all {system.states:,} states, and the limit "
                f"without reduction is {limits.DENSE_STATES:,}; set it above 0"
            )
        return self.tolerance > 0 and system.states > (
            _PDE_FROM if system.field else _MATRICES_FROM
        )
