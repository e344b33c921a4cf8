import os
import subprocess
import sys

import numpy as np
import pytest
from support import dtwin, figures, mpirun, summary

pytestmark = pytest.mark.fenicsx


@pytest.mark.parametrize(
    ("case", "particles", "effort"),
    [("oscillator-unstable", 2, 4), ("two-mass-stable", 100, 4), ("heat-1d", 50, 1)],
)
def test_results_do_not_depend_on_the_ranks(tmp_path, case, particles, effort):
    for ranks in (1, 2, 3):
        cold = os.environ | {"DTWIN_CACHE_DIR": str(tmp_path / f"cache{ranks}")}
        options = [
            "--out",
            tmp_path / str(ranks),
            "--no-plots",
            "--set",
            f"inference.particles={particles}",
            "--set",
            f"inference.max_effort={effort}",
            "--set",
            "reduction.tolerance=0.5",
        ]
        done = dtwin("run", case, *options, ranks=ranks, env=cold)
        assert done.stdout.count("log-evidence") == 1
        np.testing.assert_allclose(
            figures(tmp_path / str(ranks)), figures(tmp_path / "1"), rtol=1e-8
        )


@pytest.mark.parametrize("command", [["study", "--runs", 3], ["place", "--sensors", 1]])
def test_studies_do_not_depend_on_the_ranks(tmp_path, command):
    for ranks in (1, 2):
        dtwin(
            *command, "oscillator-stable", "--no-plots", "--out", tmp_path / str(ranks), ranks=ranks
        )
    assert summary(tmp_path / "1") == summary(tmp_path / "2")


def test_bad_input_gives_one_message(tmp_path):
    done = dtwin("fit", "oscillator-stable", tmp_path / "absent.csv", ranks=3, status=2)
    assert done.stderr.count("absent.csv") == 1


@pytest.mark.parametrize(
    "where", ["core.filters.model.Model.filters", "runs.recording.Recording.record"]
)
def test_an_error_on_one_rank_ends_all(tmp_path, where):
    module, kind, method = where.rsplit(".", 2)
    code = f"""
import os, sys
from mpi4py import MPI
from dtwin_pde.cli.main import main
from dtwin_pde.{module} import {kind}
def fail(*_, **__):
    raise OSError("the disk is on fire")
if MPI.COMM_WORLD.rank == 1:
    {kind}.{method} = fail
sys.exit(main())
"""
    command = [
        *mpirun(3),
        sys.executable,
        "-c",
        code,
        "run",
        "oscillator-stable",
        "--out",
        tmp_path,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert done.stderr == "dtwin: error: the disk is on fire\n"
