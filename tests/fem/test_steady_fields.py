"""Steady states of PDEs, against published critical loads and closed forms."""

import numpy as np
import pytest

import dtwin_pde as dt

SLAB = {"mesh": {"interval": [-1, 1], "cells": 40}}
DISC = {"mesh": {"interval": [0, 1], "cells": 30}, "geometry": "axisymmetric"}
SQUARE = {"mesh": {"rectangle": [[0, 1], [0, 1]], "cells": 8}, "degree": 2}


def body(prior, shape, cold, source="delta * exp(T)", point=(0.0,), **more):
    return dt.pde_system(
        parameters={"delta": prior},
        state="T",
        source=source,
        boundary={side: {"dirichlet": 0} for side in cold},
        sensors=[dt.Sensor(name="centre", point=point)],
        noise=dt.Noise(1e-4),
        **{"diffusion": 1, "initial": dt.Initial()} | shape | more,
    )


@pytest.mark.parametrize(
    ("shape", "cold", "point", "prior", "critical"),
    [
        (SLAB, ["left", "right"], [0], (0.5, 1), 0.87846),
        (DISC, ["right"], [0], (5, 8), 2.0),
        (SQUARE, ["left", "right", "bottom", "top"], [0.5, 0.5], (6, 9), 6.80812),
    ],
)
def test_check_finds_the_critical_load(shape, cold, point, prior, critical):
    findings = dt.check(dt.Case(body(dt.Uniform(*prior), shape, cold, point=point)))
    assert [fold["value"] for fold in findings["folds"]] == pytest.approx([critical], rel=0.005)
    assert ("steady_state" in findings) == (np.mean(prior) < critical)
    share = min((prior[1] - critical) / np.ptp(prior), 1)
    assert findings["no_steady_state"]["share"] == pytest.approx(share, abs=0.04)
    assert "fold" in findings["problems"][0]


def test_a_set_point_finds_the_upper_branch():
    """T = 2 log(cosh(c) / cosh(c x)) is steady at delta = 2 (c / cosh(c))²."""
    heater = dt.Actuator(name="heater", box=[[-1, 1]])
    system = body(dt.Uniform(0.2, 1), SLAB, ["left", "right"], actuators=[heater])
    control = dt.Control(setpoint={"centre": 2 * np.log(np.cosh(2))})
    found = dt.steady_state(dt.Case(system, control=control), [2 * (2 / np.cosh(2)) ** 2])
    field = found.function()
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    assert field.x.array == pytest.approx(2 * np.log(np.cosh(2) / np.cosh(2 * x)), abs=0.005)
    assert found.inputs == pytest.approx([0], abs=0.02)
    assert found.eigenvalues[0].real > 0 > found.eigenvalues[1].real


def test_an_insulated_rod_keeps_its_heat():
    shape = {"mesh": {"interval": [0, 1], "cells": 150}, "diffusion": "delta * (1 + T**2)"}
    system = body(dt.Uniform(1, 2), shape, [], 0)
    found = dt.steady_state(dt.Case(system, control=dt.Control(guess="4 * x")))
    assert found.state == pytest.approx(2, rel=1e-8)


def test_chafee_infante_is_judged_at_zero():
    shape = {"mesh": {"interval": [0, 1], "cells": 300}, "degree": 2}
    initial = dt.Initial(mean="9 + x")
    system = body(dt.Uniform(80, 120), shape, [], "delta * T - T**3", initial=initial)
    findings = dt.check(dt.Case(system))
    exact = 100 - (np.pi * np.arange(6)) ** 2
    assert np.array(findings["eigenvalues"])[:, 0] == pytest.approx(exact, rel=1e-6)
    assert findings["steady_state"]["norm"] == 0
    assert findings["folds"] == []
    assert all(course["complete"] for course in findings["branches"])
