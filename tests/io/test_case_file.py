import numpy as np
import pytest
from scipy import io, sparse

import dtwin_pde as dt
from dtwin_pde.io.bundled import bundled_cases

TEXT = bundled_cases()["oscillator-stable"].read_text()
ZERO = np.zeros(1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_other_encodings_and_line_ends(tmp_path, encoding):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert dt.load_case(tmp_path / "case.toml").source == dt.load_case("oscillator-stable").source


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"time.stepp": 1}, "time: unknown key 'stepp'. Did you mean 'step'"),
        ({"nois.a": 1}, "unknown table 'nois'. Did you mean 'noise'"),
        ({"format": 2}, "reads format 1"),
        ({"time.step": -1}, "time.step must be above 0"),
        ({"time.end": 1e12}, "time.end must be between"),
        ({"time.scheme": "rk4"}, "time.scheme: unknown value"),
        ({"inference.particles": 10**12}, "inference.particles.*limit"),
        ({"inference.particles": 2.5}, "whole number"),
        ({"parameters.damping.prior": "uniforn"}, "Did you mean 'uniform'"),
        (
            {"parameters.damping": {"prior": "normal", "mean": 0}},
            "parameters.damping.std is missing",
        ),
        ({"system.A": [[0, 1], [1]]}, "system.A: row 2 has 1 entries"),
        ({"system.A": [[0, 1], [1, "9**9**9"]]}, "system.A: row 2, column 2.*not a finite number"),
        ({"system.A": [[0, 1], [1, "log(damping)"]]}, "system.A.*narrow the prior"),
        ({"system.B": [[1, 2]]}, "system.B: is 1 by 2, but must be 2 by 2"),
        ({"system.B": [0, 1]}, "list of rows"),
        ({"system.M": [[1, 1], [1, 1]], "system.A": [[1, 2], [1, 2]]}, "pencil.* is singular"),
        ({"system.outputs": ["u"]}, "'u' is taken"),
        ({"noise.measurement_variance": 0}, "measurement_variance: must be above 0"),
        ({"noise.measurement_variance": "damping"}, "which the prior allows"),
        ({"initial.variance": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"initial.variance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"initial.mean": [1, 2, 3]}, "initial.mean: has 3 entries"),
        ({"control.limits.u": [1, -1]}, "low below high"),
        ({"control.setpoint.y": 1}, "control.setpoint: unknown output 'y'"),
        ({"control.input_weight": 0}, "input_weight: must be above 0"),
    ],
)
def test_mistakes_name_the_file_and_the_key(overrides, cause):
    with pytest.raises(dt.InputError, match=f"^oscillator-stable: .*{cause}"):
        dt.load_case("oscillator-stable", overrides)


@pytest.mark.parametrize(
    "name", ["oscillator-stable", pytest.param("heat-1d", marks=pytest.mark.fenicsx)]
)
def test_no_value_of_a_wrong_type_crashes(name, tmp_path, monkeypatch):
    from dtwin_pde.io.case_file import read_tables

    monkeypatch.setenv("DTWIN_CACHE_DIR", str(tmp_path))  # the session's is slow to search so often
    tables = read_tables(name)[1]
    keys = [
        f"{table}.{key}"
        for table, content in tables.items()
        if isinstance(content, dict)
        for key in content
    ]
    keys += [*tables, "control.limits", "control.state_weight", "plant.disturbances", "log.columns"]
    if "pde" in tables:
        keys += [
            "pde.boundary",
            "pde.advection",
            "sensors.mode.bias",
            "actuators.u1.box",
            "actuators.u1.name",
        ]
    refused = 0
    for key in keys:
        for value in (True, "text", [], [[]], [{"a": 1}], {"a": [1]}, float("nan")):
            try:
                dt.load_case(name, {key: value}).simulated_plant()
            except dt.InputError:
                refused += 1
    assert refused > 6 * len(keys)


def test_only_a_simulation_reads_the_plant():
    case = dt.load_case(
        "oscillator-stable", {"parameters.extra": {"prior": "normal", "mean": 0, "std": 1}}
    )
    assert case.twin().step([1.0]).shape == (1,)
    with pytest.raises(dt.InputError, match=r"plant\.parameters: give a value for extra"):
        case.simulated_plant()


def test_a_covariance_that_is_asymmetric_by_round_off_is_accepted():
    case = dt.load_case("oscillator-stable", {"initial.variance": [[1, 0.1 + 0.2], [0.3, 1]]})
    root = case.system.initial_covariance.root(ZERO[None])[0]
    np.testing.assert_allclose(root @ root.T, [[1, 0.3], [0.3, 1]])


def test_matrix_files_and_sums(tmp_path):
    io.mmwrite(tmp_path / "spring.mtx", sparse.coo_array([[0, 1], [-1, 0]]))
    sparse.save_npz(tmp_path / "damper.npz", sparse.csr_array([[0, 0], [0, 1]], dtype=np.uint8))
    io.savemat(
        tmp_path / "both.mat", {"B": np.array([[0], [200]], dtype=np.uint8), "C": [[1], [0]]}
    )
    (tmp_path / "case.toml").write_text(TEXT)
    files = {
        "system.A": {"1": {"file": "spring.mtx"}, "-damping": {"file": "damper.npz"}},
        "system.B": {"2": {"file": "both.mat", "name": "B"}},
        "system.C": {"file": "both.mat", "name": "C", "transpose": True},
    }
    matrices = dt.load_case(tmp_path / "case.toml", files).system.evaluate(np.array([[0.5]]))
    assert matrices.A[0].tolist() == [[0, 1], [-1, -0.5]]
    assert matrices.G[0, :, 0].tolist() == [0, 400]
    assert matrices.C[0].tolist() == [[1, 0]]

    np.savez(tmp_path / "pickled.npz", A=np.array([{}], dtype=object))
    (tmp_path / "huge.mtx").write_text(
        "%%MatrixMarket matrix array real general\n1000000 1000000\n1\n"
    )
    (tmp_path / "cut.mat").write_bytes((tmp_path / "both.mat").read_bytes()[:150])
    causes = {
        "both.mat": "holds B, C",
        "pickled.npz": "damaged",
        "huge.mtx": "limit",
        "cut.mat": "truncated",
        "no.mat": "cannot be read",
    }
    for name, cause in causes.items():
        with pytest.raises(dt.InputError, match=cause):
            dt.load_case(tmp_path / "case.toml", {"system.A": {"file": name}})
