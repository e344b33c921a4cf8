"""How far a plant may stray from a plan, if it is nonlinear or its matrices follow signals.

An observer on the tangents at σ̂ estimates the deviation, and the input answers that. Each draw
moves by its own equations under the plan's inputs, and by its own tangent under the answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.control.closed_loop import Sampled
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.planning.ensemble import Draws
from dtwin_pde.core.planning.flow import Flow, Layout, Tangents
from dtwin_pde.core.planning.gauges import Watch
from dtwin_pde.core.planning.goal import Rest
from dtwin_pde.core.planning.reaction import accumulated, reaction
from dtwin_pde.core.planning.readout import Readout
from dtwin_pde.core.planning.stages import Stages
from dtwin_pde.core.planning.sweeps import matvec
from dtwin_pde.core.planning.track import Track
from dtwin_pde.systems.covariance import square_root

_LEASH = 10.0  # median deviations; a plant that strays further would have given itself away
_NOTICEABLE = 1.5  # of a factor on the input weight


@dataclass(frozen=True)
class AlongSpread:
    """`table` gives the deviations of the draws as a function of (1, ξ), shape (T, M, Q, 1 + V)."""

    onto_checks: Array
    roots: Array
    table: Array | None

    def deviations(self, variables: Array) -> Array | None:
        if (table := self.table) is None:
            return None
        flat = table.reshape(-1, table.shape[3]) @ np.append(1.0, variables)
        return flat.reshape(table.shape[:3])

    def slopes(self, columns: slice, rows: Array, weights: Array) -> Array:
        assert self.table is not None
        table = self.table[:, :, columns, 1:]
        both = weights.mT[:, :, :, None] * rows[:, None]
        return both.reshape(*both.shape[:2], -1) @ table.reshape(len(table), -1, table.shape[3])


class _Loop(NamedTuple):
    """At σ̂, for each stage: the tangent, the feedback, and the sensors at its end."""

    A: Array
    B: Array
    Q: Array
    K: Array
    C: Array
    R: Array

    def filtered(self, k: int, P: Array, mismatch: Array | float) -> tuple[Array, Array]:
        """Return the observer's gain at the end of a stage, and its covariance after that."""
        P = self.A[k] @ P @ self.A[k].T + self.Q[k] + mismatch
        seen = self.C[k] @ P
        N = np.linalg.solve(self.R[k] + seen @ self.C[k].T, seen).T
        P = P - N @ seen
        return N, (P + P.T) / 2


