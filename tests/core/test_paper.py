import numpy as np
import pytest
from support import closed_loop

import dtwin_pde as dt
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.control.paper_likelihood import coupled_system, stacked_log_likelihood
from dtwin_pde.errors import Notes


@pytest.mark.parametrize(
    "name",
    ["oscillator-unstable", "two-mass-stable", pytest.param("heat-1d", marks=pytest.mark.fenicsx)],
)
def test_the_stacked_likelihood_equals_the_fast_routes(name):
    settings = {
        "control.observer": "luenberger",
        "time.update_every": 1000,
        "reduction.tolerance": 0,
    }
    case = dt.load_case(name, settings)
    twin, designer = case.twin(), Designer(case.model, case.control, Notes())
    gains, start = designer.design(twin.posterior), twin.state
    z, u = closed_loop(twin, case.simulated_plant(), 12)
    virtual = designer.sampled(gains.estimate, "crank-nicolson")
    for parameters in case.system.parameters.sample(3, np.random.default_rng(0)):
        plant, mean = (
            designer.sampled(parameters, "exact"),
            case.system.initial_mean.at(parameters).toarray()[:, 0],
        )
        coupled = coupled_system(plant, virtual, gains.K, gains.L)
        stacked = stacked_log_likelihood(coupled, plant.R, mean, np.eye(len(mean)), start, z)
        assert stacked == pytest.approx(case.model.log_likelihood([parameters], z, u)[0], rel=1e-9)


def test_algorithm_2_is_exact_after_one_window_and_too_wide_after_many():
    case = dt.load_case("oscillator-unstable", {"inference.particles": 2000})
    exact = dt.run(case)
    paper = dt.fit(
        case.varied(inference=dt.Inference(2000, "paper", paper_moves=50, paper_scale=0.015)),
        exact.log,
    )
    assert paper.updates["mean"][1] == pytest.approx(exact.updates["mean"][1], abs=0.05)
    assert paper.updates["std"][1] == pytest.approx(exact.updates["std"][1], rel=0.1)
    assert paper.posterior.std[0] > 1.5 * exact.posterior.std[0]


@pytest.mark.fenicsx
def test_heat_experiments():
    few = {"inference.particles": 100, "inference.max_effort": 1}
    short = dt.run(dt.load_case("heat-1d", few)).summary
    assert short["final_norm"] / short["initial_norm"] == pytest.approx(0.0635, abs=3e-4)
    assert short["uncontrolled_final_norm"] / short["initial_norm"] == pytest.approx(
        0.0642, abs=1e-4
    )
    long = dt.run(dt.load_case("heat-1d-unstable", few | {"time.update_every": 25})).summary
    assert long["uncontrolled_final_norm"] / long["initial_norm"] == pytest.approx(86, abs=1)
    assert long["final_norm"] < 0.05 * long["initial_norm"]
