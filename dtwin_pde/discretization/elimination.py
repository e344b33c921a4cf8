"""From a small system with algebraic unknowns or moving boundaries to an ordinary ODE.

The algebraic unknowns are solved for, particle by particle. What is left is
M x' = A x + G w + G_rate w' for the forcing w = (u, 1, d). The ODE's state is x - M⁻¹ G_rate w,
which does not jump when w does; the jump becomes feedthrough.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.nonlinearity import Nonlinearity, Ports
from dtwin_pde.systems.parametric import ComputedTerm, ParametricMatrix
from dtwin_pde.systems.system import System, where_possible

_SYMMETRIC = 1e-9


@dataclass(frozen=True)
class Solved:
    """M s' = A s + G w, z = C s + H w and s(0) = mean, with a first axis for particles.

    `from_state` and `from_forcing` give all unknowns as  from_state · s + from_forcing · w.
    """

    M: Array
    A: Array
    G: Array
    C: Array
    H: Array
    mean: Array
    from_state: Callable[[], Array]
    from_forcing: Callable[[], Array]


def solved(system: System, parameters: Array, *, unit_loads: bool = False) -> Solved:
    """For a system whose `structure` picks unknowns, as that of a projection does.

    With `unit_loads`, the forcing is a load on each equation, such as nonlinear terms give.
    """
    blocks, states = system.blocks, system.states
    x, a, p = map(_indices, (blocks.differential, blocks.algebraic, blocks.multipliers))
    M = system.M.batch(parameters) if system.M else np.eye(states)[None]
    A, G, C = (matrix.batch(parameters) for matrix in (system.A, system.G, system.C))
    rate = system.G_rate.batch(parameters) if system.G_rate else np.zeros((1, *G.shape[1:]))
    momentum = M[:, x] @ system.initial_mean.batch(parameters)
    if system.initial_forcing:
        momentum = momentum - rate[:, x] @ system.initial_forcing.batch(parameters)
    if unit_loads:
        G, rate = np.eye(states)[None], np.zeros((1, states, states))

    inverse = -_inverse(A[:, a][:, :, a])
    follow, direct = inverse @ A[:, a][:, :, x], inverse @ G[:, a]
    mass, operator, sensors = (each[:, :, x] + each[:, :, a] @ follow for each in (M, A, C))
    compliance = _inverse(mass[:, x])
    jump = compliance @ (rate[:, x] - M[:, x][:, :, a] @ direct)
    loads = G + A[:, :, a] @ direct + operator @ jump

    inverse, inertia = _inverse(A[:, p][:, :, p]), mass[:, p] @ compliance
    reaction, push = (inverse @ (inertia @ each[:, x] - each[:, p]) for each in (operator, loads))

    def whole(*parts: Array) -> Array:
        filled = np.zeros((max(map(len, parts)), states, parts[0].shape[2]))
        filled[:, x], filled[:, a], filled[:, p] = parts
        return filled

    return Solved(
        mass[:, x],
        operator[:, x],
        loads[:, x],
        sensors + C[:, :, p] @ reaction,
        sensors @ jump + C[:, :, a] @ direct + C[:, :, p] @ push,
        compliance @ momentum,
        lambda: whole(np.eye(len(x))[None], follow, reaction),
        lambda: whole(jump, direct + follow @ jump, push),
    )


def eliminated(system: System) -> System:
    """Return the ODE of such a system. Matrices that the solving leaves alone stay plain sums."""
    if system.is_ode:
        return system
    blocks, inputs, latest = system.blocks, len(system.inputs), _Latest(system)
    kept, (outputs, _), width = blocks.differential, system.C.shape, system.G.shape[1]
    size, followers = kept.shape[1], blocks.algebraic.shape[1] > 0

    def computed(shape: tuple[int, int], part: Callable[[Solved], Array]) -> ParametricMatrix:
        if latest.constant:
            return ParametricMatrix.fixed(part(latest(system.parameters.median()[None]))[0])
        return ParametricMatrix(shape, (ComputedTerm(shape, lambda values: part(latest(values))),))

    def square(own: ParametricMatrix, part: Callable[[Solved], Array]) -> ParametricMatrix:
        if not followers:
            return own.transformed(kept, kept)
        samples = part(latest(system.parameters.probes(2)[-2:]))
        if not abs(samples - samples.mT).max() <= _SYMMETRIC * abs(samples).max():
            return computed((size, size), part)
        matrix = computed((size, size), lambda found: (part(found) + part(found).mT) / 2)
        terms = [
            replace(t, symmetric=True) if isinstance(t, ComputedTerm) else t for t in matrix.terms
        ]
        return replace(matrix, terms=tuple(terms))

    columns = sparse.eye_array(width, format="csr")
    loaded = system.F.terms or (
        system.G_rate and (system.G_rate @ ParametricMatrix.fixed(columns[:, inputs:])).terms
    )
    F, D, E = ParametricMatrix((size, width - inputs)), system.D, system.E_boundary
    if loaded:
        F = computed(F.shape, lambda found: found.G[:, :, inputs:])
        D += computed(D.shape, lambda found: found.H[:, :, inputs:])
    if E:
        E += computed(E.shape, lambda found: found.H[:, :, :inputs])
    C = system.C.transformed(sparse.eye_array(outputs, format="csr"), kept)
    started = system.initial_mean.terms or (system.initial_forcing and system.initial_forcing.terms)
    return replace(
        system,
        M=system.M and square(system.M, lambda found: found.M),
        A=square(system.A, lambda found: found.A),
        B=computed((size, inputs), lambda found: found.G[:, :, :inputs]),
        F=F,
        C=C if size == system.states else computed(C.shape, lambda found: found.C),
        D=D,
        E_boundary=E,
        process_covariance=system.process_covariance.projected(kept),
        initial_mean=computed((size, 1), lambda found: found.mean)
        if started
        else ParametricMatrix((size, 1)),
        initial_covariance=system.initial_covariance.projected(kept),
        G_rate=None,
        initial_forcing=None,
        structure=None,
        nonlinear=system.nonlinear and _through_ports(system, system.nonlinear, latest),
    )


def _through_ports(
    system: System, nonlinear: Nonlinearity, latest: Callable[[Array], Solved]
) -> Nonlinearity:
    """The terms stay as they are. What they read and how they act now depends on the particle."""
    loads, width = nonlinear.loads, system.G.shape[1]
    assert loads is not None
    assert nonlinear.readings is None

    def ports(parameters: Array, *, sensed: bool) -> Ports:
        found, lift = latest(parameters), loads.lifted(parameters, width)
        with np.errstate(all="ignore"):
            from_state, from_forcing = found.from_state(), found.from_forcing()
            answer = solved(system, parameters, unit_loads=True)
        unknowns, size = from_state.shape[1:]
        count = max(map(len, (from_state, from_forcing, lift)))
        reads = np.zeros((count, unknowns + lift.shape[1], size + width))
        reads[:, :unknowns, :size], reads[:, :unknowns, size:] = from_state, from_forcing
        reads[:, unknowns:, size:] = lift
        return Ports(reads, answer.H if sensed else answer.G)

    probe = system.parameters.probes(1)[-1:]
    felt = abs(solved(system, probe, unit_loads=True).H).max() > 0
    return replace(
        nonlinear,
        loads=replace(loads, ports=partial(ports, sensed=False)),
        readings=replace(loads, ports=partial(ports, sensed=True)) if felt else None,
    )


class _Latest:
    """Each matrix of the ODE asks in turn, for the same particles."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._last: tuple[Array, Solved] | None = None
        sources = system.M, system.A, system.G, system.C, system.G_rate, system.initial_mean
        self.constant = all(
            each is None or each.constant for each in (*sources, system.initial_forcing)
        )

    def __call__(self, parameters: Array) -> Solved:
        last = self._last  # another thread may replace it
        if last is None or not np.array_equal(last[0], parameters):
            with np.errstate(all="ignore"):
                last = self._last = parameters.copy(), solved(self._system, parameters)
        return last[1]


def _indices(columns: Matrix) -> Array:
    return sparse.csc_array(columns).indices


def _inverse(stack: Array) -> Array:
    return where_possible(np.linalg.inv, stack)
