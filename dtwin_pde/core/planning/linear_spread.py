"""How far a linear plant may stray from a plan: tables for each update, and their use."""

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.extended_state import Extended, widened
from dtwin_pde.core.planning.grid import Grid, interpolation
from dtwin_pde.core.planning.reaction import Reaction

_TABLE_ENTRIES = 1_000_000  # that a sample reads; fewer checks get a spread of their own beyond it
_FEWEST_CHECKS, _CHECKS_OF_A_FIELD = 7, 12
_LEARNT_AT = 3.0  # the growth by which the twin has noticed that its gains do not suit a plant
_LOST_AT = 100.0
_FIRST_MIXTURES, _SPARE_MIXTURES, _SHAPE_ACCURACY = 32, 4, 1e-4
_PROBE_POWER, _PROBE_ROUNDS = 4, 16


class Lags:
    """The deviations that a sequence of drives causes, in a few shapes over the lags.

    Deviations are smooth in the lag, so a sample's work does not grow with the horizon.
    """

    def __init__(self, impulses: Array, samples: Array, fading: Array) -> None:
        """`impulses` has shape (Q, M, channels, lags). `fading`, (U, M), sets the precision."""
        lags = impulses.shape[3]
        rows = impulses.reshape(-1, lags)
        shapes = _row_space(rows)
        table = _without(rows @ shapes.T, 1e-30).astype(fading.dtype)
        self._table = table.reshape(*impulses.shape[:2], -1)
        earlier = samples[:, None] - 1 - np.arange(lags)
        self._weights = (shapes[:, earlier.clip(0)] * (earlier >= 0)).transpose(1, 0, 2).copy()
        self._fading = fading[:, :, None]

    def amounts(self, drive: Array) -> Array:
        """Take a drive of shape (lags, channels, ...) to shape (U, channels · shapes, ...)."""
        summed = self._weights @ drive.reshape(len(drive), -1)
        summed = summed.reshape(*summed.shape[:2], *drive.shape[1:]).swapaxes(1, 2)
        return summed.reshape(len(summed), -1, *drive.shape[2:])

    def deviations(self, amounts: Array) -> Array:
        summed = amounts.astype(self._table.dtype) @ self._table.reshape(-1, self._table.shape[2]).T
        return summed.reshape(len(amounts), *self._table.shape[:2]).mT * self._fading

    def slopes(self, columns: slice, rows: Array, weights: Array) -> Array:
        """Like `Spread.slopes`, in the amounts."""
        table = self._table[columns]
        rows, weights = rows.astype(table.dtype), weights.astype(table.dtype)
        of_rows = (rows @ table.reshape(len(table), -1)).reshape(len(rows), *table.shape[1:])
        return ((weights * self._fading).transpose(2, 0, 1) @ of_rows).transpose(1, 0, 2)


class SpreadTables:
    """Each draw's plant under the observer at σ̂ and the input  K · estimate + drive.

    A plant that those gains do not stabilise would soon give itself away, so its deviation stops
    growing exponentially once it has tripled.
    """

    def __init__(
        self, system: Extended, grid: Grid, reaction: Reaction, states: int, field: bool
    ) -> None:
        """`states` is the length of the observer's own state.

        With a `field` there is much to do at each check, so it takes fewer, in single precision.
        """
        count, _, size = system.readout.shape
        most = _TABLE_ENTRIES // (2 * system.readout.size)
        self._samples = _thinned(grid.checks, min(most, _CHECKS_OF_A_FIELD) if field else most)
        self._precision = np.float32 if field else np.float64
        self.onto_checks = interpolation(grid.checks, self._samples)
        self.from_inputs: Lags | None = None
        self.from_known: Lags | None = None
        F, drive, noise = _loops(system, reaction)
        readout = np.pad(system.readout, ((0, 0), (0, 0), (0, size)))
        with np.errstate(all="ignore"):
            powers = _powers(F, max(grid.horizon, 2**_PROBE_POWER))
            free, covariances = _responses(readout, powers, noise, self._samples)
            self.from_error = _without(free[:, 0, :, :states], 1e-30).astype(self._precision)
            self.noise_roots = _narrow_roots(covariances).astype(self._precision)
            if count > 1:
                growth = _growth(powers[_PROBE_POWER][1:], len(reaction.N))
                impulses = readout @ _impulses(drive, powers, grid.horizon)
                impulses = impulses.reshape(*impulses.shape[:2], grid.horizon, -1)
                self._tabulate(free, impulses, growth, len(reaction.K))

    def _tabulate(self, free: Array, impulses: Array, growth: Array, inputs: int) -> None:
        size, grown = free.shape[3] // 2, growth ** self._samples[:, None]
        fading = np.where(grown < _LOST_AT, np.minimum(_LEARNT_AT / grown, 1.0), 0.0)
        from_state = free[..., :size] + free[..., size:]
        from_offset = free[:, 1:, :, : self.from_error.shape[2]]
        both = np.concatenate([from_offset, from_state[:, 1:] - from_state[:, :1]], axis=3)
        # Single precision halves what each sample must read. Subnormal numbers would be slow.
        both = _without(both * fading[:, :, None, None], 1e-30).astype(np.float32)
        self.from_start = both.transpose(1, 0, 2, 3).reshape(len(growth), -1, both.shape[3])

        # No check counts a draw that is lost, so its later responses may as well die out smoothly.
        lost = np.log(growth)[:, None] * np.arange(impulses.shape[2]) - np.log(_LOST_AT)
        tapered = (impulses[1:] - impulses[0]) * np.exp(-(lost.clip(0.0) ** 2))[:, None, :, None]
        tapered = _without(tapered, 1e-100).transpose(1, 0, 3, 2)
        fading = fading.astype(self._precision)
        self.from_inputs = Lags(tapered[:, :, :inputs], self._samples, fading)
        if tapered.shape[2] > inputs + 1:
            self.from_known = Lags(tapered[:, :, inputs + 1 :], self._samples, fading)


