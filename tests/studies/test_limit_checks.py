"""What `check` says of limits, against closed forms and programmes over the whole trajectory."""

import numpy as np
import pytest
from scipy import linalg
from scipy.optimize import linprog
from support import oven, rod

import dtwin_pde as dt
from dtwin_pde.cli.limit_rows import limit_rows
from dtwin_pde.studies.recovery import GrowingModes, Means
from dtwin_pde.systems.system import Matrices

INF = np.inf


def case_of(A, B, C=None, *, start=0, spread=0, loads=None, parameters=None, more=(), **control):
    system = dt.matrix_system(
        parameters=parameters or {},
        A=A,
        B=B,
        C=C or np.eye(len(A))[:1].tolist(),
        noise=dt.Noise(1e-2, 1e-6),
        initial=dt.Initial(start, spread),
        **dict(more),
    )
    plant = dt.Plant(disturbances=loads) if loads else None
    return dt.Case(system, dt.Time(0.1, 10), control=dt.Control(**control), plant=plant)


def escape(A, B, start, low, high, *, rate=INF, step=0.1, delay=0, load=0, before=0, period=None):
    A, B = np.array(A, float), np.array(B, float)
    count, none = B.shape[1], np.empty((1, 0, 0))
    G = np.column_stack([B, np.zeros(len(A)) + load])
    delays = np.full((1, count, 1), float(delay)) if delay else None
    matrices = Matrices(A[None], G[None], none, none, none, None, none, none, delays, period)
    limits = (np.zeros(count) + each for each in (low, high, rate))
    means = Means(step, *limits, np.append(np.full(count, before), 1.0), 0.0, np.empty((1, 0)))
    modes = GrowingModes(matrices, means)
    return modes.escape(np.array(start, float)) if modes.count else None


@pytest.mark.parametrize(
    ("settings", "edge"),
    [
        ({}, 3 * 0.5 / 2),
        ({"step": 1e-5}, 3 * 0.5 / 2),
        ({"high": INF}, 3 * 0.5 / 2),
        ({"load": 0.7}, (3 * 0.5 - 0.7) / 2),
        ({"delay": 0.37}, 0.75 * np.exp(-2 * 0.37)),
        ({"delay": 0.37, "before": -0.5}, 0.75),
        ({"period": 0.1}, 0.75),
        ({"rate": 1, "step": 1e-4}, 3 / 2**2 * (1 - np.exp(-2 * 0.5))),
        ({"rate": 1, "step": 1e-4, "low": -INF, "high": INF}, 3 / 2**2),
    ],
)
def test_the_scalar_region_ends_where_the_closed_form_does(settings, edge):
    settings = {"low": -0.5, "high": 1} | settings
    assert escape([[2]], [[3]], [0.997 * edge], **settings) is None
    lost = escape([[2]], [[3]], [1.003 * edge], **settings)
    slowed = "rate" in settings
    assert lost.rates.tolist() == [slowed]
    assert lost.sides.ravel().tolist() == [not slowed, False]


def furthest(A, B, direction, low, high, rate, step, samples):
    """The largest multiple of a direction that some inputs take to 0, sample by sample."""
    states, inputs = np.shape(B)
    whole = linalg.expm(step * np.pad(np.hstack([A, B]), ((0, inputs), (0, 0))))
    advance, gain = whole[:states, :states], whole[:states, states:]
    moves = np.kron(np.eye(samples), advance) - np.eye(samples * states, k=states)
    moves = np.column_stack(
        [moves[:, :states] @ direction, moves[:, states:], np.kron(np.eye(samples), gain)]
    )
    count = samples * inputs
    changes = np.eye(count, moves.shape[1], moves.shape[1] - count)
    changes[inputs:] -= changes[:-inputs].copy()
    bounds = [(None, None)] * (moves.shape[1] - count) + [(low, high)] * count
    allowed = np.full(2 * count, min(rate * step, 1e6))
    costs = -np.eye(moves.shape[1])[0]
    return linprog(
        costs, np.vstack([changes, -changes]), allowed, moves, 0 * moves[:, 0], bounds
    ).x[0]


@pytest.mark.parametrize("rate", [INF, 0.8])
@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[0, 1], [-4, 1.2]], [[0], [1]]),
        ([[0.7, 1], [0, 1.5]], [[0], [1]]),
        ([[0.8, 1], [0, 0.8]], [[0.2, 0], [1, -0.5]]),
        ([[0, 1], [1, 0]], [[0], [1]]),
    ],
)
def test_the_region_in_two_dimensions_is_that_of_a_programme_over_all_samples(A, B, rate):
    for angle in (0.4, 1.9, 4.4):
        direction = np.array([np.cos(angle), np.sin(angle)])
        edge = furthest(A, B, direction, -0.4, 1, rate, 0.1, 130) * direction
        assert escape(A, B, 0.99 * edge, -0.4, 1, rate=rate) is None
        assert escape(A, B, 1.01 * edge, -0.4, 1, rate=rate)


