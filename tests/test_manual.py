import ast
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, shared, summary

import dtwin_pde as dt

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE
    )


def run(command, folder, **environment):
    environment = os.environ | {"PATH": PATH} | environment
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.fenicsx
def test_readme(tmp_path):
    assert "Stabilised" in run([sys.executable, "-c", *blocks("README.md", "python")], tmp_path)


def test_python_api(tmp_path):
    printed = run([sys.executable, "-c", *blocks("docs/python-api.md", "python")], tmp_path)
    damping = ast.literal_eval(printed.splitlines()[0])["damping"]
    assert damping["q05"] < -0.45 < damping["q95"] < -0.2


@pytest.mark.fenicsx
@pytest.mark.parametrize("mesh", [None, "skfem_annulus.msh"])
def test_tutorial(tmp_path, mesh):
    (tmp_path / "part.toml").write_text(*blocks("docs/tutorial.md", "toml"))
    chosen = str(shared(f"data/meshes/{mesh}")) if mesh else ""
    printed = run(["sh", "-ec", "".join(blocks("docs/tutorial.md", "sh"))], tmp_path, MESH=chosen)
    result = summary(tmp_path / "first-run")
    assert result["final_norm"] < 0.05 * result["initial_norm"] < result["uncontrolled_final_norm"]
    assert result["parameters"]["conductivity"]["mean"] == pytest.approx(0.8, rel=0.05)
    assert "No problems found" in printed
    assert '{"u": [' in printed


@pytest.mark.fenicsx
def test_recipes():
    made = {}
    exec("".join(blocks("docs/recipes.md", "python")), made)
    systems = [each for each in made.values() if isinstance(each, dt.System)]
    assert len(systems) == 10
    for system in systems:
        readings = []
        for k in (0.7, 1.5):
            truth = dt.Plant({"k": k}, disturbances=dict.fromkeys(system.disturbances, 1.0))
            plant = dt.Case(system, dt.Time(0.1, 1), plant=truth).simulated_plant()
            for _ in range(4):
                plant.advance([1.0])
            readings.append(plant.outputs[0])
        assert abs(readings[1] - readings[0]) > 1e-3 * abs(readings[0]) > 0
    assert abs(made["estimate"].x.array - made["start"].x.array).max() < 0.1
    assert 0 < made["spread"].x.array.min() < 0.05 < made["spread"].x.array.max() < 0.3


def test_identification(tmp_path):
    page = "docs/identification.md"
    shutil.copy(shared("data/tclab/apm_mimo_steps.txt"), tmp_path)
    (tmp_path / "board.toml").write_text(*blocks(page, "toml"))
    printed = run(["sh", "-ec", "".join(blocks(page, "sh"))], tmp_path)
    plain, lagged = summary(tmp_path / "plain"), summary(tmp_path / "lagged")
    assert "The data strongly favour lagged over plain" in printed
    assert [bool(each["warnings"]) for each in (plain, lagged)] == [True, False]
    assert lagged["validation"][0]["passed"]
    assert max(lagged["rms_error"]["free_simulation"].values()) < 1
    first = json.loads(printed.splitlines()[-1])
    assert first["parameters"]["lag"]["mean"] == pytest.approx(
        lagged["parameters"]["lag"]["mean"], rel=0.03
    )
    assert first["parameters"]["lag"]["std"] == pytest.approx(
        lagged["parameters"]["lag"]["std"], rel=0.2
    )


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], anchor


@pytest.mark.fenicsx
def test_nonlinear(tmp_path):
    page, made = "docs/nonlinear.md", {}
    (tmp_path / "reactor.toml").write_text(*blocks(page, "toml"))
    case = dt.load_case(tmp_path / "reactor.toml", {"inference.particles": 256, "time.end": 1.5})
    assert dt.steady_state(case).eigenvalues[0].real > 0
    assert dt.run(case).series["outputs"][-1] == pytest.approx([350], abs=0.5)
    exec(*blocks(page, "python"), made)
    assert made["upper"].outputs == pytest.approx([10])
    assert made["upper"].eigenvalues[0] == pytest.approx(-200)


def test_limits(tmp_path):
    (tmp_path / "mass.toml").write_text(*blocks("docs/limits.md", "toml"))
    peaks = []
    for method in ("riccati", "mpc"):
        settings = {"inference.particles": 128, "control.method": method, "time.end": 6}
        peaks.append(dt.run(dt.load_case(tmp_path / "mass.toml", settings)).series["outputs"].max())
    assert peaks[0] == pytest.approx(1.6, abs=0.05)
    assert 1 < peaks[1] < 1.055
