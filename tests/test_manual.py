import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, shared, summary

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


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], anchor


def test_the_slurm_script_requeues_after_a_stop_and_resumes(tmp_path):
    stand_ins = {
        "srun": 'if [ -e stopped ]; then exec "$@"; fi; touch stopped; exit 143',
        "scontrol": 'echo "$@"',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    script = f"bash '{ROOT}/docker/twin.slurm' oscillator-stable 'my results' --no-plots"
    printed = run(
        ["sh", "-c", f"{script} || {script}"], tmp_path, PATH=f"{tmp_path}:{PATH}", SLURM_JOB_ID="7"
    )
    assert printed.startswith("requeue 7")
    assert summary(tmp_path / "my results")["verdict"] == "stabilised"
