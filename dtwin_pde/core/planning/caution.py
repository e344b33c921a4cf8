"""Wider margins for a bound that is passed more often than the confidence allows.

Margins count on a linear feedback, but the twin plans anew at each sample. Where that matters, as
for a plant that first answers the wrong way, the twin's own belief shows it afterwards.
"""

import math
from collections.abc import Sequence

from dtwin_pde.core.planning.cuts import Edges, Standing
from dtwin_pde.core.planning.margins import Quantiles

_PER_EXCESS = 0.03  # of a margin, for each sample over the limit that was not due
_AIM = 0.9  # of the allowed share, since a debt is paid only in the long run
_FORGIVEN, _MOST = 0.1, 0.6


def widening(debt: float) -> float:
    """Return the share to add to a margin."""
    return max(debt - _FORGIVEN, 0.0)


def debts_after(
    debts: Sequence[float], edges: list[Edges], standings: list[Standing], quantiles: Quantiles
) -> list[float]:
    """A limit that no input could keep says nothing of the margins."""
    if not quantiles.normal:
        return list(debts)
    found = []
    for debt, each, standing in zip(debts, edges, standings, strict=True):
        hottest = each.over[0].argmax()
        over, width = float(each.over[0, hottest]), float(each.width[0, hottest])
        chance = math.erfc((width - over) * quantiles.normal / (width + 1e-150) / math.sqrt(2)) / 2
        owed = 0.0 if standing is Standing.BROKEN else chance - _AIM * (1 - quantiles.confidence)
        found.append(min(max(debt + _PER_EXCESS * owed, 0.0), _MOST))
    return found
