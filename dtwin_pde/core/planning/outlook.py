"""What a plan is made from: the present, and the future as a function of the plan's variables.

A plan has V variables ξ, in units such that its cost is |ξ - preferred|². It is checked at the T
`checks` of its grid, on the Q quantities of a `Watch`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.regulator import Regulator
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.planning.grid import Grid


class Ahead(NamedTuple):
    """(1, d) and the set points, with a row for this sample and for each one to the horizon."""

    known: Array
    setpoints: Array


class Situation(NamedTuple):
    """The loop at one sample.

    Attributes:
        sample: the last, which the regulator has observed.
        known: (1, d).
        riccati: the input of the regulator's law.
        probe: what probing would add to it.
        previous: the input that has acted until now.
        elapsed: the time since the first sample.
        ahead: maps a horizon to what is planned or forecast, or to None if nothing will change.
    """

    regulator: Regulator
    sample: Sample
    known: Array
    setpoint: Array
    riccati: Array
    probe: Array
    previous: Array
    elapsed: float
    ahead: Callable[[int], Ahead | None]


@dataclass(frozen=True)
class Course:
    """The inputs of a plan, and the states at σ̂ that they go with, at some samples."""

    samples: Array
    inputs: Array
    states: Array


class Spread(Protocol):
    """How far the plant may be from the course at σ̂, under feedback, at U of the checks.

    Attributes:
        onto_checks: interpolates from those to all, shape (T, U).
        roots: of the covariance from the state's uncertainty and the noise to come, (U, Q, any).
    """

    onto_checks: Array
    roots: Array

    def deviations(self, variables: Array) -> Array | None:
        """Return those of M posterior draws, shape (U, M, Q), or None if σ is known."""

    def slopes(self, columns: slice, rows: Array, weights: Array) -> Array:
        """Return the gradients of weighted sums over draws of row · deviation, shape (U, J, V).

        `rows` has shape (J, columns), and `weights` (U, M, J).
        """


class Outlook(Protocol):
    """At σ̂, the watched quantities are free + slopes · ξ.

    Attributes:
        free, slopes: shapes (T, Q) and (T, Q, V).
        start: the variables that go on with the last plan.
        precarious: whether later inputs must leave room for feedback even while no bound presses.
        readout: the slopes of the first row of `free` in the observer's state.
    """

    grid: Grid
    free: Array
    slopes: Array
    preferred: Array
    start: Array
    spread: Spread | None
    readout: Array
    precarious: bool

    def course(self, variables: Array) -> Course: ...

    def pushed(self, load: Array) -> Array:
        """Return what this load on the state, at every step, would add to `free`."""

    def about(self, variables: Array) -> "Outlook | None":
        """Return the outlook along that plan, or None if this one holds there."""


class Trial:
    """A plan, its watched quantities at σ̂, and the deviations of the draws."""

    def __init__(self, outlook: Outlook, variables: Array) -> None:
        self.variables, self._spread = variables, outlook.spread
        self.watched = outlook.free + outlook.slopes @ variables

    @cached_property
    def deviations(self) -> Array | None:
        return self._spread.deviations(self.variables) if self._spread else None


class Predictor(Protocol):
    """Making one may be slow, and happens at each update; `outlook` runs at every sample."""

    def outlook(self, now: Situation, offsets: Array | None, last: Course | None) -> Outlook:
        """`offsets` are the states of the draws, less that at σ̂; `last` is a sample old."""
