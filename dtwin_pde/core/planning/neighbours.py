"""Finding the greatest row · direction near a place, at a cost that hardly grows with the rows."""

import math

import numpy as np
from scipy.spatial import KDTree

from dtwin_pde.arrays import Array

NET = 256
_EVEN = 96  # of the net's nodes are spread evenly in any case, for states that nobody foresaw
_GROWTH = 12  # at most, in the nodes from one level to the next
_NEAR, _CLIMBS = 32, 3  # so many steps, each to the best of so many nodes, cross a gap in a level
_ENTRIES_AT_ONCE = 2**22


def net_of(rows: Array, points: Array, directions: Array) -> Array:
    """Return nodes all over the place, and the peaks in the `directions` that those miss most."""
    even = _spread_out(points, NET)
    batches = np.array_split(directions, 1 + len(directions) * len(rows) // _ENTRIES_AT_ONCE)
    peaks = np.concatenate([(batch @ rows.T).argmax(axis=1) for batch in batches])
    heights = np.einsum("ij,ij->i", directions, rows[peaks])
    chosen, misses = (
        dict.fromkeys(even[:_EVEN]),
        heights - (directions @ rows[even[:_EVEN]].T).max(1),
    )
    while len(chosen) < NET and (peak := peaks[misses.argmax()]) not in chosen:
        chosen[peak] = None
        misses = np.minimum(misses, heights - directions @ rows[peak])
    return np.array([*(chosen | dict.fromkeys(even))][:NET])


class Neighbours:
    """Levels of ever more leading nodes. The net comes first, and the others in random order."""

    def __init__(self, points: Array) -> None:
        levels = math.ceil(math.log(max(len(points) / NET, 1), _GROWTH))
        sizes = np.geomspace(NET, len(points), levels + 1)[1:].round().astype(int)
        self._lists = [
            KDTree(points[:size]).query(points[:size], _NEAR)[1].astype(np.int32) for size in sizes
        ]

    def peaks(self, rows: Array, nodes: Array, directions: Array) -> Array:
        """Climb from each node in its own direction."""
        each, columns = np.arange(len(nodes)), directions[:, :, None]
        for lists in self._lists:
            for _ in range(_CLIMBS):
                near = lists[nodes]
                near[:, -1] = nodes  # it may be missing where many nodes share a point
                before, nodes = nodes, near[each, (rows.take(near, 0) @ columns)[..., 0].argmax(1)]
                if (nodes == before).all():
                    break
        return nodes.astype(int)


def _spread_out(points: Array, count: int) -> Array:
    """Take the point that is furthest from those so far, again and again."""
    points = points - points.mean(axis=0)
    squares = np.einsum("ij,ij->i", points, points)
    chosen, distances = [int(squares.argmax())], np.full(len(points), np.inf)
    while len(chosen) < count:
        last = chosen[-1]
        np.minimum(distances, squares + squares[last] - points @ (2 * points[last]), out=distances)
        distances[last] = -np.inf
        chosen.append(int(distances.argmax()))
    return np.array(chosen)
