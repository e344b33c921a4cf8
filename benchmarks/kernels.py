"""The kernels' share of the core's peak rate, and their use of vector instructions."""

import re

from common import print_table, prior_draws, seconds, simulated_log

import numba
from speed import noisy_case

import dtwin_pde as dt
from dtwin_pde.core.filters import small_route
from dtwin_pde.kernels import lanes


@numba.njit
def multiply_adds(rounds, factor):
    """Eight independent chains, which is enough to fill two pipelines of depth four."""
    a, b, c, d = lanes.spread(1.0), lanes.spread(2.0), lanes.spread(3.0), lanes.spread(4.0)
    e, f, g, h = a + 4.0, b + 4.0, c + 4.0, d + 4.0
    x = lanes.with_lane(lanes.spread(factor), 1, factor / 2)
    for _ in range(rounds):
        a, b, c, d, e, f, g, h = (
            a * x + x,
            b * x + x,
            c * x + x,
            d * x + x,
            e * x + x,
            f * x + x,
            g * x + x,
            h * x + x,
        )
    return lanes.largest_lane(a + b + c + d + e + f + g + h)


def kalman_flops(n, outputs, width, noisy):
    """Count one row: A S, the noise's reflections, the mean, and Potter's updates."""
    return 2 * (n**3 * (1 + noisy) + n * (n + width) + outputs * (3 * n**2 + 2 * n))


def modal_flops(n, outputs, width, rows):
    """Count the reflections, about 1.25 n² rotations, the rows, and one regression."""
    carried = n + outputs + width + 1
    return (
        4 * n**3 / 3
        + (2 + 7.5) * n**2 * carried
        + 2 * rows * n * (2 * outputs + width + 3)
        + (16 / 3) * n**3
    )


def main():
    peak = 8 * 2 * lanes.WIDTH * 10**8 / seconds(lambda: multiply_adds(10**8, 0.5))
    rows = []
    for label, case, samples, count in (
        ("route 1, two-mass", dt.load_case("two-mass-unstable"), 961, 5000),
        ("route 1, process noise, before the gain freezes", noisy_case(), 30, 400),
        ("route 2, heat-1d", dt.load_case("heat-1d"), 21, 2000),
        ("route 2, plate-2d", dt.load_case("plate-2d"), 60, 1000),
    ):
        small, log, parameters = case.model.small, simulated_log(case), prior_draws(case, count)
        sizes = small.states, len(small.outputs), small.G.shape[1]
        flops = (
            modal_flops(*sizes, samples)
            if "route 2" in label
            else samples * kalman_flops(*sizes, "noise" in label)
        )
        data = log.z[:samples], log.u[:samples]
        rate = flops * count / seconds(lambda: case.model.log_likelihood(parameters, *data))  # noqa: B023
        rows.append([label, small.states, rate / 1e9, f"{rate / peak:.0%}"])
    print_table(
        [
            "whole likelihood call",
            "states",
            "Gflop/s",
            f"share of the peak, {peak / 1e9:.0f} Gflop/s",
        ],
        rows,
    )

    fresh = numba.njit(
        small_route._filter.py_func, error_model="numpy"
    )  # cached code has no listing
    fresh.compile(small_route._filter.signatures[0])
    listing = fresh.inspect_asm(fresh.signatures[0])
    packed, scalar = (
        len(re.findall(rf"\bv?(?:fn?m(?:add|sub)\d*|mul|add|sub){kind}\b", listing))
        for kind in ("pd", "sd")
    )
    widest = next(name for name in ("zmm", "ymm", "xmm", "") if name in listing)
    print(f"Route 1: {packed} vector and {scalar} scalar arithmetic instructions ({widest}).\n")


if __name__ == "__main__":
    main()
