"""What runs, studies and reports say of the limits on outputs and fields."""

import csv
import warnings
from html import escape

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.signal import lfilter
from scipy.special import ndtri
from support import rod, summary

import dtwin_pde as dt
from dtwin_pde.cli.main import main
from dtwin_pde.runs.limit_counts import History
from dtwin_pde.runs.limit_verdict import is_kept
from dtwin_pde.runs.run import Run
from dtwin_pde.studies.violations import broken_promises
from dtwin_pde.viz import limit_plots, time_plots
from dtwin_pde.viz.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::dtwin_pde.TwinWarning")

NAME, MPC = "$x<b>$", dt.Control(method="mpc")
CASE = f"""
format = 1
parameters.a = {{ prior = "loguniform", low = 0.5, high = 2 }}
system = {{ A = [["-a"]], B = [["a"]], C = [[1]], inputs = ["u"], outputs = ["{NAME}"] }}
noise = {{ measurement_variance = 1e-3, process_variance = 1e-3 }}
initial = {{ mean = 0, variance = 1e-4 }}
time = {{ step = 0.1, end = 3 }}
inference.particles = 100
plant = {{}}

[control]
method = "mpc"
input_weight = 0.1
setpoint = {{ "{NAME}" = 1.5 }}
limits.u = [0, 3]
output_limits = {{ "{NAME}" = [-500, 1] }}
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "lag.toml").write_text(CASE)
    return tmp_path / "lag.toml"


def test_a_run_records_what_a_loop_by_hand_sees(path, tmp_path):
    case = dt.load_case(path)
    twin, plant, values, margins = case.twin(), case.simulated_plant(), [], []
    for _ in range(case.time.samples):
        u = twin.step(plant.measure())
        values.append(plant.outputs[0])
        margins.append(twin.margins[1])
        plant.advance(u)
    first, second = Run(case, 0, None), Run(case, 0, None)
    for _ in range(12):
        first.advance()
    second.restore(first.snapshot())
    while second.done < second.total:
        second.advance()
    dt.save_result(second.result(), tmp_path)
    series, (lower, upper) = dt.load_result(tmp_path).series, summary(tmp_path)["limits"]

    assert series["limit_value"][:, 1] == pytest.approx(values)
    for key in ("estimate", "low", "high", "margin"):
        assert series[f"limit_{key}"][:, 1] == pytest.approx([getattr(m, key) for m in margins])
    over = sum(value > 1 for value in values)
    binds = sum(value > 1 or m.binding for value, m in zip(values, margins, strict=True))
    assert (upper["samples_over"], upper["samples_binding"]) == (over, binds)
    assert upper["share_over"] == over / binds
    assert upper["least_margin"] == pytest.approx(min(m.margin for m in margins))
    assert lower["extreme"] == pytest.approx(min(values))
    assert (lower["samples_binding"], lower["share_over"], lower["kept"]) == (0, None, True)
    assert summary(tmp_path)["samples_without_plan"] == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"control.method": "riccati"}, 'use control.method = "mpc"'),
        ({"control.deadline": 1e-12}, "no plan at 31 samples"),
        ({"control.limits.u": [2, 3]}, "widen control.limits"),
        ({"plant.initial": [4], "initial.mean": 4}, "starts beyond it."),
        ({"plant.parameters.a": 8}, "The prior"),
    ],
)
def test_a_broken_limit_is_reported_with_its_cause(path, tmp_path, settings, cause):
    with pytest.warns(dt.TwinWarning, match="was broken"):
        result = dt.run(dt.load_case(path, settings))
    excess, upper = result.series["outputs"][:, 0] - 1, result.summary["limits"][1]
    assert (upper["samples_over"], upper["worst_excess"]) == ((excess > 0).sum(), excess.max())
    assert cause in result.summary["warnings"][0]
    assert f"{NAME} ≤ 1: over at {upper['samples_over']} sample" in str(result)
    page = write_report(result, tmp_path, []).read_text()
    assert escape(NAME) in page
    assert NAME not in page
    assert "verdict bad" in page


@pytest.mark.fenicsx
def test_a_field_is_judged_on_the_plants_own_mesh():
    def system(cells):
        mesh, heater = {"interval": [0, 1], "cells": cells}, dt.Actuator(name="u", box=[[0.7, 0.9]])
        return rod(mesh=mesh, actuators=[heater])

    plant = dt.Plant(system=system(30), initial="exp(-400 * (x - 0.5 - 1/30)**2)")
    control = dt.Control(field_limits=(-np.inf, 0.99))
    case = dt.Case(system(20), dt.Time(0.05, 0.1), dt.Inference(50), control, plant)
    (report,) = dt.run(case).summary["limits"]
    # The peak is on a node of the plant, and between those of the twin.
    assert report["worst_excess"] == pytest.approx(0.01)
    assert (report["kind"], report["samples_over"], report["kept"]) == ("field", 1, False)


def histories(count, memory, *, shift=0.0, holds_back=True):
    """Each sample is over the limit with a probability of 5%, unless it is shifted."""
    noise = np.random.default_rng(0).standard_normal((count, 500))
    errors = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, -200:]
    width, zero = ndtri(0.95), np.zeros(200)
    beliefs = zero, zero - width, zero + width, zero, np.full(200, holds_back)
    return [History(1, width, error + shift, *beliefs) for error in errors]


@pytest.mark.parametrize(
    ("memory", "holds_back"), [(0, True), (0, False), (0.8, True), (0.97, True)]
)
def test_chance_is_seldom_taken_for_a_broken_promise(memory, holds_back):
    runs = histories(300, memory, holds_back=holds_back)
    assert sum(not is_kept(run, MPC, np.zeros(200, dtype=bool)) for run in runs) <= 6


@pytest.mark.parametrize(("memory", "shift"), [(0, 1.0), (0.8, 1.5), (0.97, 3.0)])
def test_margins_that_are_too_small_are_noticed(memory, shift):
    runs = histories(100, memory, shift=shift)
    assert sum(not is_kept(run, MPC, np.zeros(200, dtype=bool)) for run in runs) >= 90


def test_round_off_is_no_violation():
    values = np.array([0.0, 1 + 1e-10, 1.001, np.nan])
    history = History.of({"limit_value": values[:, None]}, 0, 1, 1.0)
    assert history.over.tolist() == [False, False, True, True]


def test_a_study_warns_of_a_share_that_chance_does_not_explain():
    def warned(runs):
        counts = {
            "samples_over": [[run.over.sum()] for run in runs],
            "samples_binding": [[run.binds.sum()] for run in runs],
            "samples_at_stake": [[run.at_stake] for run in runs],
            "worst_excess": [[run.worst_excess] for run in runs],
        }
        columns = {p + key: np.array(v) for key, v in counts.items() for p in ("", "reference_")}
        return bool(broken_promises(["x"], columns | {"seed": np.arange(len(runs))}, MPC))

    sound = histories(1000, 0.97)
    assert sum(warned(sound[k::50]) for k in range(50)) <= 2
    assert warned(histories(20, 0.8, shift=0.4))
    assert not warned(histories(20, 0, shift=-0.2, holds_back=False))


def test_a_study_counts_for_the_twin_and_the_reference(path, tmp_path, capsys):
    out, sweep = tmp_path / "out", "control.method=riccati,mpc"
    with warnings.catch_warnings(action="always", category=dt.TwinWarning):
        main(["study", str(path), "--runs", "2", "--sweep", sweep, "--out", str(out)])
    printed, studies = capsys.readouterr(), summary(out)["studies"]
    rows = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    for row in rows[::2]:
        outputs = dt.run(dt.load_case(path, {"control.method": row["control.method"]})).series
        assert int(row[f"{NAME} ≤ 1 samples_over"]) == (outputs["outputs"] > 1).sum()
    for prefix, part in (("", lambda each: each), ("reference_", lambda each: each["reference"])):
        clipped, planned = (part(studies[key])["limits"][1] for key in ("riccati", "mpc"))
        over = [int(row[f"{NAME} ≤ 1 {prefix}samples_over"]) for row in rows]
        assert [clipped["samples_over"], planned["samples_over"]] == [sum(over[:2]), sum(over[2:])]
        assert planned["worst_excess"] < 0.05 < 0.3 < clipped["worst_excess"]
    assert [row["samples_without_plan"] for row in rows] == ["", "", "0", "0"]
    assert "MPC that knows σ" in printed.out
    assert printed.err.count("was broken") == 1


def test_pictures_show_near_limits_and_name_far_ones(path, tmp_path, monkeypatch):
    result = dt.run(dt.load_case(path, {"control.schedule": {NAME: [[2, 0.5]]}}))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, _: figures.append(figure))
    for draw in (time_plots.draw_inputs, time_plots.draw_outputs, limit_plots.draw_limits):
        draw(result, tmp_path)
    (inputs,), (outputs,), (far, _, near, _) = (figure.axes for figure in figures)

    def drawn(axis, label):
        return [list(line.get_ydata()) for line in axis.lines if line.get_label() == label]

    assert drawn(inputs, "limit") == [[0, 0], [3, 3]]
    assert drawn(outputs, "limit") == drawn(near, "limit") == [[1, 1]]
    assert drawn(outputs, "set point") == [[1.5] * 20 + [0.5] * 11]
    assert near.get_title("left") == f"{NAME} ≤ 1"
    for axis in (outputs, far):
        assert [text.get_text() for text in axis.texts] == ["↓ limit at -500"]
        assert axis.get_ylim()[0] > -2
