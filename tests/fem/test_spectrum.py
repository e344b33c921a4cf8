"""Eigenvalues at full order, and the loop that a reduced model's gains close around that order."""

import json
import runpy
import warnings
from dataclasses import replace
from functools import cache

from mpi4py import MPI  # noqa: F401  (dolfinx needs it first)

import models
import numpy as np
import pytest
from scipy import io, linalg, sparse
from support import ROOT, closed_loop, dtwin, scalar_case, summary

import dtwin_pde as dt
from dtwin_pde.cli.main import main
from dtwin_pde.fem.eigenvalues import nearest_eigenvalues
from dtwin_pde.studies import spectrum
from dtwin_pde.studies.check import check

WAKE_EIGENVALUE = 0.0123113 + 0.6478203j  # published, at μ = 0.41


def second_differences(size):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


@pytest.mark.parametrize("kind", [models.stokes, models.biot, models.eddy_currents, models.wave])
def test_every_eigensolver_agrees_with_qz(kind, monkeypatch):
    model, k = kind(), np.array([1.3])
    system = dt.form_system(
        model.space,
        parameters={"k": dt.Uniform(0.7, 2)},
        mass=lambda p: model.mass(p["k"]),
        stiffness=lambda p: model.stiffness(p["k"]),
        sensors=model.sensors,
        bcs=model.bcs,
        noise=dt.Noise(1),
        initial=dt.Initial(),
        **model.more,
    )
    exact = linalg.eigvals(system.A.at(k).toarray(), system.mass(k).toarray())
    exact = exact[abs(exact) < 1e5]
    dense = spectrum.leading_eigenvalues(system, k)
    assert not spectrum.moved_by_round_off(system, k, dense)
    assert len(dense) == spectrum.LEADING
    assert dense[0].real == pytest.approx(exact.real.max(), 1e-6)
    assert np.all(abs(dense[:, None] - exact).min(axis=1) < 1e-6 * abs(dense))

    monkeypatch.setattr(spectrum, "_DENSE_UP_TO", 0)
    assert system.eigensolver is nearest_eigenvalues
    for each in (system, replace(system, eigensolver=None)):
        np.testing.assert_allclose(spectrum.leading_eigenvalues(each, k), dense, 1e-6)
        assert not spectrum.moved_by_round_off(each, k, dense)


@pytest.mark.parametrize("dense_up_to", [500, 0])
def test_check_says_when_round_off_moves_them(dense_up_to, monkeypatch):
    """A chain of equal tanks has one eigenvalue, which mixing the states blurs."""
    monkeypatch.setattr(spectrum, "_DENSE_UP_TO", dense_up_to)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    A = mixing @ (np.eye(60, k=-1) - 2 * np.eye(60)) @ mixing.T
    system = dt.matrix_system(
        parameters={}, A=A, C=np.ones((1, 60)), noise=dt.Noise(1), initial=dt.Initial()
    )
    assert check(dt.Case(system))["eigenvalues_rough"]


def test_check_prints_those_of_matrix_files_with_a_singular_mass(tmp_path, capsys):
    """A rod as y' = m, 0 = Δy - m, beside a fast oscillator that grows."""
    size = 300
    identity, laplacian = sparse.eye_array(size), second_differences(size) * (size + 1) ** 2
    A = sparse.block_array([[None, identity], [laplacian, -identity]])
    A = sparse.block_diag([A, [[0.5, 700], [-700, 0.5]]])
    M = sparse.block_diag([identity, 0 * identity, np.eye(2)])
    for name, matrix in {"A": A, "M": M, "C": np.ones((1, 2 * size + 2))}.items():
        io.mmwrite(tmp_path / f"{name}.mtx", matrix)
    path = tmp_path / "rod.toml"
    files = "".join(f'{name} = {{ file = "{name}.mtx" }}\n' for name in "AMC")
    path.write_text(f"[system]\n{files}[noise]\nmeasurement_variance = 1\n[initial]\nmean = 0\n")
    assert main(["check", str(path), "--json"]) == 0
    rod = -((2 * (size + 1) * np.sin(np.arange(1, 6) * np.pi / (2 * size + 2))) ** 2)
    found = np.array(json.loads(capsys.readouterr().out)["eigenvalues"]) @ [1, 1j]
    np.testing.assert_allclose(found, [0.5 + 700j, *rod], 1e-9)
    main(["check", str(path)])
    assert "0.5 ± 700i" in capsys.readouterr().out


@cache
def wake(cells):
    return runpy.run_path(ROOT / "demos/ginzburg_landau.py")["wake"](cells)


