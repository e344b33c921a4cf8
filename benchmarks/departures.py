"""The effect of the smaller departures from the printed paper."""

from common import print_table

import numpy as np

import dtwin_pde as dt


def spread(case, log, repeated):
    """A sample that is used twice counts as two sensors with the same reading."""
    doubled = dt.load_case(
        case.name, {"system.C": [[1, 0], [1, 0]], "system.outputs": ["z", "again"]}
    )
    again, grid = np.full_like(log.z, np.nan), np.linspace(-1, 1, 4001)
    again[repeated] = log.z[repeated]
    values = doubled.model.log_likelihood(grid, np.hstack([log.z, again]), log.u)
    return np.sqrt(np.cov(grid, aweights=np.exp(values - values.max()), ddof=0))


def main():
    case = dt.load_case("oscillator-stable")
    log = dt.run(case).log
    rows = [
        [
            "posterior std, oscillator-stable, seed 0",
            spread(case, log, slice(2, -1, 2)),
            spread(case, log, slice(0)),
        ]
    ]

    case = dt.load_case(
        "oscillator-unstable", {"control.observer": "luenberger", "control.scheme": "exact"}
    )
    radii = [case.closed_loop([truth], [-0.1]).spectral_radius for truth in (-0.1, -np.pi / 7)]
    rows.append(["spectral radius, oscillator-unstable at σ̂ = -0.1", *radii])

    field = dt.load_case("heat-1d").system.field
    modes, M = np.cos(np.pi * np.outer(field.points[:, 0], range(16))), field.mass.toarray()
    projector = modes @ np.linalg.solve(modes.T @ M @ modes, modes.T @ M)
    rows.append(
        [
            "largest error of C on a constant of 1",
            *(np.abs(C.sum(axis=1) - 1).max() for C in (projector.T, projector)),
        ]
    )

    summary = dt.run(dt.load_case("heat-1d")).summary
    print_table(["", "as printed", "here"], rows)
    print(
        "heat-1d, final over initial norm:",
        [
            summary[key] / summary["initial_norm"]
            for key in ("final_norm", "uncontrolled_final_norm")
        ],
    )


if __name__ == "__main__":
    main()
