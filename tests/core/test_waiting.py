"""An instability that is in doubt is fought only once waiting would cost more."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from support import closed_loop

import dtwin_pde as dt
from dtwin_pde.core.control.design import Designer
from dtwin_pde.core.sampling.posterior import Posterior
from dtwin_pde.errors import Notes

pytestmark = pytest.mark.filterwarnings("ignore::dtwin_pde.TwinWarning")
STEP = 0.1


def weakly_driven(truth=-0.3, *, every="auto", push=0.1, rates=(-1, 1), start=1, **control):
    """y' = rate · y + push · u. Fighting a positive rate takes a gain of 2 · rate / push."""
    system = dt.matrix_system(
        parameters={"rate": dt.Uniform(*rates)},
        **{"A": [["rate"]], "B": [[push]], "C": [[1]]},
        noise=dt.Noise(0.3),
        initial=dt.Initial(start, start**2),
    )
    settings = {"inference": dt.Inference(200), "control": dt.Control(**control)}
    plant = dt.Plant({"rate": truth}, [start])
    return dt.Case(system, dt.Time(STEP, 12, every), plant=plant, **settings)


def riccati_gain(rate, push=0.1):
    a, b = np.exp(rate * STEP), push * np.expm1(rate * STEP) / rate
    x = linalg.solve_discrete_are([[a]], [[b]], [[1]], [[1]]).item()
    return -a * b * x / (1 + b * b * x)


def designer_of(case):
    return Designer(case.build_model(), case.control, Notes())


def believing(chance, rate=0.2, estimate=None):
    """The plant grows at `rate` with this chance, and otherwise decays at it."""
    particles, weights = np.array([[rate], [-rate]]), np.array([chance, 1 - chance])
    return Posterior(("rate",), particles, weights, np.array([estimate or rate]), 0.0, 1)


@pytest.mark.parametrize("every", ["auto", 10, 30])
def test_it_acts_at_the_odds_where_both_mistakes_cost_the_same(every):
    strong, gentle = riccati_gain(0.2), riccati_gain(-0.2)
    per_step = np.exp(0.2 * STEP) + gentle * 0.1 * np.expm1(0.2 * STEP) / 0.2
    growth = 4 * per_step ** (2 * (1 if every == "auto" else every))
    odds = (1 + strong**2) / (1 + gentle**2) / growth
    even = odds / (1 + odds)
    below, above = (
        designer_of(weakly_driven(every=every)).design(believing(even + shift))
        for shift in (-0.03, 0.03)
    )
    assert (below.waiting, above.waiting) == (True, False)
    assert [below.K.item(), above.K.item()] == pytest.approx([gentle, strong], rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "waits"),
    [
        ({}, True),
        ({"limits": {"u": (-20, 20)}}, True),
        ({"limits": {"u": (-4, 4)}}, False),  # too weak for a state that has doubled
        ({"limits": {"u": (-20, 0)}}, False),
        ({"method": "mpc", "rate_limits": {"u": 5}}, False),
        ({"method": "mpc", "rate_limits": {"u": 500}, "output_limits": {"z": (-3, 3)}}, True),
        ({"push": 1}, False),  # the fight is cheap
        ({"every": 10**6}, False),
    ],
)
def test_it_does_not_wait_where_that_is_risky_or_needless(settings, waits):
    assert designer_of(weakly_driven(**settings)).design(believing(0.65)).waiting == waits


def test_a_small_doubt_is_not_worth_a_wait_however_dear_the_fight():
    designs = [designer_of(weakly_driven(push=1e-3)).design(believing(p)) for p in (0.92, 0.97)]
    assert [gains.waiting for gains in designs] == [True, False]


def test_a_fight_goes_on_while_the_posterior_wavers():
    designer = designer_of(weakly_driven())
    course = [(0.65, 0.2), (0.95, 0.2), (0.65, 0.2), (0.35, -0.2), (0.15, -0.2), (0.65, 0.2)]
    gains = [designer.design(believing(p, estimate=at)).K.item() for p, at in course]
    expected = [riccati_gain(rate) for rate in (-0.2, 0.2, 0.2, 0.2, -0.2, -0.2)]
    assert gains == pytest.approx(expected, rel=1e-6)


def test_no_draws_are_made_while_the_last_gain_serves(monkeypatch):
    designer = designer_of(weakly_driven())
    designer.design(believing(1.0))
    monkeypatch.delattr(Posterior, "draws")
    assert designer.design(believing(0.7, 0.21)).K.item() == pytest.approx(riccati_gain(0.21))


def test_misleading_first_readings_cost_little():
    """The readings rise for a while, though the plant decays."""
    twin = weakly_driven().twin(0)
    inputs, estimates = [], []
    for z in [*np.linspace(0.9, 1.7, 12), *0.8 * np.exp(-0.03 * np.arange(40))]:
        inputs.append(twin.step([z]).item())
        estimates.append(twin.estimate.item())
    assert abs(riccati_gain(max(estimates))) > 5
    assert np.abs(inputs).max() < 3
    assert "waiting" not in twin.notes


@pytest.mark.parametrize("method", ["riccati", "mpc"])
def test_a_wait_ends_when_the_plant_is_unstable_and_survives_a_restart(method):
    case = weakly_driven(0.5, method=method)
    twin, plant, resumed = case.twin(1), case.simulated_plant(1), case.twin(1)
    while not (twin.samples and "waiting" in twin.notes):
        closed_loop(twin, plant, 1)
        assert twin.samples < 30
    resumed.restore(twin.snapshot())
    assert "waiting" in resumed.notes
    readings, inputs = closed_loop(twin, plant, 100)
    assert np.array_equal([resumed.step(z) for z in readings], inputs)
    assert plant.norm < 0.5
    assert not twin.notes
    assert not twin.alarm_count


def test_a_wait_ends_though_the_estimate_stays():
    case = weakly_driven(0.5)
    twin = case.twin(1)
    closed_loop(twin, case.simulated_plant(1), 40)
    estimate, designer = twin.update().estimate, twin.updater.learning.designer
    state = designer.snapshot()
    designer.restore(replace(state, gains=replace(state.gains, K=0 * twin.gain, waiting=True)))
    twin.step(None)
    assert np.array_equal(twin.update().estimate, estimate)
    assert "waiting" not in twin.notes


def test_a_long_wait_has_a_note_and_no_alarm():
    """The state is far below the noise, and the prior is three to one for growth."""
    case = weakly_driven(0.01, every=5, rates=(-0.01, 0.03), push=0.001, start=1e-3)
    twin = case.twin(0)
    closed_loop(twin, case.simulated_plant(0), 400)
    assert twin.stabilizing_probability() < 0.4
    assert "waiting" in twin.notes
    assert not twin.alarm_count
