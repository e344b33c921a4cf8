import numpy as np
import pytest
from support import shared

import dtwin_pde as dt
from dtwin_pde.io.matrix_files import read_matrix_file


def test_nile():
    system = dt.matrix_system(
        parameters={"measurement": dt.Uniform(7, 12), "process": dt.Uniform(3, 11)},
        **{"A": [[0]], "C": [[1]], "outputs": ["volume"]},
        noise=dt.Noise("exp(measurement)", "exp(process)"),
        initial=dt.Initial(0, 1e7),
    )
    case = dt.Case(system, dt.Time(1))
    log = dt.read_log(shared("data/nile/nile.csv"), case)
    assert case.model.log_likelihood(np.log([[15099, 1469.1]]), log.z)[0] == pytest.approx(
        -641.585578, abs=1e-6
    )
    result = dt.fit(case, log)
    print(result)
    assert np.all(np.abs(result.posterior.mean - [9.621, 7.210]) < 0.1 * np.array([0.207, 0.801]))
    assert result.posterior.log_evidence == pytest.approx(-645.423, abs=0.2)
    assert not result.summary["warnings"]


def test_heater_board_is_a_ridge():
    priors = {"Ua": (0.01, 0.2), "Ub": (0.002, 0.2), "CH": (1, 20), "CS": (0.05, 5)}
    system = dt.matrix_system(
        parameters={name: dt.LogUniform(*bounds) for name, bounds in priors.items()},
        M=[["CH", 0], [0, "CS"]],
        A=[["-Ua - Ub", "Ub"], ["Ub", "-Ub"]],
        **{"B": [[0.032], [0]], "offset": ["22.2 * Ua", 0], "C": [[0, 1]]},
        **{"inputs": ["Q1"], "outputs": ["T1"]},
        noise=dt.Noise(0.26**2),
        initial=dt.Initial(22.2),
    )
    case = dt.Case(system, inference=dt.Inference(500))
    result = dt.fit(case, dt.read_log(shared("data/tclab/tclab_sine_test_5min_period.csv"), case))
    print(result, result.summary["ridge"])
    assert result.summary["rms_error"]["free_simulation"]["T1"] <= 0.28
    assert result.posterior.mean[0] == pytest.approx(0.0417, rel=0.02)
    assert {"Ub", "CS"} <= set(result.summary["ridge"]) <= {"Ub", "CH", "CS"}


def run_from_files(name, truth, time, variance, initial, weight, matrices):
    def stored(key):
        return read_matrix_file(shared(f"data/matrices/{name}.mat"), key)

    system = dt.matrix_system(
        parameters={key: dt.LogUniform(value / 2, value * 1.5) for key, value in truth.items()},
        **{"B": stored("B"), "C": stored("C"), **matrices(stored)},
        noise=dt.Noise(variance),
        initial=initial,
    )
    result = dt.run(dt.Case(system, time, dt.Inference(48, max_effort=1), weight, dt.Plant(truth)))
    print(result, result.summary.get("reduction"))
    errors = np.abs(result.posterior.mean - list(truth.values()))
    assert np.all(errors < 4 * result.posterior.std)
    assert result.posterior.std[0] < 0.5 * result.updates["std"][0, 0]
    assert result.summary.get("reduction", {}).get("log_likelihood_error", 0) < 0.5
    return result


def test_rail():
    control, time = dt.Control(input_weight=0.1), dt.Time(500, 30_000, 10)
    result = run_from_files(
        "Rail371",
        {"k": 1},
        time,
        0.01,
        dt.Initial(1, 0.01),
        control,
        lambda m: {"M": m("E"), "A": {"k": m("A")}},
    )
    assert np.linalg.norm(result.series["outputs"]) < 0.9 * np.linalg.norm(
        result.series["uncontrolled_outputs"]
    )


@pytest.mark.parametrize("variance", [0, 1e-4])
def test_thermal_block(variance):
    def matrices(stored):
        return {
            "M": stored("E"),
            "A": {
                1: stored("A0") + stored("A3") + stored("A4"),
                "k1": stored("A1"),
                "k2": stored("A2"),
            },
        }

    control = dt.Control(setpoint={"z1": 0.5})
    result = run_from_files(
        "thermal_block",
        {"k1": 0.1, "k2": 2},
        dt.Time(0.05, 3, 10),
        1e-5,
        dt.Initial(0, variance),
        control,
        matrices,
    )
    assert result.series["outputs"][-1, 0] == pytest.approx(0.5, abs=0.02)


def test_building():
    control, time = dt.Control(input_weight=1e-6), dt.Time(0.02, 3, 25)
    result = run_from_files(
        "building",
        {"scale": 1},
        time,
        1e-6,
        dt.Initial([0] * 24 + [0.1] * 24, 1e-8),
        control,
        lambda m: {"A": {"scale": m("A")}},
    )
    outputs = result.series
    assert np.linalg.norm(outputs["outputs"]) < np.linalg.norm(outputs["uncontrolled_outputs"])
