"""How far a plant may stray from a plan, if it is nonlinear or its matrices follow signals.

An observer on the tangents at σ̂ estimates the deviation, and the input answers that. Each draw
moves by its own equations under the plan's inputs, and by its own tangent under the answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.flow import Tangents
from dtwin_pde.core.planning.sweeps import matvec
from dtwin_pde.core.planning.task import Task
from dtwin_pde.core.planning.track import Track

_LEASH = 10.0  # median deviations; a plant that strays further would have given itself away


@dataclass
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


class Strays:
    """The deviations from one track, under the `loop` (A, B, K) of each stage.

    `steps` are the halfway tangents at σ̂.
    """

    def __init__(
        self, task: Task, track: Track, steps: Tangents, loop: tuple[Array, Array, Array]
    ) -> None:
        models, stages, offsets = task.models, task.stages, task.offsets
        root = task.now.regulator.watcher.root
        # Beyond those stages the deviations have settled, so they take the mean of the later half.
        count = stages.followed(*loop[1:])
        self._onto_checks = np.eye(len(stages) + 1, count + 1)
        self._onto_checks[count + 1 :, count // 2 + 1 :] = 1 / (count - count // 2)
        stages, track = stages.first(count), track.first(count)
        self._models, self._stages, self._track = models, stages, track
        self._A, self._B, self._K, self._Q = (a[:count] for a in (*loop, steps.noise[:, 0]))
        self._C = track.readouts[1:, : len(models.R)] + models.readout.noise
        self._R = models.R / stages.lengths[:, None, None]
        self._N = np.empty_like(self._C.mT)
        self._P = start = np.pad(root @ root.T, (0, models.layout.size - len(root)))
        self._deviations: Array | None = None
        if models.drawn and offsets is not None:
            self._own = own = models.drawn[0].tangents(stages, track.states, track.ends)
            own.A[:] += self._A[:, None] - steps.A[:count]  # what halfway tangents miss, as at σ̂
            own.B[:] += self._B[:, None] - steps.B[:count]
            self._deviations, self._lasting = self._simulated(offsets)
        else:
            for k in range(len(stages)):
                self._filter(k, 0.0)
        self._covariances = self._from_noise(start)

    @property
    def answers(self) -> Array:
        """The root mean square of what the feedback adds to each stage's inputs."""
        last = self._models.layout.last
        squares = np.abs(np.diagonal(self._covariances, axis1=1, axis2=2)[1:, last])
        if self._deviations is not None:
            squares = squares + (self._deviations[1:, :, last] ** 2).mean(axis=1)
        return self._onto_checks[1:, 1:] @ np.sqrt(squares)

    def spread(self, moves: Array) -> AlongSpread:
        """`moves` give the plan's change of x, as a function of (1, ξ)."""
        track, table = self._track, None
        if self._models.drawn and self._deviations is not None:
            states = track.states[:, None] + self._deviations
            watched, readouts = self._models.drawn[1].along(self._stages, states)
            table = self._responses(readouts, moves[: len(states)])
            table[..., 0] += watched - track.watched[:, None]
            table = _held(table, self._lasting)
        roots = _roots(track.readouts @ self._covariances @ track.readouts.mT)
        return AlongSpread(self._onto_checks, roots, table)

    def _filter(self, k: int, mismatch: Array | float) -> None:
        """Find the observer's gain at the end of a stage. The twin will learn, so it does react."""
        P = self._A[k] @ self._P @ self._A[k].T + self._Q[k] + mismatch
        seen = self._C[k] @ P
        self._N[k] = np.linalg.solve(self._R[k] + seen @ self._C[k].T, seen).T
        P -= self._N[k] @ seen
        self._P = (P + P.T) / 2

    def _simulated(self, offsets: Array) -> tuple[Array, Array]:
        """Return the draws' deviations at the checks, and for how many of those each lasts."""
        models, track, count = self._models, self._track, len(offsets)
        assert models.drawn is not None
        deviations = np.zeros((len(track.states), count, models.layout.size))
        deviations[0, :, : models.layout.states], estimates = offsets, np.zeros_like(deviations[0])
        alive, lasting = np.ones(count, dtype=bool), np.ones(count, dtype=int)
        for k, (before, after) in enumerate(pairwise(deviations)):
            answers = estimates @ self._K[k].T
            after[:] = self._unanswered(k, before) + matvec(self._own.B[k], answers)
            alive &= np.isfinite(after).all(axis=1)
            after[~alive] = 0.0
            # The lost ones count as the furthest.
            usual = np.sort(np.abs(after), axis=0)[min(count // 2 + (~alive).sum(), count - 1)]
            leash = _LEASH * (usual + np.sqrt(np.abs(self._P.diagonal())))
            after[:] = np.minimum(np.maximum(after, -leash), leash)
            driven = answers @ self._B[k].T
            errors = (after - before @ self._A[k].T - driven)[alive]
            self._filter(k, errors.T @ errors / count)
            seen = models.drawn[1].outputs(track.states[k + 1] + after, self._stages.known[k + 1])
            seen += after @ models.readout.noise.T - track.watched[k + 1, : len(models.R)]
            alive &= np.isfinite(seen).all(axis=1)
            estimates = estimates @ self._A[k].T + driven
            estimates += (seen - estimates @ self._C[k].T) @ self._N[k].T
            estimates[~alive] = after[~alive] = 0.0
            lasting += alive
        return deviations, lasting

    def _unanswered(self, k: int, before: Array) -> Array:
        """Return the deviations after a stage, under the track's own input."""
        assert self._models.drawn is not None
        flow, own, track, layout = (
            self._models.drawn[0],
            self._own,
            self._track,
            self._models.layout,
        )
        inputs, starts = track.states[k + 1, layout.last], track.states[k] + before
        if flow.linear:
            return matvec(own.A[k], starts) + own.B[k] @ inputs + own.offset[k] - track.ends[k]
        past = slice(layout.states, None)
        starts[:, past] = track.states[k, past]
        ends = flow.after(self._stages, k, starts, inputs)
        return ends + matvec(own.A[k, :, :, past], before[:, past]) - track.ends[k]

    def _responses(self, readouts: Array, moves: Array) -> Array:
        """Return what the `moves` add to the watched deviations, by the tangents."""
        models, own, (checks, size, width) = self._models, self._own, moves.shape
        count, outputs = own.A.shape[1], len(models.R)
        table = np.zeros((checks, count, readouts.shape[2], width))
        states, estimates = np.zeros((2, count, size, width))
        for k, (A, B) in enumerate(zip(self._A, self._B, strict=True)):
            used = slice(1 + (k + 1) * B.shape[1])  # later variables have had no effect yet
            plan, later = moves[k, :, used], moves[k + 1, :, used]
            planned, answers = later[models.layout.last], self._K[k] @ estimates[..., used]
            moved = own.A[k] @ (states[..., used] + plan) + own.B[k] @ (answers + planned)
            moved -= A @ plan + B @ planned
            guessed = A @ estimates[..., used] + B @ answers
            sizes = np.sqrt(np.einsum("mij,mij->m", moved, moved))
            leash = _LEASH * np.sort(sizes)[count // 2]
            if leash and (sizes > leash).any():
                shrunk = (leash / np.maximum(sizes, leash))[:, None, None]
                moved, guessed = shrunk * moved, shrunk * guessed
            seen = readouts[k + 1] @ (moved + later) - self._track.readouts[k + 1] @ later
            news = seen[:, :outputs] + models.readout.noise @ moved - self._C[k] @ guessed
            states[..., used], estimates[..., used] = moved, guessed + self._N[k] @ news
            table[k + 1, ..., used] = seen
        return table

    def _from_noise(self, start: Array) -> Array:
        """Return the covariance at each check, from the state's error and the noise to come."""
        A, N, size = self._A, self._N, len(start)
        fed_back, seen = self._B @ self._K, N @ self._C
        F = np.block([[A, fed_back], [seen @ A, A + fed_back - seen @ A]])
        process = np.concatenate([np.broadcast_to(np.eye(size), seen.shape), seen], axis=1)
        added = process @ self._Q @ process.mT
        added[:, size:, size:] += N @ self._R @ N.mT
        joint, covariances = np.pad(start, (0, size)), [start]
        for transition, noise in zip(F, added, strict=True):
            joint = transition @ joint @ transition.T + noise
            covariances.append(joint[:size, :size])
        return np.array(covariances)


def _held(table: Array, lasting: Array) -> Array:
    """A draw that blows up stays as far from the plan as it was last seen."""
    for draw in np.flatnonzero(lasting < len(table)):
        table[lasting[draw] :, draw] = table[lasting[draw] - 1, draw]
    return table if np.isfinite(table.sum()) else np.where(np.isfinite(table), table, 0.0)


def _roots(covariances: Array) -> Array:
    """Round-off may leave a variance that should be 0 just below that."""
    scales = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh((covariances / scales / scales.mT).clip(-1.0, 1.0))
    return scales * vectors * np.sqrt(values.clip(0.0))[:, None]
