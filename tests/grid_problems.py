"""Random inference problems with a grid posterior that shares no code with the package.

All have z = gain · x + direct · d + noise, where x is the response to u of a lag or a resonator
with one rate. The squared residual is quadratic in (gain, direct), so a fine grid costs little. The
families differ in how the parameters make up those three numbers, and in what the data do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import signal
from scipy.special import logsumexp

import dtwin_pde as dt

FAMILIES = ("noise", "bound", "ridge", "modes", "late", "misfit")
_DAMPING = 0.02
_DEPTH = 22  # cells whose density is within this many nats of the peak must be resolved


@dataclass
class Problem:
    """`point` maps one coordinate for each of `axes` to (values, log prior, gain, direct).

    The first axis is the logarithm of the rate; its range has no width if the rate is known.
    """

    label: str
    priors: dict
    gain: str
    direct: str
    axes: list
    point: Callable
    noise: float | tuple[float, float]
    u: np.ndarray
    d: np.ndarray
    z: np.ndarray
    resonant: bool = False

    def case(self, **inference):
        unknown = isinstance(self.noise, tuple)
        noise = {"noise": dt.LogUniform(*self.noise) if unknown else self.noise}
        lag = {"A": [["-rate"]], "B": [["rate"]], "C": [[self.gain]]}
        resonator = {
            "A": [[0, "rate"], ["-rate", f"-{2 * _DAMPING} * rate"]],
            "B": [[0], ["rate"]],
            "C": [[self.gain, 0]],
        }
        system = dt.matrix_system(
            parameters=self.priors | noise,
            **(resonator if self.resonant else lag),
            D=[[self.direct]],
            noise=dt.Noise("noise**2"),
            initial=dt.Initial(),
        )
        return dt.Case(system, inference=dt.Inference(**inference))

    @property
    def log(self):
        return dt.Log(np.arange(len(self.z), dtype=float), self.z, self.u, self.d)


def response(rate, u, resonant=False):
    if not resonant:
        decay = np.exp(-rate)
        return signal.lfilter([0, 1 - decay], [1, -decay], u)
    root = np.sqrt(1 - _DAMPING**2)
    pole = np.exp(rate * (-_DAMPING + 1j * root))
    share = 1 - 1j * _DAMPING / root  # the step response is 1 - Re(share · pole^t)
    return signal.lfilter([0, share * (1 - pole)], [1, -pole], u).real


def generate(number, most_rows=10_000):
    random = np.random.default_rng(number)
    family, variant = FAMILIES[number % len(FAMILIES)], number // len(FAMILIES)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    rows = int(between(60, most_rows))
    rate, gain, noise = between(0.02, 0.3), between(1.5, 3.5), between(0.02, 0.5)
    hold = int(between(3, 30))
    u = random.choice([-1.0, 0.5, 1.0], rows // hold + 1).repeat(hold)[:rows]
    u[:hold], d, direct, extra = 1.0, np.ones(rows), 0.0, np.zeros(rows)
    rates, gains, noises = (0.005, 1.0), (0.2, 8.0), (0.005, 5.0)
    shape, resonant, detail = "plain", False, ""

    if family == "noise":
        shape = ("plain", "biased", "plain")[variant % 3]
        rates = (rate, rate) if variant % 3 == 2 else rates
    elif family == "bound":
        past, detail = random.choice([1.0, 0.99, 0.8]), ("gain", "rate", "noise")[variant % 3]
        gains = (0.2, gain * past) if detail == "gain" else gains
        rates = (rate / past, 1.0) if detail == "rate" else rates
        noises = (0.005, noise * past) if detail == "noise" else noises
    elif family == "ridge":
        shape = ("product", "parabola", "arc")[variant % 3]
        rates = (rate, rate) if random.uniform() < 0.4 else rates
        noises = noise if random.uniform() < 0.4 else noises
    elif family == "modes" and variant % 3 == 2:
        rate, rates, resonant, detail = between(0.3, 2), (0.1, 2.5), True, "resonator"
    elif family == "modes":
        shape = "signed"  # a faint direct term makes the weights of the two signs unequal
        d = random.normal(size=rows) * random.uniform() * noise / np.sqrt(4 * gain * rows)
        noises = noise if variant % 3 else noises
    elif family == "late" and variant % 2:
        late = max(rows // 20, 20)
        u[:-late], u[-late : -late + 3], detail = 0.0, 1.0, "input"
    elif family == "late":
        shape, detail = "signed", "reversal"  # early rows favour one sign, and late ones the other
        d = np.zeros(rows)
        d[:10], d[-10:] = noise / np.sqrt(gain), 2 * noise / np.sqrt(gain)
        extra[:10] = -2 * noise
    else:
        detail = ("start", "burst", "drift", "second lag")[variant % 4]
        if detail == "start":
            extra = between(1, 30) * np.exp(-rate * np.arange(rows))
        elif detail == "burst":
            first = int(random.uniform(0.5, 0.9) * rows)
            extra[first : first + 5] = between(10, 300) * noise
        elif detail == "drift":
            extra = between(0.1, 1) * np.linspace(0, 1, rows) * response(rate, u)
        else:
            extra = gain * (response(rate, response(2 * rate, u)) - response(rate, u))
            noises = noise
    direct = {"biased": random.uniform(-0.8, 0.8), "signed": np.sqrt(gain)}.get(shape, direct)
    z = gain * response(rate, u, resonant) + direct * d + extra + noise * random.normal(size=rows)

    priors, written, axes, point = _shape(shape, gains, random)
    known = rates[0] == rates[1]

    def with_rate(log_rate, *others):
        values, log_prior, *terms = point(*others)
        if known:
            return values, log_prior, *terms
        return (
            values | {"rate": np.exp(log_rate)},
            log_prior - np.log(np.ptp(np.log(rates))),
            *terms,
        )

    priors = {"rate": rates[0] if known else dt.LogUniform(*rates)} | priors
    label = f"{family}: {detail or shape}, {rows} rows"
    return Problem(
        label, priors, *written, [np.log(rates), *axes], with_rate, noises, u, d, z, resonant
    )


def _shape(shape, gains, random):
    """Return priors, the two expressions, and axes along which any ridge is straight."""

    def uniform(bounds, *values):
        inside = np.prod(
            np.broadcast_arrays(*[(bounds[0] < v) & (v < bounds[1]) for v in values]), 0
        )
        return np.where(inside, -len(values) * np.log(bounds[1] - bounds[0]), -np.inf)

    if shape == "plain":

        def point(gain):
            return {"gain": gain}, uniform(gains, gain), gain, 0

        return {"gain": dt.Uniform(*gains)}, ("gain", "0"), [gains], point
    if shape == "biased":

        def point(gain, bias):
            values = {"gain": gain, "bias": bias}
            return values, uniform(gains, gain) + uniform((-1, 1), bias), gain, bias

        priors = {"gain": dt.Uniform(*gains), "bias": dt.Uniform(-1, 1)}
        return priors, ("gain", "bias"), [gains, (-1, 1)], point
    if shape == "signed":
        bounds = (-2.5, random.uniform(2.1, 4))

        def point(b):
            return {"b": b}, uniform(bounds, b), b * b, b

        return {"b": dt.Uniform(*bounds)}, ("b * b", "b"), [bounds], point

    written, bounds, along, curve = {
        "product": ("a * b", (0.3, 4), (0.3, 4), lambda g, a: (a, g / a, 1 / a)),
        "parabola": ("a + b * b", (-2.5, 4), (-2.5, 4), lambda g, b: (g - b * b, b, 1)),
        "arc": (
            "a * a + b * b",
            (-0.5, 2.5),
            (-np.pi, np.pi),
            lambda g, angle: (np.sqrt(g) * np.cos(angle), np.sqrt(g) * np.sin(angle), 0.5),
        ),
    }[shape]

    def point(gain, place):
        a, b, jacobian = curve(gain, place)
        return {"a": a, "b": b}, uniform(bounds, a, b) + np.log(jacobian), gain, 0

    priors = {"a": dt.Uniform(*bounds), "b": dt.Uniform(*bounds)}
    return priors, (written, "0"), [(0.01, 12), along], point


def grid_answer(problem, cells=128):
    """Return {name: (mean, std)} and the log-evidence, on a grid that closes in on the mass."""
    rows, z, d = len(problem.z), problem.z, problem.d

    @cache
    def sums(log_rate):
        x = response(np.exp(log_rate), problem.u, problem.resonant)
        return x @ x, x @ d, x @ z

    def evaluate(grids):
        coordinates = np.meshgrid(*grids, indexing="ij", sparse=True)
        values, log_prior, gain, direct = problem.point(*coordinates)
        xx, xd, xz = np.array([sums(r) for r in grids[0]]).T.reshape(3, *coordinates[0].shape)
        squares = z @ z - 2 * (gain * xz + direct * (d @ z) - gain * direct * xd)
        return values, *np.broadcast_arrays(log_prior, squares + gain**2 * xx + direct**2 * (d @ d))

    def log_likelihood(squares, noise):
        return -rows * np.log(np.sqrt(2 * np.pi) * noise) - squares / (2 * noise**2)

    def best_noise(squares):
        return np.clip(np.sqrt(squares / rows), *np.broadcast_to(problem.noise, 2))

    counts = [1 if low == high else cells for low, high in problem.axes]
    counts[0] *= 16 if problem.resonant else 1
    widths = [(high - low) / n for (low, high), n in zip(problem.axes, counts, strict=True)]
    grids = [
        a[0] + w * (np.arange(n) + 0.5)
        for a, w, n in zip(problem.axes, widths, counts, strict=True)
    ]
    while True:
        values, log_prior, squares = evaluate(grids)
        density, finer = log_prior + log_likelihood(squares, best_noise(squares)), False
        for axis, grid in enumerate(grids):
            profile = np.moveaxis(density, axis, 0).reshape(len(grid), -1).max(axis=1)
            if len(grid) > 1 and np.mean(profile > profile.max() - _DEPTH) < 0.4:
                # Halve the better half of the cells: a slow zoom does not step over a narrow peak.
                padded = np.pad(profile, 1, constant_values=-np.inf)
                peak = (profile > padded[:-2]) & (profile >= padded[2:])
                rank = np.where(np.convolve(peak, np.ones(3), "same") > 0, np.inf, profile)
                kept = grid[np.sort(np.lexsort((-profile, -rank))[: len(grid) // 2])]
                widths[axis] /= 2
                grids[axis] = (kept[:, None] + widths[axis] * np.array([-0.5, 0.5])).ravel()
                finer = True
        if not finer:
            break

    alive = density > density.max() - _DEPTH
    squares = squares[alive]
    powers = {
        name: np.broadcast_to(v, alive.shape)[alive] ** [[1], [2]] for name, v in values.items()
    }
    if isinstance(problem.noise, tuple):
        table = np.linspace(squares.min(), squares.max(), 300)
        reach = np.log(best_noise(table[[0, -1]])) + np.array([-6, 6]) / np.sqrt(rows)
        edges = np.linspace(*reach.clip(*np.log(problem.noise)), 6001)
        noises = np.exp((edges[1:] + edges[:-1]) / 2)
        joint = log_likelihood(table[:, None], noises)
        total = logsumexp(joint, axis=1)
        given = np.exp(joint - total[:, None])
        powers["noise"] = np.array([np.interp(squares, table, given @ noises**k) for k in (1, 2)])
        share = (edges[1] - edges[0]) / np.log(problem.noise[1] / problem.noise[0])
        density = log_prior[alive] + np.interp(squares, table, total) + np.log(share)
    else:
        density = density[alive]
    weights, answer = np.exp(density - logsumexp(density)), {}
    for name, (first, second) in powers.items():
        mean = weights @ first
        answer[name] = mean, np.sqrt(weights @ second - mean**2)
    return answer, logsumexp(density) + np.log([w for w in widths if w]).sum()


def misses(posterior, answer):
    """Return the worst miss of a mean, in standard deviations, and that of the log-evidence."""
    moments, log_evidence = answer
    means, stds = np.array([moments[name] for name in posterior.names]).T
    return np.abs((posterior.mean - means) / stds).max(), posterior.log_evidence - log_evidence
