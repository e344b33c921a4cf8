"""Reduced nonlinear models, against the unreduced ones and against the full terms."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import closed_loop, rod

import dtwin_pde as dt
from dtwin_pde.core.model_error import Envelope
from dtwin_pde.core.training.full_tangent import tangent_log_likelihood
from dtwin_pde.core.training.shadow import shadow_error
from dtwin_pde.discretization.reduction.cache import load_basis, save_basis
from dtwin_pde.discretization.reduction.polynomials import polynomials, projected_exactly
from dtwin_pde.runs.fit import Fit
from dtwin_pde.systems.expressions import parse
from dtwin_pde.systems.nonlinear_terms import NOW, PointTerm

TRUTH = np.array([0.6])


def point_term(random, *sources):
    names = ["a", "b", "f", "k", "t"]
    expressions = tuple(parse(source, names).renamed({"t": NOW}) for source in sources)
    reads, tests = (sparse.csr_array(random.normal(size=(7 * n, 9))) for n in (2, len(sources)))
    return PointTerm(expressions, ("a", "b"), reads, tests, {"f": random.normal(size=7)})


@given(
    st.sampled_from(["a * b", "(a - 2)**2 / (1 + k**2)", "k * f * a * (1 - b) + exp(f)", "f"]),
    st.sampled_from(["-b * b * sin(f)", "sin(t) * a + k"]),
    st.integers(0, 100),
)
def test_polynomials_are_projected_exactly(first, second, seed):
    random = np.random.default_rng(seed)
    term = point_term(random, first, second)
    left, right, q = (random.normal(size=shape) for shape in ((9, 3), (9, 4), (5, 4)))
    symbols = {"k": random.normal(size=(5, 1)), NOW: np.float64(0.7)}
    parts, whole = projected_exactly(polynomials(term), left, right), term.transformed(left, right)
    for method in ("loads", "slopes"):
        found = sum(getattr(part, method)(q, symbols) for part in parts)
        np.testing.assert_allclose(found, getattr(whole, method)(q, symbols), atol=1e-8)


@pytest.mark.parametrize("source", ["a**3", "a / b", "exp(k * f) * a * b", "t * a * b", "abs(a)"])
def test_other_terms_need_a_quadrature(source):
    assert polynomials(point_term(np.random.default_rng(0), source)) is None


@pytest.fixture(scope="module")
def radiating():
    system = rod(
        parameters={"emissivity": dt.Uniform(0.3, 0.9)},
        mesh={"interval": [0, 1], "cells": 44},
        state="T",
        capacity=2000,
        diffusion=10,
        source="-emissivity * 2.3e-6 * (T**4 - 293**4)",
        actuators=[dt.Actuator(name="Q", box=[[0, 0.2]], gain=1000, delay=3)],
        sensors=[dt.Sensor(name="T", point=[0.3], lag=3)],
        noise=dt.Noise(0.25),
        initial=dt.Initial(293, 1, 0.3),
    )
    control = dt.Control(setpoint={"T": 400}, limits={"Q": [0, 200]})
    case = dt.Case(system, dt.Time(2, 30), control=control, plant=dt.Plant({"emissivity": 0.6}))
    plant, u, z = case.simulated_plant(), np.repeat([[200.0], [30.0]], 8, axis=0), []
    for row in u:
        z.append(plant.measure())
        plant.advance(row)
    return case, dt.Log(2.0 * np.arange(16), np.array(z), u, np.empty((16, 0)))


def likelihood(model, log):
    return model.log_likelihood([TRUTH], log.z, log.u)[0]


def test_a_reduced_rod_has_the_likelihood_of_the_whole_one(radiating, tmp_path):
    case, log = radiating
    exact = likelihood(case.varied(reduction=dt.Reduction(0)).model, log)
    assert case.model.basis.error < 0.05
    assert likelihood(case.model, log) == pytest.approx(exact, abs=0.1)
    assert likelihood(Fit(case, log, 0, None).model, log) == pytest.approx(exact, abs=0.1)

    save_basis(tmp_path / "basis.npz", case.model.basis)
    basis = load_basis(tmp_path / "basis.npz")
    assert likelihood(dataclasses.replace(case).build_model(basis=basis), log) == pytest.approx(
        likelihood(case.model, log), rel=1e-12
    )
    # The check on the run finds the error of a wrong quadrature, without the whole model's filter.
    rules = {key: (points, 1.1 * scales) for key, (points, scales) in basis.rules.items()}
    wrong = dataclasses.replace(case).build_model(basis=dataclasses.replace(basis, rules=rules))
    error = abs(likelihood(wrong, log) - exact)
    assert error > 0.5
    assert shadow_error(wrong, TRUTH, wrong.record(log), None, 99) == pytest.approx(error, rel=0.1)


def test_a_linearised_rod_is_checked_against_the_full_tangent(radiating):
    case, log = radiating
    reduced, whole = (
        case.varied(reduction=dt.Reduction(tolerance, linearize=True)).model
        for tolerance in (0.05, 0)
    )
    assert reduced.basis.error < 0.05
    assert tangent_log_likelihood(reduced, TRUTH, reduced.record(log), None) == pytest.approx(
        likelihood(whole, log), abs=0.02
    )


def test_readings_beyond_the_training_are_noticed(radiating):
    case, log = radiating
    model, posterior = case.model, case.twin().posterior
    envelope, hot = Envelope.of(model), model.record(dataclasses.replace(log, z=log.z + 400))
    assert envelope.left_by(model, model.record(log), posterior) is None
    assert envelope.left_by(model, hot, posterior).startswith("T reached")
    assert envelope.widened(model, hot, posterior).left_by(model, hot, posterior) is None
    with pytest.warns(dt.TwinWarning, match="Q reached 800"):
        model.log_likelihood([TRUTH], log.z, 4 * log.u)


def test_a_model_alone_cannot_train_a_basis(radiating):
    model = radiating[0].model
    with pytest.raises(dt.InputError, match=r"Case\.build_model"):
        dt.Model(model.system, model.time, model.reduction, model.workload, None, None)


def test_four_unstable_modes_are_brought_to_zero():
    system = rod(
        parameters={"rate": dt.Uniform(90, 120)},
        mesh={"interval": [0, 1], "cells": 48},
        state="w",
        diffusion=1,
        source="rate * w - w**3",
        actuators=[dt.Actuator(name=f"u{k}", box=[[k / 4, k / 4 + 0.2]]) for k in range(4)],
        sensors=[dt.Sensor(name=f"z{k}", point=[(k + 0.5) / 4]) for k in range(4)],
        initial=dt.Initial(0, 1, 0.3),
    )
    time, control = dt.Time(0.004, 0.12, 10, tolerance=1e-4), dt.Control(input_weight=1e-5)
    truth = dt.Plant({"rate": 100}, "1 + cos(pi*x) + cos(3*pi*x)")
    case = dt.Case(system, time, dt.Inference(32), control, truth)
    twin, plant = case.twin(), case.simulated_plant()
    closed_loop(twin, plant, time.samples)
    assert case.model.small.states < 30
    assert plant.norm < 0.1
    assert twin.posterior.mean[0] == pytest.approx(100, abs=3)


def test_the_bundled_part_is_kept_from_igniting():
    coarse = {"pde.mesh.cells": [8, 8], "time.end": 0.4, "time.tolerance": 1e-4}
    case = dt.load_case(
        "runaway-2d",
        coarse | {"inference.particles": 32, "inference.max_effort": 1, "probing.amplitude": 0.1},
    )
    z, _ = closed_loop(case.twin(), case.simulated_plant(), case.time.samples)
    assert z[-4:, 0] == pytest.approx(1.5, abs=0.25)
