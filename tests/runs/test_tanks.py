"""The cascaded tanks, fitted to one experiment, must predict the other."""

import numpy as np
import pytest
from support import ROOT, shared

import dtwin_pde as dt


@pytest.mark.filterwarnings("ignore::dtwin_pde.TwinWarning")
def test_free_simulation_beats_the_simple_physical_model():
    table = np.genfromtxt(shared("data/tanks/dataBenchmark.csv"), delimiter=",", skip_header=1)
    fitted, held_out = (
        dt.Log(4.0 * np.arange(1024), table[:, [2 + k]], table[:, [k]]) for k in (0, 1)
    )
    quick = {"inference.particles": 128, "inference.max_moves": 10, "parameters.droop": 0}
    result = dt.fit(dt.load_case(ROOT / "demos/tanks.toml", quick), fitted, validate=held_out)
    assert result.summary["validation"][0]["rms_error"]["free_simulation"]["level"] <= 0.36
    assert result.validation[0]["start"] == 0  # it has seen none of the readings
