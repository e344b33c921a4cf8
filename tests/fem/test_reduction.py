import numpy as np
import pytest
from scipy.sparse.linalg import splu
from support import rod

import dtwin_pde as dt
from dtwin_pde.discretization.reduction.reducer import Reducer
from dtwin_pde.systems.parametric import FieldTerm

PRIORS = {"a": dt.Uniform(-1, 1), "b": dt.Uniform(-1, 1)}


def square_case(cells, **changes):
    system = rod(
        parameters=PRIORS,
        mesh={"rectangle": [[0, 1], [0, 1]], "cells": cells},
        actuators=[dt.Actuator(name="u", box=[[0.1, 0.4], [0.2, 0.5]], gain=10)],
        sensors=[dt.Sensor(name="T1", point=[0.8, 0.3]), dt.Sensor(name="T2", point=[0.3, 0.9])],
        **{"reaction": -0.5, "initial": dt.Initial("1 + cos(pi*x)", 0.5)} | changes,
    )
    return dt.Case(
        system,
        dt.Time(0.05, 2, 10),
        dt.Inference(200, max_effort=1),
        plant=dt.Plant({"a": 0.6, "b": -0.4}),
    )


def stacked_log_likelihood(system, parameters, log):
    """The density of all samples at once, from the exponential of the whole mesh's operator.

    That is Cauchy's integral along the parabola of Trefethen, Weideman and Schmelzer (2006), which
    is right to round-off for a real spectrum.
    """
    M, A, B, C, mean = (
        m.at(parameters) for m in (system.M, system.A, system.B, system.C, system.initial_mean)
    )
    angles = np.pi * (np.arange(16) + 0.5) / 16  # the other half is the conjugate
    nodes = 32 * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    weights = 2 * np.exp(nodes) * (0.25 + 0.2388j * angles)
    solvers = [splu((node * M - 0.05 * A).tocsc()) for node in nodes]

    def integral(loads, weights):
        return sum(w * lu.solve(loads + 0j) for w, lu in zip(weights, solvers, strict=True)).real

    gain = integral(0.05 * B.toarray(), weights / nodes)
    state, rows, expected = mean.toarray(), [C.toarray()], []
    for u in log.u:
        expected.append(C @ state[:, 0])
        state = integral(M @ state, weights) + gain @ u[:, None]
        rows.append((M @ integral(rows[-1].T, weights)).T)  # M and A are symmetric
    seen, error = np.vstack(rows[:-1]), (log.z - expected).ravel()
    covariance = 0.5 * seen @ seen.T + 1e-3 * np.eye(len(error))
    return (
        -(error @ np.linalg.solve(covariance, error) + np.linalg.slogdet(2 * np.pi * covariance)[1])
        / 2
    )


@pytest.mark.parametrize(
    "diffusion",
    ["0.2 + 0.1*a*(x < 0.5) + 0.05*b*y", "0.2 * exp(a*cos(pi*x) + b*x*y)"],
    ids=["affine", "log-linear"],
)
def test_likelihood_on_2000_unknowns(diffusion):
    case = square_case(44, diffusion=diffusion)
    result = dt.run(case)
    draws, log, small = result.posterior.draws(3), result.log, case.model.small
    full = [stacked_log_likelihood(case.system, draw, log) for draw in draws]
    assert case.system.states > 2000 > 20 * small.states
    np.testing.assert_allclose(case.model.log_likelihood(draws, log.z, log.u), full, atol=0.1)
    assert case.model.full_order_log_likelihood(draws[0], case.model.record(log)) == pytest.approx(
        full[0], abs=0.01
    )
    for term in (term for term in small.A.terms if isinstance(term, FieldTerm)):
        assert term.size < len(case.system.field.cell_types) / 4
        assert np.linalg.eigvalsh(term.stack()).max() < 1e-9