def test_ginzburg_landau_has_the_published_eigenvalue():
    system = wake(100).system
    assert system.states > spectrum._DENSE_UP_TO
    report = check(dt.Case(system))  # the prior's median is 0.41
    assert abs(complex(*report["eigenvalues"][0]) - WAKE_EIGENVALUE) < 1e-5
    assert not report["eigenvalues_rough"]


@pytest.mark.parametrize("seed", range(5))
def test_one_sensor_and_one_actuator_stabilise_ginzburg_landau(seed):
    case = wake(16)
    case.build_model()
    case = case.varied(inference=dt.Inference(48, max_effort=1))
    twin, plant, free = case.twin(seed), case.simulated_plant(seed), case.simulated_plant(seed)
    start = plant.norm
    closed_loop(twin, plant, case.time.samples)
    for _ in range(case.time.samples):
        free.advance([0.0])
    assert plant.norm < 0.15 * start < 0.15 * free.norm
    assert twin.closed_loop([0.41]).spectral_radius < 1
    assert "spill-over" not in twin.notes


def rod_case(folder, states):
    """It is heated at one end and read at the other, which two states cannot follow."""
    size = 130
    x = (np.arange(size) + 0.5) / size
    insulated = second_differences(size) + sparse.diags_array(np.r_[1, np.zeros(size - 2), 1])
    matrices = {"A": size**2 * insulated, "B": 1.0 * (x < 0.1)[:, None], "C": np.eye(size)[[-7]]}
    for name, matrix in matrices.items():
        io.mmwrite(folder / f"{name}.mtx", matrix)
    files = "".join(f'{name} = {{ file = "{name}.mtx" }}\n' for name in matrices)
    (folder / "rod.toml").write_text(
        f"[system]\n{files}[noise]\nmeasurement_variance = 1e-4\nprocess_variance = 100\n"
        "[initial]\nmean = 1\n[time]\nstep = 0.005\nend = 1\n[inference]\nscreening = false\n"
        f"[control]\ninput_weight = 1e-8\n[reduction]\nmax_states = {states}\n[plant]\n"
    )
    return dt.load_case(folder / "rod.toml")


def test_spill_over_is_found_before_the_run_that_it_ruins(tmp_path):
    case = rod_case(tmp_path, 2)
    report = check(case)
    (loop,) = report["spill_over"]
    assert loop["reduced_radius"] < 1 < loop["full_radius"]
    assert any("Spill-over" in text and "max_states" in text for text in report["problems"])
    with pytest.warns(dt.TwinWarning, match="Spill-over"):
        twin = case.twin()
    twin.restore(twin.snapshot() | {"notes": {}})
    assert "spill-over" in twin.notes

    result = dt.run(case)
    assert result.summary["verdict"] == "diverged"
    assert "Spill-over" in result.summary["diagnosis"]
    norms = result.series["norm"]
    growth = (norms[-20:].max() / norms[-70:-50].max()) ** (1 / 50)
    assert growth == pytest.approx(loop["full_radius"], abs=0.01)


def test_the_same_gains_on_a_good_model_do_not_spill_over(tmp_path):
    case = rod_case(tmp_path, 200)
    report = check(case)
    (loop,) = report["spill_over"]
    assert loop["full_radius"] == pytest.approx(loop["reduced_radius"], abs=1e-3)
    assert not report["problems"]
    with warnings.catch_warnings(action="error", category=dt.TwinWarning):
        twin, plant = case.twin(), case.simulated_plant()
    start = plant.norm
    closed_loop(twin, plant, case.time.samples)
    assert plant.norm < start


def test_a_live_twin_on_two_ranks_warns_before_its_first_sample(tmp_path):
    rod_case(tmp_path, 2)
    command = ["serve", tmp_path / "rod.toml", "--realtime", "--out", tmp_path / "out"]
    done = dtwin(*command, ranks=2, input='{"z": [1]}\n' * 4)
    assert done.stderr.index("Spill-over") < done.stderr.index("Ready after")
    answers = [json.loads(line) for line in done.stdout.splitlines()]
    for each in (answers[0], answers[3], summary(tmp_path / "out")):
        assert any("Spill-over" in text for text in each["warnings"])


def test_check_says_when_the_sensors_would_never_correct_an_unstable_twin():
    case = scalar_case(dt.Uniform(0.1, 1), 0.5)
    assert not check(case)["problems"]
    certain = dt.matrix_system(
        parameters={}, A=[[0.5]], B=[[1]], C=[[1]], noise=dt.Noise(1), initial=dt.Initial(1)
    )
    assert "initial.variance" in check(dt.Case(certain, case.time))["problems"][0]