def test_no_limit_is_blamed_where_none_is_at_fault():
    swinging, twins = [[0, 1], [-4, 0.2]], np.eye(2)
    assert escape(swinging, [[0], [1]], [50, 0], 0, INF) is None  # it can push every half period
    assert escape(twins, [[1], [1]], [0.1, -0.1], -1, 1) is None  # no input reaches the difference
    assert escape([[0, 1], [0, 0]], [[0], [1]], [1e6, 1e3], -1, 1) is None
    # A mode that grows slowly needs more samples than the programme has.
    slow, radius = [[0.005, 1], [-1, 0.005]], 2 / np.pi / 0.005
    assert escape(slow, [[0], [1]], [0.98 * radius, 0], -1, 1) is None
    assert escape(slow, [[0], [1]], [1.5 * radius, 0], -1, 1)


def test_the_share_that_is_lost_is_that_of_the_prior_and_of_the_initial_belief():
    limits = {"u": (-1, 5)}
    uncertain = case_of(
        [["a"]], [[1]], start=1, parameters={"a": dt.Uniform(-1, 1.5)}, limits=limits
    )
    findings = dt.check(uncertain)
    assert findings["recovery"]["unstable"] == pytest.approx(0.6, abs=0.006)
    assert findings["recovery"]["blame"] == {"u ≥ -1": pytest.approx(0.2, abs=0.006)}
    assert not findings["recovery"]["median"]
    assert "40 of 200 draws" in findings["problems"][-1]

    spread = dt.check(case_of([[1]], [[1]], start=2, spread=1, limits=limits))["recovery"]
    assert spread["median"] == ["u ≥ -1"]
    assert spread["lost"] == pytest.approx(0.841, abs=0.08)


def test_recovery_counts_a_load_for_as_long_as_it_lasts():
    def lost(start):
        more = {"disturbances": ["d"], "F": [[1]]}
        loads = {"d": "2 * (t < 0.25)"}
        case = case_of([[1]], [[1]], start=start, loads=loads, more=more, limits={"u": (-1, 1)})
        return dt.check(case)["recovery"]["lost"]

    edge = 1 - 2 * (1 - np.exp(-0.3))
    assert (lost(0.99 * edge), lost(1.01 * edge)) == (0, 1)


def test_a_coefficient_that_varies_loses_a_plant_only_at_all_of_its_values():
    def recovery(start):
        case = case_of([["1 + 0.5 * cos(t)"]], [[1]], start=start, limits={"u": (-1, 1)})
        return dt.check(case)["recovery"]

    assert (recovery(1.99)["lost"], recovery(2.01)["lost"]) == (0, 1)


def test_holding_names_the_input_its_value_and_the_nearest_set_point():
    case = oven()
    findings = dt.check(
        case.varied(control=dt.Control(setpoint={"T1": 50}, limits={"heat": (0, 40)}))
    )
    ratio = np.sqrt(0.005 / 0.002)  # loss / gain at the median
    (shortfall,) = findings["holding"]["median"]
    assert shortfall["values"] == {"heat ≤ 40": pytest.approx(30 * ratio)}
    assert shortfall["nearest"] == {"T1": pytest.approx(20 + 40 / ratio)}
    assert "heat must be 47.43 (the limit is 40)" in findings["problems"][0]

    loss, gain = np.exp(
        np.random.default_rng(1).uniform(*np.log([[0.005, 0.002], [0.1, 0.1]]), (9999, 2))
    ).T
    holding = dt.check(case)["holding"]
    assert not holding["median"]
    assert holding["share"] == pytest.approx(np.mean(30 * loss / gain > 100), abs=0.05)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_spare_input_makes_up_for_one_at_its_limit_until_a_later_load(unit):
    def holding(load):
        more = {"inputs": ["a", "b"], "disturbances": ["d"], "F": [[-1]]}
        control = {"setpoint": {"z": 4}, "limits": {"a": (0, unit), "b": (0, 3.5)}}
        case = case_of([[-1]], [[1 / unit, 1]], loads={"d": load}, more=more, **control)
        return dt.check(case)["holding"]["median"]

    assert not holding("0.5 * (t > 5)")  # the least input, (2, 2), is outside the limits
    (shortfall,) = holding("2 * (t > 5) * (t < 7)")
    assert shortfall["disturbances"] == {"d": 2}
    assert shortfall["nearest"] == {"z": pytest.approx(2.5)}


def test_every_set_point_of_a_schedule_is_tried():
    control = {"setpoint": {"z": 1}, "schedule": {"z": [[3, 4], [6, 0], [99, 9]]}}
    findings = dt.check(case_of([[-1]], [[1]], limits={"u": (0, 3)}, **control))
    (shortfall,) = findings["holding"]["median"]
    assert (shortfall["setpoint"], shortfall["nearest"]) == ({"z": 4}, {"z": pytest.approx(3)})


