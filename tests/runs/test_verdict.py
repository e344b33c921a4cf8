import numpy as np
import pytest

from dtwin_pde.runs.verdict import trend

TIME = np.linspace(0, 10, 101)


@pytest.mark.parametrize(
    ("norms", "driven", "expected"),
    [
        (np.exp(-TIME), False, "stabilised"),
        (np.exp(TIME), False, "diverged"),
        (np.exp(TIME), True, "diverged"),
        (np.exp(-TIME) + 0.8 * np.exp((TIME - 10) / 2), False, "not stabilised"),
        (3 - 2 * np.exp(-TIME), False, "not stabilised"),
        (3 - 2 * np.exp(-TIME), True, "stabilised"),
    ],
)
def test_verdicts(norms, driven, expected):
    assert trend(norms, driven=driven) == expected