class Hedge:
    """What the spreads between two updates share.

    Attributes:
        noise_root: of the process, averaged over σ̂ and the draws.
    """

    def __init__(
        self, designer: Designer, watch: Watch, layout: Layout, estimate: Array, draws: Draws | None
    ) -> None:
        self._designer, self._layout, self._draws = designer, layout, draws
        small, parameters = designer.model.small, draws.parameters if draws else estimate[None]
        blank = np.zeros((1, layout.states, 1))
        matrices = small.evaluate(parameters, initial=(blank, blank))
        self._R, self.noise_root = np.nanmean(matrices.R, axis=0), None
        if (root := matrices.noise_root) is not None:
            self.noise_root = square_root(np.nanmean(root @ root.mT, axis=0, keepdims=True))
        self._flow = Flow(designer, layout, parameters[1:] if draws else parameters)
        self._centre = Flow(designer, layout, estimate[None], self.noise_root)
        own = designer.model, watch, layout
        self._readout = Readout(*own, self._flow.matrices, parameters[1:] if draws else parameters)
        self._sensors = Readout(*own, self._centre.matrices, estimate[None])

    def caution(self, rest: Rest, sample: Stages) -> float:
        """Return the factor on the input weight, for the feedback that margins may count on."""
        size, R, at = self._layout.sampled, self._designer.input_weight, rest.state[None]
        flows = [self._centre, self._flow] if self._draws else [self._centre]
        parts = zip(*(flow.tangents(sample, at, at) for flow in flows), strict=True)
        A, B, offsets, noise = (np.concatenate(each, axis=1)[0, :, :size] for each in parts)
        F = offsets[:, :, None] * np.eye(sample.known.shape[1])[0]
        C = self._sensors.output_slopes(at, sample.known[0]) + self._sensors.noise
        stack = Sampled(A[..., :size], B, C[..., :size], noise[:1, :, :size], self._R[None], F)
        K = reaction(self._designer, stack, rest.K[:, :size], self._draws).K
        # The gain is the best for the factor at which the two parts of its cost pull equally.
        closed = stack.A[0] + B[0] @ K
        of_states, of_inputs = (
            B[0].T @ accumulated(closed.T, weight) @ closed
            for weight in (rest.W[:size, :size], K.T @ R @ K)
        )
        factor = np.linalg.norm(of_states) / np.linalg.norm(of_inputs + R @ K)
        return float(factor) if _NOTICEABLE < factor < np.inf else 1.0

    def spread(
        self,
        stages: Stages,
        track: Track,
        steps: Tangents,
        gains: Array,
        moves: Array,
        start: tuple[Array, Array | None],
    ) -> AlongSpread:
        """`moves` give the plan's change of x. `start` is the observer's root, and the offsets."""
        (root, offsets), size, table = start, self._layout.size, None
        C = track.readouts[1:, : len(self._R)] + self._sensors.noise
        R = self._R / stages.lengths[:, None, None]
        loop = _Loop(steps.A[:, 0], steps.B[:, 0], steps.noise[:, 0], gains, C, R)
        P = np.pad(root @ root.T, (0, size - len(root)))
        if offsets is None:
            corrections, later = [], P
            for k in range(len(stages)):
                N, later = loop.filtered(k, later, 0.0)
                corrections.append(N)
            N = np.array(corrections)
        else:
            own = self._flow.tangents(stages, track.states, track.ends)
            deviations, N, lasting = self._strayed(stages, track, loop, own, P, offsets)
            watched, readouts = self._readout.along(stages, track.states[:, None] + deviations)
            table = self._responses(loop, own, N, readouts, track.readouts, moves)
            table[..., 0] += watched - track.watched[:, None]
            table = _held(table, lasting)
        covariances = track.readouts @ _covariances(loop, N, P) @ track.readouts.mT
        return AlongSpread(np.eye(len(covariances)), _roots(covariances), table)

    def _strayed(
        self, stages: Stages, track: Track, loop: _Loop, own: Tangents, P: Array, offsets: Array
    ) -> tuple[Array, Array, Array]:
        """Return the draws' deviations, the observer's gains, and the checks that each lasts."""
        layout, flow, readout = self._layout, self._flow, self._readout
        states, count = layout.states, len(offsets)
        deviations, estimates = (
            np.zeros((len(stages) + 1, count, layout.size)),
            np.zeros((count, layout.size)),
        )
        deviations[0, :, :states], corrections = offsets, []
        alive, lasting = np.ones(count, dtype=bool), np.ones(count, dtype=int)
        for k, before in enumerate(deviations[:-1]):
            inputs, answers = track.states[k + 1, layout.last], estimates @ loop.K[k].T
            if flow.linear:
                ends = (
                    matvec(own.A[k], track.states[k] + before) + own.B[k] @ inputs + own.offset[k]
                )
            else:
                starts = np.tile(track.states[k], (count, 1))
                starts[:, :states] += before[:, :states]
                ends = flow.after(stages, k, starts, inputs)
                ends += matvec(own.A[k, :, :, states:], before[:, states:])
            after = ends - track.ends[k] + matvec(own.B[k], answers)
            alive &= np.isfinite(after).all(axis=1)
            after[~alive] = 0.0
            sizes = np.abs(after[alive] if alive.any() else after)
            leash = _LEASH * (
                np.partition(sizes, len(sizes) // 2, axis=0)[len(sizes) // 2]
                + np.sqrt(np.abs(P.diagonal()))
            )
            after = after.clip(-leash, leash)
            driven = answers @ loop.B[k].T
            errors = (after - before @ loop.A[k].T - driven) * alive[:, None]
            N, P = loop.filtered(k, P, errors.T @ errors / count)
            readings = readout.outputs(track.states[k + 1] + after, stages.known[k + 1])
            readings += after @ self._sensors.noise.T - track.watched[k + 1, : len(self._R)]
            alive &= np.isfinite(readings).all(axis=1)
            estimates = estimates @ loop.A[k].T + driven
            estimates += (readings - estimates @ loop.C[k].T) @ N.T
            estimates[~alive] = after[~alive] = 0.0
            deviations[k + 1] = after
            lasting += alive
            corrections.append(N)
        return deviations, np.array(corrections), lasting

    def _responses(
        self, loop: _Loop, own: Tangents, N: Array, readouts: Array, central: Array, moves: Array
    ) -> Array:
        """Return what the plan's `moves` add to the watched deviations, by the tangents."""
        count, (checks, size, width), outputs = own.A.shape[1], moves.shape, len(self._R)
        table = np.zeros((checks, count, readouts.shape[2], width))
        states, estimates = np.zeros((2, count, size, width))
        last, noise = self._layout.last, self._sensors.noise
        for k in range(checks - 1):
            used = slice(1 + (k + 1) * self._layout.inputs)  # later variables have had no effect
            plan, planned = moves[k, :, used], moves[k + 1, last, used]
            answers = loop.K[k] @ estimates[..., used]
            moved = own.A[k] @ (states[..., used] + plan) + own.B[k] @ (answers + planned)
            moved -= loop.A[k] @ plan + loop.B[k] @ planned
            guessed = loop.A[k] @ estimates[..., used] + loop.B[k] @ answers
            sizes = np.nan_to_num(np.sqrt(np.einsum("mij,mij->m", moved, moved)))
            leash = _LEASH * np.sort(sizes)[count // 2]
            if leash and sizes.max() > leash:
                shrunk = (leash / np.maximum(sizes, leash))[:, None, None]
                moved, guessed = shrunk * moved, shrunk * guessed
            later = moves[k + 1, :, used]
            seen = readouts[k + 1] @ (moved + later) - central[k + 1] @ later
            guessed += N[k] @ (seen[:, :outputs] + noise @ moved - loop.C[k] @ guessed)
            states[..., used], estimates[..., used], table[k + 1, ..., used] = moved, guessed, seen
        return table


def _held(table: Array, lasting: Array) -> Array:
    """A draw that blows up stays as far from the plan as it was last seen."""
    for draw in np.flatnonzero(lasting < len(table)):
        table[lasting[draw] :, draw] = table[lasting[draw] - 1, draw]
    return table if np.isfinite(table.sum()) else np.where(np.isfinite(table), table, 0.0)


def _covariances(loop: _Loop, N: Array, start: Array) -> Array:
    """Return that of the deviation at each check, from the state's error and the noise to come."""
    size, fed_back, seen = len(start), loop.B @ loop.K, N @ loop.C
    F = np.block([[loop.A, fed_back], [seen @ loop.A, loop.A + fed_back - seen @ loop.A]])
    process = np.concatenate([np.broadcast_to(np.eye(size), seen.shape), seen], axis=1)
    added = process @ loop.Q @ process.mT
    added[:, size:, size:] += N @ loop.R @ N.mT
    joint, covariances = np.pad(start, (0, size)), [start]
    for transition, noise in zip(F, added, strict=True):
        joint = transition @ joint @ transition.T + noise
        covariances.append(joint[:size, :size])
    return np.array(covariances)


def _roots(covariances: Array) -> Array:
    """Round-off may leave a variance that should be 0 just below that."""
    scales = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh((covariances / scales / scales.mT).clip(-1.0, 1.0))
    return scales * vectors * np.sqrt(values.clip(0.0))[:, None]
