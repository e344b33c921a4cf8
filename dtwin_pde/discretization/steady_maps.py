"""What a search for steady states needs to know of a small system."""

import numpy as np

from dtwin_pde.systems.linearisation import small_maps
from dtwin_pde.systems.operation import Operation
from dtwin_pde.systems.steady_balance import Balance
from dtwin_pde.systems.system import Matrices


def particles_of(matrices: Matrices) -> int:
    assert matrices.nonlinear is not None
    parts = filter(None, (matrices.nonlinear.loads, matrices.nonlinear.readings))
    stacks = matrices.A, matrices.G, matrices.C, matrices.D, *(part.parameters for part in parts)
    return max(map(len, stacks))


def small_balance(matrices: Matrices, operation: Operation) -> Balance:
    assert matrices.nonlinear is not None
    mass, alike = np.eye(matrices.A.shape[1]), matrices.nonlinear.source.alike
    return Balance(*small_maps(matrices), mass, operation, None, alike)
