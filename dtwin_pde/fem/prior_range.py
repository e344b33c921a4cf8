"""Parameter vectors that reach the ends of the prior, for what must hold all over it."""

import itertools
from collections.abc import Collection

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.errors import first_few
from dtwin_pde.systems.parameters import Parameters

_MOST_CORNER_AXES = 8
_MOST_SHOWN = 6


def far_points(parameters: Parameters, names: Collection[str], depth: float, count: int) -> Array:
    """Return the median, the ends and corners of the named parameters, and `count` points between.

    A bounded prior goes to its bounds. The others go `depth` standard deviations out, together.
    """
    used = np.flatnonzero([name in names for name in parameters.names])
    bounded = np.isfinite(parameters.bounds[used]).all(axis=1)
    random = np.random.default_rng(0)
    if len(used) <= _MOST_CORNER_AXES:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(used))))
    else:
        corners = random.choice((-1.0, 1.0), (2**_MOST_CORNER_AXES, len(used)))
    axes = np.eye(len(used))
    between = parameters.sample_latent(count, random)[:, used]
    between[:, ~bounded] = random.uniform(-1, 1, (count, np.count_nonzero(~bounded)))
    ends = np.vstack([axes, -axes, corners])
    ends[:, bounded] = np.where(ends == 0, 0.0, np.copysign(np.inf, ends))[:, bounded]
    points = np.vstack([np.zeros(len(used)), ends, between])
    lengths = np.linalg.norm(points[:, ~bounded], axis=1, keepdims=True)
    points[:, ~bounded] *= depth / np.maximum(lengths, 1)
    latent = np.zeros((len(points), len(parameters)))
    latent[:, used] = points
    return parameters.from_latent(latent)


def describe(parameters: Parameters, names: Collection[str], values: Array) -> str:
    """Give the values of the named parameters alone, so that others do not crowd them out."""
    pairs = zip(parameters.names, values, strict=False)
    shown = [f"{name} = {value:.4g}" for name, value in pairs if name in names]
    return first_few(shown, _MOST_SHOWN)
