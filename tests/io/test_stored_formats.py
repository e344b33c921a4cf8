"""What a release has stored must open in every later one. Never regenerate tests/stored/."""

import json
import shutil

import numpy as np
import pytest
from support import ROOT, dtwin, figures, summary

import dtwin_pde as dt


@pytest.fixture(params=["format-1", "format-2", "format-3"])
def stored(request, tmp_path):
    return shutil.copytree(ROOT / "tests/stored" / request.param, tmp_path / "stored")


def test_a_result_opens_and_is_drawn(stored):
    result = dt.load_result(stored / "run")
    assert result.summary["cost"] == summary(stored / "run")["cost"]
    assert result.posterior.mean[0] == pytest.approx(
        summary(stored / "run")["parameters"]["rate"]["mean"]
    )
    alarmed = bool(result.summary.get("alarms"))  # those results hold residuals too
    assert len(dt.plot(result, stored / "run")) == (7 if alarmed else 5)


@pytest.mark.parametrize(
    "command", [["run", "case.toml"], ["fit", "case.toml", "run/trajectory.csv"]]
)
def test_a_checkpoint_resumes(stored, command):
    expected = figures(stored / command[0])
    (stored / command[0] / "summary.json").unlink()
    dtwin(*command, "--out", command[0], "--resume", "--no-plots", cwd=stored)
    np.testing.assert_allclose(figures(stored / command[0]), expected, rtol=1e-8)


@pytest.mark.fenicsx
@pytest.mark.parametrize(
    ("command", "k", "spot"),
    [(["run", "case.toml"], 0.550, 0.435), (["fit", "case.toml", "log.csv"], 0.544, 0.436)],
)
def test_a_reduced_model_stopped_midway_by_format_1_resumes(tmp_path, command, k, spot):
    """It has a smooth initial field, a quadrature on its boundary, and forgotten samples."""
    folder = shutil.copytree(ROOT / "tests/stored/format-1-midway", tmp_path / "stored")
    dtwin(*command, "--out", command[0], "--resume", "--no-plots", cwd=folder)
    result = summary(folder / command[0])
    for name, expected in (("k", k), ("spot", spot)):
        entry = result["parameters"][name]
        assert entry["mean"] == pytest.approx(expected, abs=0.4 * entry["std"])
    assert result["samples"] == 31
    assert result["reduction"]["log_likelihood_error"] < 0.5
    assert result["log_evidence_error"] < 0.5


@pytest.mark.fenicsx
def test_a_session_beside_a_moving_wall_resumes_without_a_jolt(tmp_path):
    """Format 1 left the rate of Dirichlet values out. It has forgotten its first samples."""
    folder = shutil.copytree(ROOT / "tests/stored/format-1-wall", tmp_path / "stored")
    lines = (folder / "lines.jsonl").read_text().splitlines(keepends=True)

    def answers(first, *flags):
        text = "".join(lines[first:])
        printed = dtwin("serve", "case.toml", "--no-plots", *flags, cwd=folder, input=text).stdout
        rows = list(map(json.loads, printed.splitlines()))[33 - first :]
        return np.array([[*row["outputs"], row["parameters"]["k"]["mean"]] for row in rows])

    resumed, unbroken = answers(33, "--out", "serve", "--resume"), answers(0, "--out", "anew")
    assert np.all(abs(resumed - unbroken) < [0.01, 0.002])


def test_a_session_resumes(stored):
    done = dtwin(
        "serve", "case.toml", "--out", "serve", "--resume", cwd=stored, input='{"z": [0.5]}'
    )
    assert json.loads(done.stdout)["sample"] == 6
    assert summary(stored / "serve")["samples"] == 7
