"""Limits on a field: where it is read, its coordinates, its peaks, and what a basis misses."""

from dataclasses import replace
from functools import cache
from math import inf, nan

from mpi4py import MPI  # noqa: F401  (dolfinx needs it first)

import numpy as np
import pytest
from models import biot, dirichlet_control, eddy_currents, periodic, stokes, upwind, wave
from support import rod

import dtwin_pde as dt
from dtwin_pde.core.control.bounds import bounds_of
from dtwin_pde.core.field_estimate import Moment, field_values
from dtwin_pde.core.planning.field_gauge import FieldCoordinates
from dtwin_pde.discretization.stepping import discretize
from dtwin_pde.errors import Notes

WHOLE, NONE = dt.Reduction(0), np.empty(0)


@cache
def system_of(kind):
    model = kind()
    return dt.form_system(
        model.space,
        parameters={"k": dt.Uniform(0.7, 2)},
        mass=lambda p: model.mass(p["k"]),
        stiffness=lambda p: model.stiffness(p["k"]),
        actuators={"u": model.actuator},
        sensors=model.sensors,
        bcs=model.bcs,
        noise=dt.Noise(1e-6),
        initial=dt.Initial(),
        **model.more,
    )


@cache
def walled():
    return rod(boundary={"left": {"dirichlet": 0}, "right": {"dirichlet": 20}})


@cache
def plate():
    system = rod(
        mesh={"rectangle": [[0, 2], [0, 1]], "cells": [40, 20]},
        diffusion="0.1 * k",
        boundary={"left": {"dirichlet": 0}},
        actuators=[
            dt.Actuator(name="a", box=[[0.5, 0.7], [0.2, 0.4]], gain=20),
            dt.Actuator(name="b", box=[[1.4, 1.6], [0.6, 0.8]], gain=20),
        ],
        sensors=[dt.Sensor(name="T", point=[1, 0.5])],
        noise=dt.Noise(1e-4),
        initial=dt.Initial(0, 0.01, 0.4),
    )
    control = dt.Control(limits={"a": (0, 1), "b": (0, 1)})
    return dt.Case(system, dt.Time(0.1, 3), control=control, plant=dt.Plant())


def bounds(system, limits):
    return bounds_of(system, dt.Control(field_limits=limits))


def extremes(system, function, **place):
    field = system.field
    column = field.interpolation.column(function, system.parameters, np.arange(len(field.places)))
    values = column.at(system.parameters.median()).toarray()[:, 0]
    return [each.extreme(NONE, values) for each in bounds(system, [place | {"limits": [-99, 99]}])]


def gauges(model, limits):
    coordinates = FieldCoordinates(model)
    columns = slice(0, coordinates.size)
    return coordinates, [coordinates.gauge(each, columns) for each in bounds(model.system, limits)]


def all_nodes(gauge):
    return np.arange(np.isnan(gauge.bound.rows @ plate().system.field.fixed).sum())


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        ({}, [0, 4]),
        ({"boundary": "top"}, [2, 4]),
        ({"box": [[0.51, 0.52], [0.33, 0.34]]}, [1.17, 1.2]),
        ({"box": [[1.93, 5], [-1, 0.01]]}, [1.93, 2.02]),
        ({"boundary": "top", "box": [[0.13, 0.77], [1, 2]]}, [2.13, 2.77]),
    ],
)
def test_a_linear_field_is_read_exactly_to_the_rim_of_a_place(place, expected):
    assert extremes(plate().system, "x + 2 * y", **place) == pytest.approx(expected)


def test_a_peak_between_the_nodes_is_seen():
    # The nodes are 0.1 apart, so they miss this peak by 0.005.
    found = extremes(system_of(stokes), ["1 - (x - 0.45)**2 - (y - 0.25)**2", 0, 0], component=0)
    assert found[1] == pytest.approx(1, abs=1e-4)


def test_jumps_and_elements_without_point_values_are_read_cell_by_cell():
    system = system_of(upwind)
    values = np.arange(len(system.field.places))
    assert [b.extreme(NONE, values) for b in bounds(system, [0, 1])] == [0, values[-1]]
    found = extremes(system_of(eddy_currents), ["1 - y", "2 + x"], box=[[0.3, 0.6], [0.2, 0.7]])
    assert found == pytest.approx([0.3, 0.8, 2.3, 2.6])


