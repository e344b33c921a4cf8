import re
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, mpirun

import dtwin_pde as dt


def demo(name, folder, *arguments, launcher=()):
    command = [*launcher, sys.executable, ROOT / "demos" / f"{name}.py", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.fenicsx
def test_plate_under_mpi(tmp_path):
    printed = demo("plate", tmp_path, 64, launcher=mpirun(2))
    controlled, free = map(
        float, re.search(r"norm: (\S+) with control, (\S+) without", printed).groups()
    )
    assert controlled < 0.05 * 1.487 < 1.487 < free


@pytest.mark.fenicsx
@pytest.mark.parametrize(
    ("name", "size", "pictures"),
    [
        ("heat_sink", 1, ["fields"]),
        ("pollutant", 10, ["fields"]),
        ("cantilever", 1, ["fields"]),
        ("oseen", 4, ["fields_velocity", "fields_pressure"]),
        ("turing", 5, ["fields_activator", "fields_inhibitor"]),
        ("ginzburg_landau", 12, ["fields_real"]),
    ],
)
def test_control_clearly_beats_none(tmp_path, name, size, pictures):
    demo(name, tmp_path, size)
    (folder,) = (tmp_path / "results").iterdir()
    result = dt.load_result(folder)
    assert result.series["norm"][-15:].max() < 0.4 * result.series["uncontrolled_norm"][-15:].max()
    assert np.all(
        np.abs(result.posterior.mean - list(result.summary["truth"].values()))
        < 4 * result.posterior.std
    )
    assert all((folder / f"{picture}.png").exists() for picture in pictures)


def test_heater_board_follows_its_schedule_within_its_limits(tmp_path):
    assert "held back by T1 ≤ 50" in demo("heater_board", tmp_path)
    case = dt.load_case(ROOT / "demos/heater_board.toml")
    log = dt.read_log(tmp_path / "results/heater_board-serve/trajectory.csv", case)
    for start, end, wanted in [(200, 300, [45, 35]), (720, 740, [50, 38]), (960, 1200, [40, 38])]:
        assert abs(log.z[(start <= log.time) & (log.time <= end)] - wanted).max() < 0.7
    assert log.z[log.time == 400, 0] > 47  # it has seen the change coming
    assert log.z[:, 0].max() < 50.3  # the board reads in steps of 0.32
    assert 49.7 < log.z[(log.time > 440) & (log.time < 760), 0].mean() < 50
    assert log.u.min() >= 0
    assert log.u.max() <= 100
    assert abs(np.diff(log.u, axis=0, prepend=0)).max() == pytest.approx(2 * case.time.step)


@pytest.mark.fenicsx
def test_paper_figures(tmp_path):
    assert demo("paper_figures", tmp_path, 24).count("cost") == 10
    assert len(list(tmp_path.glob("results/paper/*/*/posterior.png"))) == 10
