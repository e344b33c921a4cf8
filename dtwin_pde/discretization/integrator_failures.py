"""A stretch of time to be integrated, and the diagnosis when that fails."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import NumericalError, first_few
from dtwin_pde.systems.equations import Equations
from dtwin_pde.systems.field import Field
from dtwin_pde.systems.nonlinear_terms import PointTerm

_LARGEST = 1e100
_RUNAWAY = 1e5  # times its own size: what a state would gain over the stretch at its last rate
_FURTHER = 0.1
_LISTED = 6
_AHEAD = (1e-12, 1e-9, 1e-6, 1e-4)  # of the stretch: where to look for an undefined rate

Failure = Literal["blow-up", "undefined", "stalled"]


class BlowUpError(NumericalError):
    """The solution cannot be continued beyond `time`, at which it has reached `state`."""

    def __init__(
        self, text: str, kind: Failure = "blow-up", time: float = np.nan, state: Array | None = None
    ) -> None:
        super().__init__(text)
        self.kind, self.time, self.state = kind, time, state


@dataclass(frozen=True)
class Motion:
    """The right-hand side from `time` to time + length. Methods take the time since its start."""

    equations: Equations
    field: Field | None
    forcing: Array
    length: float
    time: float
    load: Array | None
    slope: Array | None

    def forcing_at(self, elapsed: float) -> Array:
        return self.forcing if self.slope is None else self.forcing + elapsed * self.slope

    def rates(self, state: Array, elapsed: float) -> Array:
        rates = self.equations.rates(state, self.forcing_at(elapsed), self.time + elapsed)
        return rates if self.load is None else rates + self.load

    def jacobian(self, state: Array, elapsed: float) -> Matrix:
        return self.equations.rates.slopes(state, self.forcing_at(elapsed), self.time + elapsed)[0]


def check_bounded(motion: Motion, state: Array, elapsed: float) -> None:
    if not abs(state).max() < _LARGEST:
        raise _blow_up(motion, state, elapsed, int(np.argmax(abs(state))))


def failure(motion: Motion, state: Array, elapsed: float, speeds: Array) -> BlowUpError:
    """Say why no step leads on from a state, which was last seen to change at these `speeds`."""
    time, fastest = motion.time + elapsed, int(np.argmax(np.nan_to_num(abs(speeds))))
    gain = speeds[fastest] * motion.length
    runaway = abs(gain) > _RUNAWAY * abs(state[fastest])
    growing = runaway and gain * state[fastest] > 0
    system = motion.equations.system
    switches = system.nonlinear and system.nonlinear.jumps(system.states)
    if switches and growing:  # at a switch the state is near 0, but its rate is bounded
        further = motion.rates(state * (1 + _FURTHER), elapsed) - motion.rates(state, elapsed)
        growing = not abs(further[fastest]) < _FURTHER / 2 * abs(speeds[fastest])
    # A state that runs away would overflow a little further on, which also gives NaN.
    for ahead in (0.0, *(() if growing else motion.length * np.array(_AHEAD))):
        rates = motion.rates(state + ahead * np.nan_to_num(speeds), elapsed + ahead)
        if (np.isnan(rates) if growing else ~np.isfinite(rates)).any():
            return undefined(motion, state, elapsed, int(np.argmax(~np.isfinite(rates))))
    if growing:
        return _blow_up(motion, state, elapsed, fastest)
    if runaway and not switches:
        return undefined(motion, state, elapsed, fastest)
    remedy = "Lower time.step, or raise time.tolerance."
    if switches:
        remedy = "If a term switches back and forth there, smooth it: tanh(x / width) for sign(x)."
    text = (
        f"The solution cannot be followed beyond time {time:.6g}: the steps became too short, "
        f"where {_described(motion, state, fastest)}. {remedy}"
    )
    return BlowUpError(text, "stalled", time, state)


def undefined(motion: Motion, state: Array, elapsed: float, row: int) -> BlowUpError:
    time = motion.time + elapsed
    text = (
        f"A rate is undefined at time {time:.6g}, where {_described(motion, state, row)}. Look "
        "for a logarithm of a number that is not positive, or a division by zero; max(x, 1e-9) "
        "keeps an argument in range."
    )
    return BlowUpError(text, "undefined", time, state)


def _blow_up(motion: Motion, state: Array, elapsed: float, row: int) -> BlowUpError:
    time = motion.time + elapsed
    text = (
        f"The solution blows up at time {time:.6g}: it or its rate grows without bound where "
        f"{_described(motion, state, row)}."
    )
    return BlowUpError(text, "blow-up", time, state)


def _described(motion: Motion, state: Array, row: int) -> str:
    field, nonlinear = motion.field, motion.equations.system.nonlinear
    if field and row < len(field.free):
        place = ", ".join(f"{x:.4g}" for x in field.places[field.free[row], : field.dimension])
        part = max(field.parts, key=lambda part: abs(part.nodal[:, [field.free[row]]]).sum())
        whose = f"sub-space {part.name!r}" if len(field.parts) > 1 else "the field"
        return f"{whose} is {state[row]:.4g} near ({place})"
    term = nonlinear.loads.terms[0] if nonlinear and nonlinear.loads else None
    if not field and isinstance(term, PointTerm) and term.points == 1:
        others = [k for k in range(len(term.expressions)) if k != row]
        rows = [row, *others] if row < len(term.expressions) else others
        return first_few([f"{term.variables[k]} = {state[k]:.4g}" for k in rows], _LISTED)
    return f"state {row + 1} is {state[row]:.4g}"
