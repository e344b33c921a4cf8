import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from support import rod, scalar_case

import dtwin_pde as dt
from dtwin_pde.studies.check import check


def matrix_case(A, B, C, prior, **settings):
    system = dt.matrix_system(
        parameters={"k": prior}, A=A, B=B, C=C, noise=dt.Noise(0.01), initial=dt.Initial(1, 0.1)
    )
    return dt.Case(system, dt.Time(0.1, 3), **settings)


def test_check_finds_an_isolated_singular_value_between_its_probes():
    report = check(dt.load_case("two-mass-stable", {"parameters.stiffness.high": 2.3}))
    assert not report["detectable"]
    assert "near this value only" in report["problems"][-1]
    assert check(dt.load_case("oscillator-unstable"))["problems"] == []


def test_check_names_the_mode():
    report = check(matrix_case([[-1, 0], [0, "k"]], [[1], [0]], [[1, 1]], dt.Uniform(1, 2)))
    assert (report["stabilizable"], report["detectable"]) == (False, True)
    assert "eigenvalue 1.5, mainly in state(s) 2" in report["problems"][0]


@pytest.mark.fenicsx
def test_check_finds_a_mode_of_a_reduced_pde_that_nothing_touches():
    middle = {
        "actuators": [dt.Actuator(name="u", box=[0.4, 0.6])],
        "sensors": [dt.Sensor(name="T", point=[0.5])],
    }
    system = rod(
        mesh={"interval": [0, 1], "cells": 400}, diffusion="0.03 * k", reaction=-1, **middle
    )
    report = check(dt.Case(system, dt.Time(0.1, 5)))
    assert (report["stabilizable"], report["detectable"]) == (False, False)


def test_a_study_is_calibrated_and_repeats_run():
    case = scalar_case(dt.Uniform(-1, 1), 0.5, end=3)
    summary = dt.study(case, 100, truths=True).summary()
    assert 0.82 <= summary["coverage"] <= 0.97
    assert summary["parameters"]["rate"]["rms_error"] == pytest.approx(
        summary["parameters"]["rate"]["rms_std"], rel=0.25
    )
    runs = dt.study(case, 2, seed=3).runs
    assert runs["cost"][1] == pytest.approx(dt.run(case, seed=4).summary["cost"])
    assert runs["reference_cost"][1] == pytest.approx(
        dt.run(scalar_case(0.5, end=3), seed=4).summary["cost"]
    )


def test_placement_is_exact_for_a_linear_gaussian_problem():
    system = dt.matrix_system(
        parameters={"k": dt.Normal(0, 2)},
        **{"A": [[-1, 0], [0, -1]], "offset": ["k", 0], "C": [[0, 1], [1, 0], [0.5, 0]]},
        noise=dt.Noise(0.5),
        initial=dt.Initial(0, 1),
    )
    placement = dt.place(dt.Case(system, dt.Time(0.1, 3)), 1)
    decay = np.exp(-0.1 * np.arange(31))
    information = (1 - decay) @ np.linalg.solve(
        0.5 * np.eye(31) + np.outer(decay, decay), 1 - decay
    )
    assert placement.chosen == ["z2"]
    assert placement.information == pytest.approx([0, np.log(1 + 4 * information) / 2], abs=1e-4)
    assert placement.spread[1, 0] == pytest.approx((information + 1 / 4) ** -0.5, rel=1e-4)


def test_placement_keeps_unstable_modes_in_sight():
    case = matrix_case([[0.5, 0, 0], [0, 0.5, 0], [0, 0, "-k"]], None, np.eye(3), dt.Uniform(1, 2))
    assert sorted(dt.place(case, 2).chosen) == ["z1", "z2"]
    assert dt.place(case, 1, keep=["z1", "z2"]).chosen == ["z3"]
    with pytest.raises(dt.InputError, match="detectable"):
        dt.place(case, 1)


@pytest.mark.fenicsx
def test_placement_against_enumeration_and_with_spacing():
    points = np.linspace(0, 1, 11)[:, None]
    system = rod(
        parameters={"a": dt.Uniform(0.05, 0.3), "b": dt.Uniform(0.05, 0.3), "c": dt.Uniform(0, 2)},
        diffusion="where(x < 0.5, a, b)",
        reaction="c",
        sensors=[dt.Sensor(name=f"T{k}", point=point) for k, point in enumerate(points)],
        initial=dt.Initial("cos(2*pi*x) + x", 0.01, 0.3),
    )
    case = dt.Case(system, dt.Time(0.05, 1))
    random, gains = np.random.default_rng(5), []
    layouts = list(itertools.combinations(range(11), 3))
    for latent in random.normal(size=(40, 3)):
        # Brute force: the stacked outputs, their covariance, and differences in the parameters.
        draw, outputs = random.normal(size=system.states), []
        for nudge in np.eye(4, 3, -1) * 1e-5:
            m = system.evaluate(system.parameters.from_latent((latent + nudge)[None]))
            rows = np.array([m.C[0] @ expm(m.A[0] * 0.05 * j) for j in range(21)])
            outputs.append(rows @ (m.mean[0, :, 0] + m.root[0] @ draw))
        slopes, seen = (
            (np.array(outputs[1:]) - outputs[0]).T / 1e-5,
            (rows @ m.root[0]).swapaxes(0, 1),
        )
        for layout in map(list, layouts):
            J, S = slopes[layout].reshape(63, 3), seen[layout].reshape(63, -1)
            gains.append(
                np.linalg.slogdet(
                    np.eye(3) + J.T @ np.linalg.solve(S @ S.T + 1e-3 * np.eye(63), J)
                )[1]
                / 2
            )
    expected = dict(zip(layouts, np.reshape(gains, (40, -1)).mean(axis=0), strict=True))
    placement = dt.place(case, 3, among=points, keep=[])
    mine = expected[tuple(sorted(round(10 * x) for (x,) in placement.chosen))]
    print(mine / max(expected.values()))
    assert mine >= 0.95 * max(expected.values())
    assert placement.information[-1] == pytest.approx(mine, rel=0.1)

    spaced = dt.place(case, 2, keep=["T0"], spacing=0.4).chosen
    assert np.diff(np.sort([0, *np.ravel(spaced)])).min() >= 0.4
    with pytest.raises(dt.InputError, match="do not fit"):
        dt.place(case, 3, keep=["T0"], spacing=0.4)


def heated_rod(tolerance):
    system = rod(
        mesh={"interval": [0, 1], "cells": 200},
        reaction=-1,
        actuators=[dt.Actuator(name="u", box=[[0.1, 0.3]], gain=5)],
        noise=dt.Noise(1e-4),
        initial=dt.Initial(1, 0.25, 0.3),
    )
    reduction = dt.Reduction(tolerance=tolerance)
    return dt.Case(system, dt.Time(0.05, 2), dt.Inference(300), reduction=reduction)


def stepped(scheme):
    time = dt.Time(0.5, 10, scheme=scheme)
    return scalar_case(dt.Uniform(0, 2), 1, variance=1e-4, time=time)


@pytest.mark.parametrize(
    ("build", "coarse", "fine"), [(heated_rod, 20, 0.001), (stepped, "euler", "exact")]
)
def test_a_study_warns_of_a_model_too_coarse_for_its_intervals(build, coarse, fine):
    with pytest.warns(dt.TwinWarning, match="In 2 of 2 runs the reduction or the time scheme"):
        assert dt.study(build(coarse), 2, truths=True).summary()["numerically_sound"] == 0
    assert dt.study(build(fine), 2, truths=True).summary()["numerically_sound"] == 1
