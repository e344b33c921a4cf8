"""The one slow step before a twin starts: finding the basis, in the cache or by reduction."""

from dtwin_pde import limits
from dtwin_pde.discretization.reduction.basis import USELESS_SHARE, ReducedBasis
from dtwin_pde.discretization.reduction.cache import basis_path, load_basis, save_basis
from dtwin_pde.discretization.reduction.reducer import Reducer
from dtwin_pde.discretization.reduction.responses import Workload
from dtwin_pde.discretization.reduction.settings import Reduction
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
    problem = (over_ranges(system), workload, settings)
    basis = ranks.from_root(lambda: load_basis(basis_path(*problem)))
    if basis is None:
        built = basis = Reducer(*problem, ranks).run()
        ranks.from_root(lambda: save_basis(basis_path(*problem), built))
    large = basis.vectors.shape[1] > USELESS_SHARE * system.freedoms
    useless = basis.error > settings.tolerance or large
    small = system.states <= min(_WHOLE_UP_TO * settings.max_states, limits.DENSE_STATES)
    return None if useless and small else basis
