"""The speed of predictive control: beside do-mpc, and with limits on a field."""

import sys
import time

from common import peer, print_table

import numpy as np
from hot_spot import pressed_heat_sink
from scipy import linalg, signal

import dtwin_pde as dt

SAMPLES, TIMED = 60, 500
PLANTS = {
    "a mass on a spring, with a weak brake": {
        "A": [[0, 1], [-1, -0.1]],
        "B": [[0], [1]],
        "limits": [(0.55, 3)],
        "setpoint": [1],
        "highest": 1.15,
    },
    "an unstable pendulum": {
        "A": [[0, 1], [2, -0.1]],
        "B": [[0], [1]],
        "limits": [(-2.6, 1)],
        "setpoint": [1],
        "highest": 0.98,
    },
    "two heaters with lagging sensors": {
        "A": [[-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -0.4, 0.1], [0, 0, 0.1, -0.4]],
        "B": [[0, 0], [0, 0], [1, 0], [0, 0.5]],
        "limits": [(0, 1), (0, 1)],
        "setpoint": [1, 0.7],
        "highest": 0.95,
    },
}


def known_case(A, B, limits, setpoint, highest, horizon):
    """The first states are measured, and the very first has a limit."""
    inputs, outputs = ([f"{letter}{k}" for k in range(len(setpoint))] for letter in "uz")
    system = dt.matrix_system(
        parameters={},
        A=A,
        B=B,
        C=np.eye(len(outputs), len(A)),
        inputs=inputs,
        outputs=outputs,
        noise=dt.Noise(1e-4),
        initial=dt.Initial(0, 0),
    )
    control = dt.Control(
        method="mpc",
        input_weight=0.01,
        setpoint=dict(zip(outputs, setpoint, strict=True)),
        limits=dict(zip(inputs, limits, strict=True)),
        output_limits={"z0": (-np.inf, highest)},
        confidence=0.5,
        horizon=horizon,
    )
    return dt.Case(system, dt.Time(0.1, update_every=10_000), control=control, plant=dt.Plant())


def closed_loop(case):
    """Return the twin's states and inputs, and the median time of a step."""
    twin, plant, states, inputs, timings = case.twin(), case.simulated_plant(), [], [], []
    for _ in range(SAMPLES):
        z, start = plant.outputs, time.perf_counter()  # noise would move the twin's target
        inputs.append(twin.step(z))
        timings.append(time.perf_counter() - start)
        states.append(twin.state)
        plant.advance(inputs[-1])
    return states, inputs, np.median(timings)


def beside_do_mpc(name, horizon):
    plant = PLANTS[name]
    case = known_case(**plant, horizon=horizon)
    states, inputs, _ = closed_loop(case)
    A, B = np.array(plant["A"], dtype=float), np.array(plant["B"], dtype=float)
    C, R = np.eye(B.shape[1], len(A)), 0.01 * np.eye(B.shape[1])
    wanted = np.append(np.zeros(len(A)), plant["setpoint"])
    target = np.linalg.solve(np.block([[A, B], [C, 0 * R]]), wanted)
    A, B = signal.cont2discrete((A, B, C, 0 * R), 0.1)[:2]
    job = {
        "A": A,
        "B": B,
        "Q": C.T @ C,
        "R": R,
        "X": linalg.solve_discrete_are(A, B, C.T @ C, R),
        "state": target[: len(A)],
        "input": target[len(A) :],
        "limits": np.transpose(plant["limits"]),
        "highest": [plant["highest"], *[np.inf] * (len(A) - 1)],
        "horizon": horizon,
        "states": states,
    }
    turns = [
        (closed_loop(case)[2], np.median(peer("do_mpc_peer", "default", job)["seconds"]))
        for _ in range(3)
    ]
    own, other = np.min(turns, axis=0)
    error = np.abs(np.subtract(inputs, peer("do_mpc_peer", "strict", job)["inputs"])).max()
    return [name, horizon, 1e3 * own, 1e3 * other, other / own, f"{error:.0e}"]


def step_times(case):
    """Samples with an update are left out: a live twin does those beside its loop."""
    timings, twin, plant = [], case.twin(), case.simulated_plant()
    while len(timings) < TIMED:
        z, posterior, start = plant.measure(), twin.posterior, time.perf_counter()
        u = twin.step(z, d=plant.d)
        if twin.posterior is posterior:
            timings.append(1e3 * (time.perf_counter() - start))
        plant.advance(u)
    return *np.quantile(timings, [0.5, 0.99]), max(timings), np.median(timings[:20])


def on_the_plate(limits):
    control = {"method": "mpc", "field_limits": limits}
    case = dt.load_case("plate-2d", {"inference.particles": 64, "control": control})
    return [f"`plate-2d`, {limits}", case.system.states, *step_times(case)]


def on_the_heat_sink(resolution):
    case = pressed_heat_sink(resolution)
    return ["the heat sink", case.system.states, *step_times(case)]


if __name__ == "__main__":
    if "fields" not in sys.argv:
        print_table(
            ["plant", "horizon", "`step`, ms", "do-mpc, ms", "ratio", "largest difference in u"],
            [beside_do_mpc(name, horizon) for name in PLANTS for horizon in (30, 100)],
        )
    if "do-mpc" not in sys.argv:
        rows = [on_the_plate(limits) for limits in ([-np.inf, 2], [-0.6, np.inf], [-0.6, 2.6])]
        rows += [on_the_heat_sink(resolution) for resolution in (1, 3)]
        header = ["limits on a field", "unknowns", "median `step`, ms", "99th percentile"]
        print_table([*header, "longest", "median of the first 20"], rows)
