"""Whether a run was stabilised, judged from the norm of the plant's state."""

import numpy as np

from dtwin_pde.arrays import Array

OVERFLOW = 1e100
STOP_AT_GROWTH = 1e6


def diverging(norms: Array, growth: float) -> bool:
    """Whether the norm has risen through each quarter of the run, by `growth` in all."""
    if not norms[-1] < OVERFLOW:
        return True
    if len(norms) < 8:
        return False
    first, second, third, last = (quarter.max() for quarter in np.array_split(norms, 4))
    return bool(last > growth * first and last > 1.3 * third and third > 1.3 * second)


def verdict(norms: Array, *, driven: bool) -> str:
    """Return "stabilised", "not stabilised" or "diverged".

    A plant left to itself is stabilised if its last quarter stays below its initial norm, and
    is not on its way back there. One that is `driven`, by set points, loads or process noise, is
    stabilised if it stopped growing.
    """
    if diverging(norms, 10.0):
        return "diverged"
    cut = max(3 * len(norms) // 4, 1)
    earlier, last = norms[:cut], norms[cut - 1 :]
    if driven or norms[0] == 0:
        settled = last.max() <= 1.5 * earlier.max()
    else:
        regrowing = last.max() > 0.5 * norms[0] and diverging(norms[len(norms) // 3 :], 1.0)
        settled = np.sqrt(np.mean(last**2)) < norms[0] and not regrowing
    return "stabilised" if settled else "not stabilised"
