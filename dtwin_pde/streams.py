"""Random streams addressed by seed, purpose and position, so a restart needs no generator state."""

from enum import IntEnum

import numpy as np

from dtwin_pde.errors import check_count


class Purpose(IntEnum):
    PARTICLES = 0
    UPDATE = 1
    NOISE = 2
    TRUTH = 3
    PROBING = 4
    FORECAST = 5
    PLACEMENT = 6
    REVIEW = 7
    WALK = 8
    TRUE_WALK = 9
    PARTICLE_FILTER = 10


def stream(seed: int, purpose: Purpose, position: int = 0) -> np.random.Generator:
    check_count("the seed", seed, least=0, most=2**63 - 1)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, position)))
