"""The one slow step before a twin starts: finding the basis, in the cache or by reduction."""

from collections.abc import Callable
from pathlib import Path

from dtwin_pde import limits
from dtwin_pde.discretization.reduction.basis import USELESS_SHARE, ReducedBasis
from dtwin_pde.discretization.reduction.cache import basis_path, load_basis, save_basis
from dtwin_pde.discretization.reduction.reducer import Reducer
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
from dtwin_pde.errors import InputError
from dtwin_pde.ranks import Ranks
from dtwin_pde.systems.signal_ranges import over_ranges
from dtwin_pde.systems.system import System

_WHOLE_UP_TO = 3  # times max_states: a system this small is better slow than wrong


def find_basis(
    system: System, workload: Workload, settings: Reduction, ranks: Ranks
) -> ReducedBasis | None:
    """Return None if the system should stay whole. It reads and writes the cache, collectively."""
    if not settings.applies_to(system):
        return None
    if system.nonlinear:
        raise InputError(
            "the basis of a nonlinear system is trained on its closed loop, which a Model does not "
            "know; get the model from Case.build_model"
        )
    problem = (over_ranges(system), workload, settings)
    basis = cached(lambda: basis_path(*problem), lambda: Reducer(*problem, ranks).run(), ranks)
    return worthwhile(basis, system, settings, limits.DENSE_STATES)


def cached(
    path: Callable[[], Path], build: Callable[[], ReducedBasis], ranks: Ranks
) -> ReducedBasis:
    basis = ranks.from_root(lambda: load_basis(path()))
    if basis is None:
        built = basis = build()
        ranks.from_root(lambda: save_basis(path(), built))
    return basis


def worthwhile(
    basis: ReducedBasis, system: System, settings: Reduction, most: int
) -> ReducedBasis | None:
    """Return None for a poor basis of a small system, which may have `most` states."""
    large = basis.vectors.shape[1] > USELESS_SHARE * system.freedoms
    useless = basis.error > settings.tolerance or large
    small = system.states <= min(_WHOLE_UP_TO * settings.max_states, most)
    return None if useless and small else basis