@pytest.mark.parametrize(
    "changes",
    [
        {
            "diffusion": 0.1,
            "advection": ["1 + 0.5*a", "0.3*b"],
            "reaction": 0,
            "boundary": {"left": {"dirichlet": 1}},
        },
        {"diffusion": 0.2, "capacity": "1 + (0.5*a + 0.3*b) * (x < 0.5)"},
        {"diffusion": "0.2 + 0.1*a", "noise": dt.Noise(1e-3, "0.01 * exp(b)")},
        {"diffusion": "0.2 + 0.1*a", "initial": dt.Initial("exp(b*x)", 0)},
    ],
    ids=["advection", "capacity", "process noise", "uncertain initial field"],
)
def test_against_the_unreduced_model(changes):
    case = square_case(14, **changes)
    result = dt.run(case)
    draws, log = result.posterior.draws(2), result.log
    whole = case.varied(reduction=dt.Reduction(tolerance=0)).model
    assert case.model.small.states < whole.small.states / 2
    np.testing.assert_allclose(
        *(m.log_likelihood(draws, log.z, log.u) for m in (case.model, whole)), atol=0.1
    )
    for draw in draws:
        rates = [
            np.linalg.eigvals(m.small.evaluate(draw[None]).A[0]).real.max()
            for m in (case.model, whole)
        ]
        assert (rates[0] < 0) == (rates[1] < 0)


def test_the_basis_is_cached_by_content(monkeypatch):
    def case(diffusion):
        return dt.Case(
            rod(
                mesh={"interval": [0, 1], "cells": 70}, diffusion=diffusion, initial=dt.Initial("x")
            ),
            dt.Time(0.01, 1),
        )

    first = case("1.5 * k").model.basis.vectors
    monkeypatch.setattr(Reducer, "run", lambda *_: pytest.fail("reduced again"))
    np.testing.assert_array_equal(case("1.5 * k").model.basis.vectors, first)
    with pytest.raises(pytest.fail.Exception):
        case("1.6 * k").build_model()


def test_too_small_a_basis_is_reported_before_and_after_the_run():
    case = square_case(14, diffusion="0.2 + 0.1*a").varied(reduction=dt.Reduction(max_states=5))
    warnings = " ".join(dt.run(case).summary["warnings"])
    assert "above reduction.tolerance" in warnings
    assert "At the posterior" in warnings
    assert "It stopped at reduction.max_states" in warnings


def test_a_narrow_source_anywhere_is_within_the_tolerance():
    source = "exp(-((x - 0.5 - 0.3*a)**2 + (y - 0.5 - 0.3*b)**2) / 0.01) / (0.01 * pi)"
    case = square_case(20, diffusion=0.5, reaction=0, source=source, initial=dt.Initial(0))
    reduced, whole = case.model.small, case.system
    assert not case.model.notes
    assert reduced.states < 40
    for a, b in np.random.default_rng(1).uniform(-1, 1, (8, 2)):
        cases = [
            dt.Case(system, dt.Time(1), plant=dt.Plant({"a": a, "b": b}, 0))
            for system in (reduced, whole)
        ]
        plants = [each.simulated_plant() for each in cases]
        for plant in plants:
            plant.advance([0.0])
        np.testing.assert_allclose(*(plant.outputs for plant in plants), atol=0.05 * 1e-3**0.5)


@pytest.mark.parametrize(
    ("size", "memory", "warned"),
    [(1, 10_000, False), (3000, 10_000, True), (1, 30, False), (3000, 30, True)],
)
def test_a_live_twin_notices_inputs_that_its_reduction_was_not_made_for(size, memory, warned):
    case = square_case(14, diffusion="0.2 + 0.1*a", reaction=1)
    twin = case.varied(inference=dt.Inference(200, memory=memory)).twin()
    plant, applied = case.simulated_plant(), None
    for row, sign in enumerate(np.random.default_rng(1).choice([-1.0, 1.0], 120)):
        twin.step(plant.measure(), applied=applied)
        applied = [sign * (size if row > 40 else 1)]
        plant.advance(applied)
    note = twin.notes.get("reduction at the posterior", "")
    assert ("u reached 3e+03" in note) == bool(note) == warned


def test_the_interval_of_a_diverged_run_is_flagged():
    system = rod(
        mesh={"interval": [0, 10], "cells": 100},
        reaction=-1,
        actuators=[dt.Actuator(name="u", box=[[0.1, 10]], gain=5)],
        sensors=[dt.Sensor(name="T", box=[[0, 0.2]])],
        noise=dt.Noise(1e-4),
        initial=dt.Initial(1, 0.01),
    )
    case = dt.Case(system, dt.Time(0.05, 1.8), dt.Inference(200), plant=dt.Plant({"k": 0.8}, 1))
    result = dt.run(case)
    assert result.summary["verdict"] == "diverged"
    assert not result.summary["numerically_sound"]
    assert "Do not rely on the estimates" in str(result)
