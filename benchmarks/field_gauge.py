"""How well the hottest point of a field is found, and covered, against the full-order plant.

    python benchmarks/field_gauge.py [RESOLUTIONS OF THE HEAT SINK]

Truths and initial states come from the prior. The inputs jump about their range at random.
"""

import sys
import time

from common import ROOT, print_table

import numpy as np

import dtwin_pde as dt
from dtwin_pde.core.control.bounds import bounds_of
from dtwin_pde.core.planning.field_gauge import FieldCoordinates
from dtwin_pde.discretization.stepping import discretize

sys.path.append(str(ROOT / "demos"))
from heat_sink import heat_sink

TRUTHS, SAMPLES, HOLD, PLACES, SETTLED = 6, 40, 5, 16, 10


def courses(case, seed):
    """Yield the small model's state, the plant's greatest value, its forcing and the time before.

    Feedback would hold an unstable mode, so the small model is given the plant's share of each.
    """
    model, random = case.model, np.random.default_rng(seed)
    plant = case.varied(plant=dt.Plant(disturbances=case.plant.disturbances)).simulated_plant(seed)
    step = discretize(model.small.evaluate(plant.truth[None]), model.step)
    factors, modes = np.linalg.eig(step.transition[0])
    growing = (modes * (abs(factors) > 1) @ np.linalg.inv(modes)).real
    low, high = np.transpose([case.control.limits.get(n, (-1, 1)) for n in case.system.inputs])
    state = model.restrict(plant.state)
    for u in random.uniform(low, high, (SAMPLES // HOLD, len(low))).repeat(HOLD, axis=0):
        elapsed, known = plant.time, plant.known
        plant.advance(u)
        state = step.transition[0] @ state + step.gain[0] @ np.append(u, known)
        state += growing @ (model.restrict(plant.state) - state)
        yield state, plant.state.max(), np.append(known, u), elapsed


def measure(name, case):
    model, start = case.model, time.process_time()
    (bound,) = bounds_of(case.system, dt.Control(field_limits=[-np.inf, 0]))
    gauge = FieldCoordinates(model).gauge(bound, slice(None))
    set_up, nodes = time.process_time() - start, np.arange(case.system.states)
    samples = [each for seed in range(TRUTHS) for each in courses(case, seed)]
    states, rows = np.array([each[0] for each in samples]), gauge.rows(nodes)

    places, start = (states @ gauge.net_rows.T).argmax(axis=1), time.process_time()
    batches = [slice(first, first + PLACES) for first in range(0, len(states), PLACES)]
    for _ in range(20):
        peaks = np.concatenate([gauge.peaks(places[each], states[each]) for each in batches])
    call = (time.process_time() - start) / 20 / len(batches)

    misses, errors, allowances = [], [], []
    for (state, true, acting, elapsed), peak in zip(samples, peaks, strict=True):
        values = rows @ state
        misses.append(values.max() - values[peak])
        errors.append(true - values[peak])
        allowances.append(gauge.allowance(np.array([peak]), acting, elapsed)[0])
    errors, allowances = (np.reshape(each, (TRUTHS, SAMPLES)) for each in (errors, allowances))
    return [
        name,
        f"{len(nodes):,}",
        f"{set_up:.0f} s",
        f"{1e6 * call:.0f} µs",
        f"{np.mean(np.array(misses) > 0):.1%}",
        f"{max(misses):.1g}",
        f"{errors[:, 0].max():.2g}, {np.median(allowances[:, 0]):.2g}",
        f"{errors[:, SETTLED:].max():.2g}, {np.median(allowances[:, SETTLED:]):.2g}",
        f"{np.mean(errors > allowances):.1%}",
    ]


if __name__ == "__main__":
    resolutions = [int(each) for each in sys.argv[1:]] or [1, 2, 3, 4]
    table = [measure("plate-2d", dt.load_case("plate-2d"))]
    table += [measure(f"heat sink {each}", heat_sink(each)) for each in resolutions]
    heads = ["case", "nodes", "set-up", f"{PLACES} peaks", "not the peak", "worst miss"]
    errors = ["first error, allowance", "later error, allowance", "beyond it"]
    print_table(heads + errors, table)
