"""What a system adds to its linear parts, and the same for a batch of particles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.nonlinear_terms import NOW, NonlinearTerm, PointTerm, Symbols
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix

_PROBED_SIZES = (1e-3, 1.0, -1.0, 30.0, 1e3)
_PROBED_TIMES = (0.013, 0.71, 13.1, 370.3, 10007.7)


class Ports(NamedTuple):
    """The terms see q = reads · (y, w), and acts · loads is added. None stands for the identity."""

    reads: Array | None
    acts: Array | None


@dataclass(frozen=True, eq=False)
class NonlinearSum:
    """A sum of terms in q = (y, lift · w), for the forcing w = (u, 1, d).

    Attributes:
        lift: gives the inputs and disturbances that the terms use, and the weights of Dirichlet
            values. None stands for the identity.
        ports: maps parameters to another way in and out, once algebraic unknowns are solved for.
        fixed: parameters that replace any that are given.
    """

    terms: tuple[NonlinearTerm, ...]
    parameters: Parameters
    lift: ParametricMatrix | None = None
    ports: Callable[[Array], Ports] | None = None
    fixed: Array | None = None

    @cached_property
    def timed(self) -> bool:
        return any(NOW in term.tape.named for term in self.terms if isinstance(term, PointTerm))

    def transformed(self, left: Matrix, right: Matrix) -> NonlinearSum:
        """Return left' · self(right · y, w)."""
        assert self.ports is None
        first = self.terms[0]
        unknowns = (first.reads if isinstance(first, PointTerm) else first.tensor).shape[-1]
        lifted = np.eye(unknowns - right.shape[0])
        if sparse.issparse(right):
            wide = sparse.block_diag([right, sparse.csr_array(lifted)], format="csr")
        else:
            wide = linalg.block_diag(right, lifted)
        return replace(self, terms=tuple(term.transformed(left, wide) for term in self.terms))

    def symbols(self, parameters: Array) -> Symbols:
        return self.parameters.by_symbol(self._own(parameters))

    def lifted(self, parameters: Array, width: int) -> Array:
        """Return `lift` for a forcing of this width, with a first axis for particles."""
        return self.lift.batch(self._own(parameters)) if self.lift else np.eye(width)[None]

    def bound(self, parameters: Array, states: int, width: int) -> BoundSum:
        """Return it for parameters of shape (N, p), in a small system."""
        parameters, ports = self._own(parameters), Ports(None, None)
        if self.ports:
            ports = self.ports(parameters)
        elif self.lift:
            lift = self.lift.batch(parameters)
            reads = np.zeros((len(lift), states + lift.shape[1], states + width))
            reads[:, :states, :states], reads[:, states:, states:] = np.eye(states), lift
            ports = Ports(reads, None)
        return BoundSum(self, parameters, *ports)

    def _own(self, parameters: Array) -> Array:
        return parameters if self.fixed is None else self.fixed[None]


@dataclass(frozen=True)
class BoundSum:
    """Its methods take rows (y, w), one for each particle or any number for a single one."""

    source: NonlinearSum
    parameters: Array
    reads: Array | None
    acts: Array | None

    def values(self, points: Array, time: float) -> Array:
        q, symbols = self._arguments(points, time)
        total = np.sum([term.loads(q, symbols) for term in self.source.terms], axis=0)
        return total if self.acts is None else (self.acts @ total[:, :, None])[:, :, 0]

    def slopes(self, points: Array, time: float) -> Array:
        q, symbols = self._arguments(points, time)
        total = np.sum([term.slopes(q, symbols) for term in self.source.terms], axis=0)
        total = total if self.reads is None else total @ self.reads
        return total if self.acts is None else self.acts @ total

    def pick(self, index: int) -> BoundSum:
        def one(stack: Array) -> Array:
            return stack[index : index + 1] if len(stack) > 1 else stack

        reads, acts = (None if each is None else one(each) for each in (self.reads, self.acts))
        return BoundSum(self.source, one(self.parameters), reads, acts)

    def _arguments(self, points: Array, time: float) -> tuple[Array, Symbols]:
        q = points if self.reads is None else (self.reads @ points[:, :, None])[:, :, 0]
        return q, {**self.source.symbols(self.parameters), NOW: np.float64(time)}


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """`loads` is added to the equations, and `readings` to the outputs.

    Attributes:
        alike: whether all states have one unit, as those of a field have.
        tolerance: the relative error that a step in time may make.
        sigma_points: whether a filter should sample the model, and not linearise it.
        starts_steady: whether the initial mean is only a guess for the steady state to start from.
    """

    loads: NonlinearSum | None
    readings: NonlinearSum | None = None
    alike: bool = False
    tolerance: float = 1e-6
    sigma_points: bool = False
    starts_steady: bool = False

    def transformed(self, left: Matrix, right: Matrix, outputs: int) -> Nonlinearity:
        """Return it for the equations left' · (...) and the state y = right · a."""
        same = sparse.eye_array(outputs, format="csr")
        return replace(
            self,
            loads=self.loads and self.loads.transformed(left, right),
            readings=self.readings and self.readings.transformed(same, right),
        )

    def at(self, parameters: Array) -> Nonlinearity:
        return replace(
            self,
            loads=self.loads and replace(self.loads, fixed=parameters),
            readings=self.readings and replace(self.readings, fixed=parameters),
        )

    def bound(self, parameters: Array, states: int, width: int, inputs: int) -> BoundNonlinearity:
        loads, readings = (
            each.bound(parameters, states, width) if each else None
            for each in (self.loads, self.readings)
        )
        return BoundNonlinearity(self, inputs, loads, readings)

    def fingerprint(self, probes: Array, states: int, width: int) -> Array:
        """Return numbers that change with any term: its values at states of several sizes."""
        random, numbers = np.random.default_rng(0), []
        for part in filter(None, (self.loads, self.readings)):
            lift = part.lifted(probes, width) @ random.uniform(0.5, 1, width)
            lift = np.broadcast_to(lift, (len(probes), lift.shape[1]))
            for size, time in zip(_PROBED_SIZES, _PROBED_TIMES, strict=True):
                q = np.hstack([size * random.uniform(0.5, 1, (len(probes), states)), lift])
                symbols = {**part.symbols(probes), NOW: np.float64(time)}
                with np.errstate(all="ignore"):
                    numbers += [np.arcsinh(t.loads(q, symbols)).sum(axis=1) for t in part.terms]
        return np.nan_to_num(np.concatenate(numbers))

    def jumps(self, states: int) -> bool:
        """Whether it may jump as the state changes, at a comparison or a sign."""
        for part in filter(None, (self.loads, self.readings)):
            for term in (term for term in part.terms if isinstance(term, PointTerm)):
                if not term.tape.steps:
                    continue
                reads = abs(term.reads[:, :states]).sum(axis=1).reshape(len(term.variables), -1)
                if reads[sorted(term.tape.steps)].any():
                    return True
        return False


@dataclass(frozen=True)
class BoundNonlinearity:
    source: Nonlinearity
    inputs: int
    loads: BoundSum | None
    readings: BoundSum | None

    def pick(self, index: int) -> BoundNonlinearity:
        return replace(
            self,
            loads=self.loads and self.loads.pick(index),
            readings=self.readings and self.readings.pick(index),
        )