class LinearSpread:
    """The `Spread` of one sample. The drive is `drive`, plus that of the amounts `slopes` · ξ.

    `changes` are those of (1, d).
    """

    def __init__(
        self,
        tables: SpreadTables,
        start: tuple[Array, Array, Array | None],
        drive: Array | None,
        slopes: Array,
        changes: Array | None,
    ) -> None:
        """`start` is e, the root of the observer's covariance, and the offsets of the draws."""
        state, root, offsets = start
        self._lags, self._slopes, self.onto_checks = tables.from_inputs, slopes, tables.onto_checks
        root = root.astype(tables.from_error.dtype)
        self.roots = np.concatenate([tables.from_error @ root, tables.noise_roots], axis=2)
        if self._lags and offsets is not None and drive is not None:
            starts = np.hstack([offsets, np.broadcast_to(state, (len(offsets), len(state)))])
            free = tables.from_start @ starts[:, :, None].astype(np.float32)
            self._free = free.reshape(len(offsets), len(self.roots), -1).transpose(1, 0, 2)
            self._amounts = self._lags.amounts(drive)
            if changes is not None and (known := tables.from_known):
                self._free = self._free + known.deviations(known.amounts(changes[:, 1:]))

    def deviations(self, variables: Array) -> Array | None:
        if self._lags is None:
            return None
        return self._free + self._lags.deviations(self._amounts + self._slopes @ variables)

    def slopes(self, columns: slice, rows: Array, weights: Array) -> Array:
        assert self._lags is not None
        return self._lags.slopes(columns, rows, weights) @ self._slopes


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
    return np.exp(np.nan_to_num(rates, nan=np.log(_LOST_AT), posinf=np.log(_LOST_AT)).clip(0.0))


def _thinned(checks: Array, most: int) -> Array:
    if len(checks) <= max(most, _FEWEST_CHECKS):
        return checks
    later = np.geomspace(1, checks[-1], max(most, _FEWEST_CHECKS) - 1)
    return np.union1d(0, checks[np.abs(checks[:, None] - later).argmin(axis=0)])


def _narrow_roots(covariances: Array) -> Array:
    """Return roots without the columns that hardly add to any variance."""
    scale = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(_without(covariances / scale / scale.mT, 0.0))
    roots = scale * vectors * np.sqrt(values.clip(0.0))[:, None]
    return roots[:, :, values.max(axis=0) > _SHAPE_ACCURACY**2]


def _row_space(matrix: Array) -> Array:
    """Return orthonormal rows that span each row of the matrix, nearly. It mixes them at random."""
    sizes, count = np.linalg.norm(matrix, axis=1), _FIRST_MIXTURES
    while True:
        mixing = np.random.default_rng(0).standard_normal((count, len(matrix)))
        mixtures = (mixing / np.where(sizes > 0, sizes, 1.0)) @ matrix
        _, values, shapes = np.linalg.svd(mixtures, full_matrices=False)
        needed = values >= _SHAPE_ACCURACY * values[0]
        if needed.sum() < count - _SPARE_MIXTURES or count > matrix.shape[1]:
            return shapes[needed]
        count *= 2


def _without(table: Array, smallest: float) -> Array:
    """Set tiny entries to zero, and those that have overflowed."""
    return np.where((np.abs(table) > smallest) & (np.abs(table) < 1e30), table, 0.0)
