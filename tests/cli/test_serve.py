import json
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from support import DTWIN, closed_loop, dtwin, mpirun, summary

import dtwin_pde as dt

CASE = dt.load_case("oscillator-unstable", {"inference.particles": 200})
SERVE = ["serve", "oscillator-unstable", "--set", "inference.particles=200"]
PLANNING = {"method": "mpc", "setpoint.z": 0, "output_limits.z": [-9, 3]}
PLANNED = [f"--set=control.{key}={value}" for key, value in PLANNING.items()]
SCHEDULE = {"z": [[5, 1], [6, 4]]}  # from sample 20, after the tests have killed the server
MALFORMED = [
    "nonsense",
    "[1]",
    '{"z": [1, 2]}',
    '{"z": ["1"]}',
    '{"z": [true]}',
    '{"z": [1e999]}',
    '{"z": [1], "tme": 1}',
    '{"z": [1], "time": 0}',
    '{"z": [1], "time": [9]}',
    '{"z": [1], "schedule": {"z": [[9, NaN]]}}',
    '{"z": [1], "schedule": {"z": []}, "forecast": {"load": [[9, 1]]}}',
    '{"z": [1], "schedule": {"z": ' + "[" * 900 + "]" * 900 + "}}",
    "[" * 100_000,
    "x" * 3_000_000,
]


@pytest.fixture(scope="module")
def conversation():
    settings = {f"control.{key}": value for key, value in PLANNING.items()}
    settings |= {"inference.particles": 200, "control.schedule": SCHEDULE}
    case = dt.load_case("oscillator-unstable", settings)
    z, u = closed_loop(twin := case.twin(), case.simulated_plant(), 30)
    requests = [{"z": row} for row in z.tolist()]
    requests[0]["schedule"] = SCHEDULE
    return list(map(json.dumps, requests)), u, twin.margins


def start(folder, *flags, ranks=1):
    command = [*(mpirun(ranks) if ranks > 1 else []), *DTWIN, *SERVE, "--out", folder, *flags]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def ask(process, line):
    print(line, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def test_answers_match_the_twin_and_malformed_lines_change_nothing(tmp_path, conversation):
    lines, u, margins = conversation
    sent = "\n".join([*lines[:7], *MALFORMED, *lines[7:]])
    done = dtwin(*SERVE, *PLANNED, "--out", tmp_path, input=sent)
    answers = [json.loads(line) for line in done.stdout.splitlines()]
    assert [list(answer) for answer in answers[7:-23]] == [["error"]] * len(MALFORMED)
    assert answers[-1]["margins"] == [vars(margin) for margin in margins]
    assert [margin.binding for margin in margins] == [False, True]
    np.testing.assert_array_equal([answer["u"] for answer in answers if "u" in answer], u)
    np.testing.assert_array_equal(dt.read_log(tmp_path / "trajectory.csv", CASE).u, u)


def test_time_missing_values_and_applied_inputs_reach_the_log(tmp_path):
    lines = ['{"z": [null], "time": 5}', '{"z": [0.3], "time": 5.7, "applied": [2]}']
    dtwin(*SERVE, "--out", tmp_path, input="\n".join(lines))
    log = dt.read_log(tmp_path / "trajectory.csv", CASE)
    np.testing.assert_array_equal([log.time, log.z[:, 0]], [[5, 5.7], [np.nan, 0.3]])
    assert log.u[0, 0] == 2


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGKILL, 1),
        (signal.SIGTERM, 1),
        pytest.param(signal.SIGKILL, 2, marks=pytest.mark.fenicsx),
    ],
)
def test_every_answered_sample_survives(tmp_path, conversation, number, ranks):
    lines, u, _ = conversation
    with start(tmp_path, *PLANNED) as first:
        answers = [ask(first, line) for line in lines[:14]]
        first.send_signal(number)
        first.wait()
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"request": {"z": [0.')
    with start(tmp_path, *PLANNED, "--resume", ranks=ranks) as second:
        answers += [ask(second, line) for line in lines[14:]]
        second.stdin.close()
        assert second.wait() == 0
    assert [answer["sample"] for answer in answers] == list(range(30))
    np.testing.assert_allclose([answer["u"] for answer in answers], u, atol=1e-9)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.fenicsx)])
def test_realtime_learns_every_sample_and_resumes(tmp_path, ranks):
    plant = CASE.simulated_plant()
    for flags in ([], ["--resume"]):
        with start(tmp_path, "--realtime", *flags, ranks=ranks) as process:
            for _ in range(40):
                answer = ask(process, json.dumps({"z": plant.measure().tolist()}))
                plant.advance(answer["u"])
                time.sleep(0.02)
            process.stdin.close()
            assert process.wait() == 0
    exact = dt.fit(CASE, dt.read_log(tmp_path / "trajectory.csv", CASE)).posterior
    assert summary(tmp_path)["samples"] == 80
    assert summary(tmp_path)["parameters"]["damping"]["mean"] == pytest.approx(
        exact.mean[0], abs=0.5 * exact.std[0]
    )
    assert answer["parameters"]["damping"]["std"] < 0.2


def test_alarms_are_answered_summarised_and_survive_a_kill_on_other_ranks(tmp_path):
    flags = "--set", "parameters.damping.drift=0.2", "--checkpoint-every", "0", "--resume"
    case = dt.load_case(
        "oscillator-unstable", {"inference.particles": 200, "parameters.damping.drift": 0.2}
    )
    faults = [dt.Fault("z", "offset", 5, 5.5, 9.9e37)]
    case = case.varied(plant=replace(case.plant, faults=faults))
    z, u = closed_loop(case.twin(), case.simulated_plant(), 40)
    lines = [json.dumps({"z": row}) for row in z.tolist()]
    with start(tmp_path, *flags) as process:
        answers = [ask(process, line) for line in lines[:22]]
        process.kill()
    done = dtwin(*SERVE, "--out", tmp_path, *flags, ranks=2, input="\n".join(lines[22:]) + "\n")
    answers += map(json.loads, done.stdout.splitlines())
    np.testing.assert_allclose([answer["u"] for answer in answers], u, atol=1e-9)
    assert [k for k, answer in enumerate(answers) if answer["alarms"]] == [20, 21, 22, 23]
    (alarm,) = summary(tmp_path)["alarms"]
    assert alarm == answers[20]["alarms"][0] | {"cleared": 6}
    assert any("z read 9.9e+37" in warning for warning in summary(tmp_path)["warnings"])
