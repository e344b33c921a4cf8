import numpy as np
import pytest

import dtwin_pde as dt
from dtwin_pde.runs.verdict import trend

TIME = np.linspace(0, 10, 101)


@pytest.mark.parametrize(
    ("norms", "driven", "expected"),
    [
        (np.exp(-TIME), False, "stabilised"),
        (np.exp(TIME), False, "diverged"),
        (np.exp(TIME), True, "diverged"),
        (np.exp(-TIME) + 0.8 * np.exp((TIME - 10) / 2), False, "not stabilised"),
        (3 - 2 * np.exp(-TIME), False, "not stabilised"),
        (3 - 2 * np.exp(-TIME), True, "stabilised"),
    ],
)
def test_verdicts(norms, driven, expected):
    assert trend(norms, driven=driven) == expected


def scalar(rate, start, *, gain=1.0, variance=1.0, process=0.0, **control):
    system = dt.matrix_system(
        parameters={"rate": dt.Uniform(rate - 0.2, rate + 0.2)},
        **{"A": [["rate"]], "B": [[gain]], "C": [[1]]},
        noise=dt.Noise(0.01, process),
        initial=dt.Initial(0, variance),
    )
    settings = dt.Time(0.1, 30, 10), dt.Inference(300), dt.Control(**control)
    return dt.Case(system, *settings, dt.Plant({"rate": rate}, [start]))


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (scalar(0.5, 1), "stabilised"),
        (scalar(-0.3, 3), "stabilised"),
        (scalar(0.5, 1e-3), "stabilised"),
        (scalar(0.5, 0), "stabilised"),
        (scalar(1.0, 1e-10, variance=1e-20), "stabilised"),
        (scalar(-1, 3, gain=1e-3), "stable without control"),
        (scalar(-1, 1e-4), "stable without control"),
        (scalar(-1, 0, gain=1e-3, process=0.1), "stable without control"),
        (scalar(-1, 0, setpoint={"z": 2}), "stabilised"),
        (scalar(0, 1, limits={"u": (-1e-4, 1e-4)}), "not stabilised"),
        (scalar(0.5, 1, limits={"u": (-0.1, 0.1)}), "diverged"),
    ],
)
def test_runs_and_studies_are_judged_against_no_control_and_the_noise_floor(case, expected):
    assert dt.run(case).summary["verdict"] == expected
    assert dt.study(case, 1).runs["stabilized"][0] == (expected == "stabilised")
