"""The symmetric eigenproblem for a batch of particles: Householder reduction, then implicit QL."""

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import lanes
from dtwin_pde.kernels.compiling import helper, kernel
from dtwin_pde.kernels.lanes import (
    Lanes,
    any_lane,
    larger,
    magnitude,
    negative,
    spread,
    sqrt,
    where,
)

_MOST_SWEEPS = 60


@kernel
def diagonalize(A: Array, carried: Array, rates: Array, rotated: Array) -> None:
    """With A = V diag(rates) V', fill `rates`, shape (N, n, 1), and rotated = V' carried.

    V is never formed: the transformations act on the carried columns directly.
    """
    size = A.shape[1]
    a, columns = lanes.matrix(size, size), lanes.matrix(size, carried.shape[2])
    diagonal, beside = lanes.matrix(size, 1), lanes.vector(size)
    reflector, product = lanes.vector(size), lanes.vector(max(size, carried.shape[2]))
    for first in range(0, len(rates), lanes.WIDTH):
        lanes.load(A, first, a)
        lanes.load(carried, first, columns)
        _tridiagonalize(a, columns, beside, reflector, product)
        for i in range(size):
            diagonal[i, 0] = a[i, i]
        _iterate(diagonal, beside, columns)
        lanes.store(diagonal, first, rates)
        lanes.store(columns, first, rotated)


@helper
def _tridiagonalize(a: Lanes, columns: Lanes, beside: Lanes, v: Lanes, p: Lanes) -> None:
    """Work on the lower triangle, from the last row up; beside[i] couples i and i + 1."""
    beside[len(a) - 1] = spread(0.0)
    for last in range(len(a) - 1, 0, -1):
        square = spread(0.0)
        for j in range(last):
            v[j] = a[last, j]
            square += v[j] * v[j]
        norm = where(v[last - 1] < 0.0, negative(sqrt(square)), sqrt(square))
        beside[last - 1] = negative(norm)
        v[last - 1] += norm
        scale = where(square > 1e-290, 1.0 / (norm * v[last - 1]), 0.0)

        for i in range(last):
            total = a[i, i] * v[i]
            for j in range(i):
                total += a[i, j] * v[j]
                p[j] += a[i, j] * v[i]
            p[i] = total
        along = spread(0.0)
        for i in range(last):
            p[i] *= scale
            along += p[i] * v[i]
        for i in range(last):
            p[i] -= (0.5 * scale * along) * v[i]
        for i in range(last):
            vi, pi = v[i], p[i]
            for j in range(i + 1):
                a[i, j] = a[i, j] - vi * p[j] - pi * v[j]

        for j in range(columns.shape[1]):
            p[j] = spread(0.0)
        for i in range(last):
            vi = v[i]
            for j in range(columns.shape[1]):
                p[j] += vi * columns[i, j]
        for i in range(last):
            vi = scale * v[i]
            for j in range(columns.shape[1]):
                columns[i, j] -= vi * p[j]


@helper
def _iterate(d: Lanes, e: Lanes, columns: Lanes) -> None:
    """Sweep until every lane has converged. A lane that is done turns by the angle zero."""
    size = len(d)
    negligible = spread(0.0)
    for i in range(size):
        negligible = larger(negligible, 2.0**-53 * (magnitude(d[i, 0]) + magnitude(e[i])))
    for top in range(size - 1):
        for _ in range(_MOST_SWEEPS):
            active = magnitude(e[top]) > negligible
            if not any_lane(active):
                break
            # In each lane the unreduced block runs from `top` to its own `end`.
            end = spread(size - 1.0)
            for i in range(size - 2, top - 1, -1):
                end = where(magnitude(e[i]) > negligible, end, float(i))
            gap = (d[top + 1, 0] - d[top, 0]) / (2.0 * e[top])
            radius = sqrt(gap * gap + 1.0)
            shift = d[top, 0] - e[top] / (gap + where(gap < 0.0, negative(radius), radius))
            _sweep(d, e, columns, top, end, shift)
        else:
            d[top, 0] = where(magnitude(e[top]) > negligible, float("nan"), d[top, 0])


@helper
def _sweep(d: Lanes, e: Lanes, columns: Lanes, top: int, end: Lanes, shift: Lanes) -> None:
    sine = cosine = g = spread(1.0)
    p = spread(0.0)
    for i in range(int(lanes.largest_lane(end)) - 1, top - 1, -1):
        inside, started = end > float(i), end > i + 1.0
        g = where(started, g, d[i + 1, 0] - shift)
        f, b = sine * e[i], cosine * e[i]
        radius = sqrt(f * f + g * g)
        e[i + 1] = where(started, radius, where(inside, 0.0, e[i + 1]))
        turning = inside & (radius > 0.0)
        s, c = where(turning, f / radius, 0.0), where(turning, g / radius, 1.0)
        g = d[i + 1, 0] - p
        radius = (d[i, 0] - g) * s + 2.0 * c * b
        p = s * radius
        d[i + 1, 0] = g + p
        g = c * radius - b
        sine, cosine = where(inside, s, 1.0), c
        for j in range(columns.shape[1]):
            upper, lower = columns[i, j], columns[i + 1, j]
            columns[i + 1, j] = s * upper + c * lower
            columns[i, j] = c * upper - s * lower
    d[top, 0] -= p
    e[top] = where(end > float(top), g, e[top])