def test_a_posterior_given_as_the_prior_is_the_one_that_is_tried():
    case = oven(end=200)
    posterior = dt.run(case).posterior
    assert dt.check(case.varied(inference=dt.Inference(prior=posterior)))["holding"]["share"] == 0


def test_an_integrator_can_be_held_anywhere_unless_its_load_is_too_great():
    def holding(load):
        control = {"setpoint": {"z": 1e3}, "limits": {"u": (-1, 1)}}
        case = case_of([[0, 1], [0, -1]], [[0], [1]], more={"offset": [0, load]}, **control)
        return dt.check(case)["holding"]["median"]

    assert not holding(0.9)
    assert [(s["values"], s["nearest"]) for s in holding(1.2)] == [
        ({"u ≥ -1": pytest.approx(-1.2)}, {})
    ]


def test_set_points_conflict_with_limits_on_other_outputs():
    def findings(**control):
        more = {"outputs": ["near", "far"]}
        return dt.check(case_of([[-1]], [[1]], [[1], [3]], more=more, **control))

    (shortfall,) = findings(setpoint={"near": 2}, output_limits={"far": (-INF, 4.5)})["holding"][
        "median"
    ]
    assert (shortfall["obstacle"], shortfall["values"]) == (
        "conflict",
        {"far ≤ 4.5": pytest.approx(6)},
    )
    assert shortfall["nearest"] == {"near": pytest.approx(1.5)}
    assert not findings(setpoint={"near": 2}, output_limits={"far": (-INF, 6)})["problems"]
    (shortfall,) = findings(limits={"u": (2, 3)}, output_limits={"far": (0, 4.5)})["holding"][
        "median"
    ]
    assert (shortfall["obstacle"], shortfall["values"]) == (
        "bounds",
        {"far ≤ 4.5": pytest.approx(6)},
    )
    assert findings().keys().isdisjoint(["holding", "recovery"])


def test_the_field_is_judged_where_no_sensor_is():
    system = rod(
        actuators=[dt.Actuator(name="heater", box=[[0, 1]])],
        boundary={"left": {"dirichlet": 1}, "right": {"dirichlet": 1}},
    )
    control = dt.Control(setpoint={"T": 1.21}, field_limits=(-INF, 1.24), method="mpc")
    case = dt.Case(system, dt.Time(0.1, 1), control=control, reduction=dt.Reduction(tolerance=0))
    findings = dt.check(case)
    # The field is 1 + x (1 - x) times a constant.
    (shortfall,) = findings["holding"]["median"]
    assert list(shortfall["values"].values()) == pytest.approx([1.25])
    assert shortfall["nearest"] == {"T": pytest.approx(1 + 0.21 * 0.24 / 0.25)}
    assert limit_rows(findings, case)[0][1] == "mpc: predictive control, at confidence 0.95"


def test_disturbances_without_values_are_not_taken_for_zero():
    more = {"disturbances": ["ambient"], "F": [[1]]}
    findings = dt.check(case_of([[-1]], [[1]], more=more, setpoint={"z": 25}, limits={"u": (0, 9)}))
    assert not findings["problems"]
    assert "plant.disturbances" in findings["limits_unchecked"]


def nonlinear(rate, start, inputs=("u",), **control):
    system = dt.matrix_system(
        parameters={},
        states=["y"],
        inputs=list(inputs),
        rates=[rate],
        measurements=["y"],
        noise=dt.Noise(1e-2, 1e-6),
        initial=dt.Initial(start),
    )
    return dt.check(dt.Case(system, dt.Time(0.1, 1), control=dt.Control(**control)))


def test_a_tangent_loses_a_plant_only_if_the_true_rates_agree():
    control = {"setpoint": {"z": 0}, "limits": {"u": (-1, 1)}}
    assert "By the tangent" in nonlinear("y + y**3 + u", 1.2, **control)["problems"][0]
    mild = nonlinear("0.9 * tanh(y) + u", 3, **control)  # the input always wins
    assert (mild["problems"], mild["recovery"]["undecided"]) == ([], 1)


def test_a_nonlinear_model_is_told_of_other_inputs_that_would_do():
    limits = {"a": (0, 1), "b": (0, 8)}
    first, second = nonlinear("a + b - y**3", 1, "ab", setpoint={"z": 2}, limits=limits)["problems"]
    assert "a = 4, which is outside control.limits" in first
    assert "try them as control.steady_inputs" in second
    far = nonlinear("a + b - y**3", 1, "ab", setpoint={"z": 3}, limits=limits)
    assert far["holding"]["median"][0]["nearest"] == {"z": pytest.approx(9 ** (1 / 3))}