def test_each_component_and_side_has_its_own_bound():
    limits = [
        {"subspace": 0, "limits": [-inf, 1], "name": "flow"},
        {"subspace": 1, "limits": [-2, inf], "box": [[0, 0.5], [0, 1]]},
    ]
    named = ["flow[0] ≤ 1", "flow[1] ≤ 1", "sub-space 1 in [0, 0.5] × [0, 1] ≥ -2"]
    assert list(map(str, bounds(system_of(stokes), limits))) == named
    assert list(map(str, bounds(system_of(stokes), {"1": [0, inf]}))) == ["sub-space 1 ≥ 0"]
    assert list(map(str, bounds(plate().system, {"top": [0, inf]}))) == ["the field at top ≥ 0"]
    with pytest.raises(dt.InputError, match="units may differ; say which"):
        bounds(system_of(stokes), [0, 1])


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ([30, 0], "low below high"),
        ([0, nan], "low below high"),
        ([False, True], "low below high"),
        (85, "low below high"),
        ({"lfet": [0, 30]}, r"field_limits.lfet: unknown region or boundary.*mean 'left'"),
        ([{"limits": [0, 30], "region": "left"}], "entry 1: 'left' is a boundary"),
        ([{"limits": [0, 30]}, {"limits": [0, 1], "box": [[2, 3]]}], "entry 2: it is empty"),
        ([{"limits": [0, 30], "box": [[0, nan]]}], "box must be a finite number"),
        ([{"limits": [0, 30], "bxo": [[0, 1]]}], "Did you mean 'box'"),
        ([{"limits": [0, 30], "component": True}], "component must be a whole number"),
        ([{"box": [[0, 1]]}], "give a table with limits"),
        ([0, 10], r"holds the field at 20 near \(1\), so no input"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(dt.InputError, match=message):
        bounds(walled(), limits)


def test_walls_at_or_within_the_limits_are_harmless():
    assert not bounds(walled(), {"right": [0, 30]})
    model = dt.Case(walled(), dt.Time(0.1, 1)).model
    coordinates, (low, high) = gauges(model, [0, 30])
    state = np.append(np.full(19, 5.0), 1)
    watched = coordinates.maps(np.ones((1, 1)))[0] @ state
    assert high.net_rows @ watched == pytest.approx(np.full(19, 5))
    assert not high.allowance(high.net, np.ones(1), 0.0).any()
    values = field_values(model, state[:19], np.ones(1), Moment(np.ones(1), NONE, 0))
    assert (low.bound.extreme(NONE, values), high.bound.extreme(NONE, values)) == (5, 20)


def moving_walls():
    system = rod(
        parameters={"k": dt.Uniform(0.5, 2), "wall": dt.Uniform(1, 3)},
        mesh={"rectangle": [[0, 2], [0, 1]], "cells": [8, 6]},
        diffusion="k * (1 + fan)",
        disturbances=["air", "fan"],
        boundary={"left": {"dirichlet": "exp(wall) * y + 1"}, "right": {"dirichlet": "k * air"}},
        actuators=[dt.Actuator(name="u", box=[[0.5, 1], [0, 1]])],
        sensors=[dt.Sensor(name="T", point=[1, 0.5], lag=0.2)],
        noise=dt.Noise(1.0),
    )
    return dt.Case(system, dt.Time(0.1, 1), reduction=dt.Reduction(ranges={"fan": [0, 1]}))


@pytest.mark.parametrize("kind", [stokes, biot, periodic, dirichlet_control, wave, moving_walls])
def test_the_coordinates_give_the_twins_field_at_each_draw(kind):
    if kind is moving_walls:
        model = kind().model
    else:
        reduction = dt.Reduction(1.0) if kind is stokes else WHOLE
        model = dt.Case(system_of(kind), dt.Time(0.05, 1), reduction=reduction).model
    random, system = np.random.default_rng(0), model.system
    draws = system.parameters.sample(3, random)
    pairs = [(model, draws)]
    if system.signals:
        pairs.append((model, np.column_stack([draws, [0.1, 0.5, 0.9]])))
    else:
        pairs.append((model.knowing(draws[0]), draws[:, :0]))
    for each, parameters in pairs:
        coordinates, found = gauges(
            each, [{"subspace": len(system.field.parts) - 1, "limits": [-99, 99]}]
        )
        maps, high = coordinates.maps(parameters), found[1]
        reading = high.bound.rows[np.isnan(high.bound.rows @ system.field.fixed)]
        for k, draw in enumerate(parameters):
            state = random.normal(size=each.small.states)
            acting = np.append(1, random.normal(size=system.G.shape[1] - 1))
            values = reading @ field_values(each, state, draw, Moment(acting, NONE, 0))
            watched = maps[k % len(maps)] @ np.append(state, acting)
            assert np.sort(high.net_rows @ watched) == pytest.approx(np.sort(values), abs=1e-9)


@pytest.fixture(scope="module")
def courses():
    """The full plant's field and the small model's, under inputs that jump about their range."""
    model, rows = plate().model, []
    for seed in range(4):
        plant, random = plate().simulated_plant(seed), np.random.default_rng(seed)
        step = discretize(model.small.evaluate(plant.truth[None]), model.step)
        state = model.restrict(plant.state)
        for u in random.uniform(0, 1, (6, 2)).repeat(5, axis=0):
            elapsed, forcing = plant.time, np.append(u, 1)
            plant.advance(u)
            state = step.transition[0] @ state + step.gain[0] @ forcing
            true = plant.system.field.values(plant.state, plant.acting)
            rows.append((state, true, plant.acting, elapsed))
    return rows


def test_the_peaks_are_those_of_a_search_through_all_nodes(courses):
    directions = np.array([row[0] for row in courses])
    for gauge in gauges(plate().model, [-9, 9])[1]:
        assert len(gauge.net) == 256 < len(all_nodes(gauge))
        values = directions @ gauge.rows(all_nodes(gauge)).T
        peaks = gauge.peaks(values[:, gauge.net].argmax(axis=1), directions)
        assert np.mean(peaks == values.argmax(axis=1)) > 0.95
        misses = values.max(axis=1) - values[np.arange(len(peaks)), peaks]
        assert np.all(misses < 0.005 * np.ptp(values, axis=1))


def test_a_peak_is_climbed_from_afar():
    gauge = gauges(plate().model, [-9, 9])[1][1]
    rows = gauge.rows(all_nodes(gauge))
    # The field that is nearest to a spike has its peak about there.
    spikes = np.arange(256, len(rows), 7)
    directions = np.linalg.pinv(rows).T[spikes]
    values = directions @ rows.T
    starts = values[:, gauge.net].argmax(axis=1)
    found = gauge.peaks(starts, directions) == values.argmax(axis=1)
    assert found.mean() > 0.95 > np.mean(starts == values.argmax(axis=1))


def test_the_allowance_covers_the_full_plant_without_waste(courses):
    gauge, beyond, used = gauges(plate().model, [-9, 9])[1][1], [], []
    nodes, moving = all_nodes(gauge), np.isnan(plate().system.field.fixed)
    for state, true, acting, elapsed in courses:
        own, allowance = gauge.rows(nodes) @ state, gauge.allowance(nodes, acting, elapsed)
        beyond.append([true[moving].max() - each.max() for each in (own, own + allowance)])
        used.append(allowance[own.argmax()] / own.max())
    without, within = np.transpose(beyond)
    assert np.mean(without > 0) > 0.25
    assert np.mean(within > 0) < 0.02
    assert np.median(used) < 0.03


def test_the_set_up_serves_all_twins_and_does_not_depend_on_which_came_first():
    def allowance(model):
        gauge = gauges(model, [-9, 9])[1][1]
        return gauge.allowance(gauge.net, np.ones(3), 0.3)

    first, solves, system = allowance(plate().model), [], plate().system

    def factorize(matrix):
        solves.append(matrix.shape)
        return system.factorize(matrix)

    case = plate().varied(system=replace(system, factorize=factorize))
    model = case.build_model(basis=plate().model.basis)
    assert allowance(model.knowing(np.array([0.6]))) == pytest.approx(first)
    assert solves
    solves.clear()
    assert allowance(model.knowing(np.array([1.9]))) == pytest.approx(allowance(model))
    assert not solves


def test_a_basis_that_neglects_the_field_is_named():
    basis = plate().model.basis
    model = replace(plate()).build_model(basis=replace(basis, vectors=basis.vectors[:, :3]))
    with pytest.warns(dt.TwinWarning, match="may miss the field by up to .* lower reduction.tol"):
        gauges(model, [-9, 9])
    gauges(plate().model, [-9, 9])
    assert not plate().model.notes


def test_a_limit_that_the_plant_starts_on_does_not_push_it_away():
    model = plate().model.knowing(np.ones(1))
    model.notes = Notes()
    with pytest.warns(dt.TwinWarning, match="starts on the limit the field ≥ 0"):
        low, high = gauges(model, [0, 9])[1]
    late = np.array([1.0, 0, 0]), 99.0
    assert low.allowance(low.net, *late).max() < 0 < high.allowance(high.net, *late).min()


def test_a_sudden_move_of_a_field_that_was_far_from_its_limit_has_its_margin():
    """At rest the unknown gain makes no margin, and at σ̂ the new set point is well within reach."""
    heater = dt.Actuator(name="heat", box=[[0, 1]], gain="g")
    system = rod(parameters={"g": dt.LogUniform(0.2, 5)}, diffusion=1, actuators=[heater])
    control = dt.Control(
        method="mpc", setpoint={"T": 0}, field_limits=(-np.inf, 1), input_weight=1e-8
    )
    twin = dt.Case(system, dt.Time(0.1, update_every=9), dt.Inference(256), control).twin()
    twin.step([0])
    u = twin.step([0], setpoint={"T": 0.6})[0]
    assert 0.6 < 0.1 * u * 0.2 * 25**0.95 < 1.1
