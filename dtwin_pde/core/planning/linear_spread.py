"""How far a linear plant may stray from a plan: tables for each update, and their use."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.extended_state import Extended, widened
from dtwin_pde.core.planning.grid import Grid, interpolation
from dtwin_pde.core.planning.reaction import Reaction
from dtwin_pde.systems.covariance import square_root

_TABLE_ENTRIES = 1_500_000  # that a sample reads; fewer checks get a spread of their own beyond it
_FEWEST_CHECKS = 8
_LEARNT_AT = 3.0  # the growth by which the twin has noticed that its gains do not suit a plant
_LOST_AT = 1e8
_PROBE_POWER, _PROBE_ROUNDS = 4, 16


class SpreadTables:
    """Each draw's plant under the observer at σ̂ and the input  K · estimate + drive.

    A plant that those gains do not stabilise would soon give itself away, so its deviation stops
    growing exponentially once it has tripled. Deviations need no more than single precision.
    """

    def __init__(self, system: Extended, grid: Grid, reaction: Reaction, states: int) -> None:
        """`states` is the length of the observer's own state."""
        count, self.watched, size = system.readout.shape
        self.samples = _thinned(grid.checks, _TABLE_ENTRIES // (2 * system.readout.size))
        self.onto_checks = interpolation(grid.checks, self.samples)
        lags = self.samples[:, None] - 1 - np.arange(grid.horizon)
        self.lags = np.where(lags < 0, grid.horizon, lags)  # that row of a drive is zero
        F, drive, noise = _loops(system, reaction)
        readout = np.pad(system.readout, ((0, 0), (0, 0), (0, size)))
        with np.errstate(all="ignore"):
            powers = _powers(F, max(grid.horizon, 2**_PROBE_POWER))
            free, covariances = _responses(readout, powers, noise, self.samples)
            self.from_error = free[:, 0, :, :states].copy()
            self.noise_roots = square_root(covariances)
            self.draws = count - 1
            if self.draws:
                growth = _growth(powers[_PROBE_POWER][1:], len(reaction.N))
                impulses = readout @ _impulses(drive, powers, grid.horizon)
                self._tabulate(free, impulses, growth, len(reaction.K))

    def _tabulate(self, free: Array, impulses: Array, growth: Array, inputs: int) -> None:
        size, horizon = free.shape[3] // 2, self.lags.shape[1]
        grown = growth ** self.samples[:, None]
        self.fading = np.where(grown < _LOST_AT, np.minimum(_LEARNT_AT / grown, 1.0), 0.0)
        from_state = free[..., :size] + free[..., size:]
        from_offset = free[:, 1:, :, : self.from_error.shape[2]]
        both = np.concatenate([from_offset, from_state[:, 1:] - from_state[:, :1]], axis=3)
        both = _single(both * self.fading[:, :, None, None]).transpose(1, 0, 2, 3)
        self.from_start = both.reshape(self.draws, -1, both.shape[3])

        impulses = (impulses[1:] - impulses[0]).reshape(self.draws, self.watched, horizon, -1)
        alive = growth[:, None] ** np.arange(horizon) < _LOST_AT
        impulses = _single(np.where(alive[:, None, :, None], impulses, 0.0)).transpose(1, 0, 2, 3)
        self.from_inputs, self.from_known = (
            np.ascontiguousarray(part).reshape(self.watched, self.draws, -1)
            for part in np.split(impulses, [inputs], axis=3)
        )

    def lagged(self, drive: Array) -> Array:
        """Return what has been driven before each check, latest first, shape (U, lags · width)."""
        padded = np.concatenate([drive, np.zeros_like(drive[:1])]).astype(np.float32)
        return padded[self.lags].reshape(len(self.lags), -1, *drive.shape[2:])

    def response(self, impulses: Array, drive: Array) -> Array:
        """Return the deviations that a drive causes, shape (U, M, Q)."""
        summed = self.lagged(drive) @ impulses.reshape(-1, impulses.shape[2]).T
        return summed.reshape(-1, self.watched, self.draws).mT * self.fading[:, :, None]


class LinearSpread:
    """The `Spread` of one sample. The drive at each step is `drive` + `drive_slopes` · ξ.

    `lagged_slopes` is `tables.lagged` of those slopes, and `changes` are those of (1, d).
    """

    def __init__(
        self,
        tables: SpreadTables,
        state: Array,
        root: Array,
        offsets: Array | None,
        drive: tuple[Array, Array, Array],
        changes: Array | None,
    ) -> None:
        self._tables, self.onto_checks = tables, tables.onto_checks
        self._drive, self._drive_slopes, self._lagged_slopes = drive
        self.roots = np.concatenate([tables.from_error @ root, tables.noise_roots], axis=2)
        self._free: Array | None = None
        if offsets is not None:
            starts = np.hstack([offsets, np.broadcast_to(state, (len(offsets), len(state)))])
            free = tables.from_start @ starts[:, :, None].astype(np.float32)
            self._free = free.reshape(len(offsets), -1, tables.watched).transpose(1, 0, 2)
            if changes is not None:
                self._free = self._free + tables.response(tables.from_known, changes)

    def deviations(self, variables: Array) -> Array | None:
        if self._free is None:
            return None
        drive = self._drive + self._drive_slopes @ variables
        return self._free + self._tables.response(self._tables.from_inputs, drive)

    def slopes(self, columns: slice, rows: Array, weights: Array) -> Array:
        tables = self._tables
        impulses = tables.from_inputs[columns]
        of_rows = rows.astype(np.float32) @ impulses.reshape(len(impulses), -1)
        weights = (weights * tables.fading[:, :, None]).astype(np.float32).transpose(2, 0, 1)
        summed = weights @ of_rows.reshape(len(rows), tables.draws, -1)
        return summed.transpose(1, 0, 2) @ self._lagged_slopes


def _loops(system: Extended, reaction: Reaction) -> tuple[Array, Array, Array]:
    """Return the transitions of (e, its estimate), their drive, and the noise of the first."""
    size, inputs = system.A.shape[1], len(reaction.K)
    K, N = widened(reaction.K, size), widened(reaction.N.T, size).T
    fed_back, seen = system.B[:, :, :inputs] @ K, N @ system.C
    kept = np.eye(size) - seen[0]
    own = kept @ (system.A[0] + fed_back[0])
    F = np.block([[system.A, fed_back], [seen @ system.A, own + seen @ fed_back]])
    drive = np.concatenate([system.B, kept @ system.B[0] + seen @ system.B], axis=1)
    process = np.vstack([np.eye(size), seen[0]])[:, : len(reaction.Q)]
    sensors = np.vstack([0 * N, N])
    return F, drive, process @ reaction.Q @ process.T + sensors @ reaction.R @ sensors.T


def _powers(F: Array, most: int) -> list[Array]:
    """Return F to the powers 1, 2, 4, ..., up to `most`."""
    powers = [F]
    while 2 ** len(powers) <= most:
        square = powers[-1] @ powers[-1]
        powers.append(np.where(np.abs(square) < 1e-100, 0.0, square))  # subnormals are slow
    return powers


def _responses(
    readout: Array, powers: list[Array], noise: Array, samples: Array
) -> tuple[Array, Array]:
    """Return readout · F^k at the samples, and the covariance that noise has built up by then."""
    noises = [noise]
    for power in powers[:-1]:
        noises.append(noises[-1] + power[0] @ noises[-1] @ power[0].T)
    covariance, rows, covariances = np.zeros((readout.shape[1],) * 2), [], []
    for gap in np.diff(samples, prepend=0).tolist():
        for bit in (bit for bit in range(gap.bit_length()) if gap >> bit & 1):
            covariance = covariance + readout[0] @ noises[bit] @ readout[0].T
            readout = readout @ powers[bit]
        rows.append(readout)
        covariances.append(covariance)
    return np.array(rows), np.array(covariances)


def _impulses(drive: Array, powers: list[Array], horizon: int) -> Array:
    """Return drive, F · drive, F² · drive, ..., side by side."""
    wanted = horizon * drive.shape[2]
    for power in powers:
        drive = np.concatenate([drive, power @ drive[:, :, : wanted - drive.shape[2]]], axis=2)
    return drive


def _growth(power: Array, states: int) -> Array:
    """Estimate each loop's growth per step, and return at least 1."""
    vector = np.zeros((*power.shape[:2], 1))
    vector[:, :states, 0] = np.cos(np.arange(states) ** 2)  # any that favours no mode
    logs = []
    for _ in range(2 * _PROBE_ROUNDS):
        vector = power @ vector
        sizes = np.maximum(np.abs(vector).max(axis=1, keepdims=True), 1e-300)
        vector /= sizes
        logs.append(np.log(sizes[:, 0, 0]))
    rates = np.mean(logs[_PROBE_ROUNDS:], axis=0) / 2**_PROBE_POWER
    return np.exp(np.nan_to_num(rates, nan=np.log(_LOST_AT)).clip(0.0))


def _thinned(checks: Array, most: int) -> Array:
    if len(checks) <= max(most, _FEWEST_CHECKS):
        return checks
    later = np.geomspace(1, checks[-1], max(most, _FEWEST_CHECKS) - 1)
    return np.union1d(0, checks[np.abs(checks[:, None] - later).argmin(axis=0)])


def _single(table: Array) -> Array:
    usable = (np.abs(table) > 1e-20) & (np.abs(table) < 1e30)  # subnormals are slow
    return np.where(usable, table, 0.0).astype(np.float32)
