import threading

import numpy as np
import pytest
from oracles import kalman
from support import closed_loop, scalar_case

import dtwin_pde as dt
from dtwin_pde.core.realtime import RealtimeUpdater
from dtwin_pde.core.sampling.learner import Learner


def test_steps_go_on_while_an_update_is_stuck_and_the_observer_catches_up(monkeypatch):
    release, learn = threading.Event(), Learner.learn
    monkeypatch.setattr(Learner, "learn", lambda *given: release.wait(60) and learn(*given))
    case = scalar_case(dt.Uniform(-1, 1), 0.5)
    twin = dt.Twin(case.model, case.inference, case.control, updater=RealtimeUpdater)
    plant = case.simulated_plant()
    z, u = closed_loop(twin, plant, 20)
    assert twin.posterior.samples == 0
    release.set()
    twin.updater._running.result()
    z, u = map(np.vstack, zip((z, u), closed_loop(twin, plant, 1), strict=True))
    one = np.ones((1, 1))
    state = kalman(
        twin.estimate * one,
        one,
        one,
        0 * one,
        0.01 * one,
        np.ones(1),
        one,
        0.1 * np.arange(21),
        z,
        u,
    )[1]
    assert twin.posterior.samples == 5
    assert twin.state == pytest.approx(state)
    assert twin.update().samples == 21
    twin.updater.close()
