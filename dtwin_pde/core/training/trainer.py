"""Growing the basis of a nonlinear system until it passes draws that it has never seen."""

from dataclasses import replace

import numpy as np

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.core.training.draws import Draw, Drawer, Snapshots
from dtwin_pde.core.training.plan import Plan
from dtwin_pde.core.training.pool import Pool
from dtwin_pde.core.training.sizing import Choice, Sizing
from dtwin_pde.discretization.reduction.basis import USELESS_SHARE, ReducedBasis
from dtwin_pde.discretization.reduction.cache import basis_path
from dtwin_pde.discretization.reduction.provision import cached, worthwhile
from dtwin_pde.discretization.reduction.reach import reach_of
from dtwin_pde.ranks import Ranks

_BATCH = 4  # draws at a time. It must not follow the ranks, or the basis would.
_FIRST_SPREAD = 1.6  # times the prior's, so that the few first draws reach its outskirts
_FARTHEST = 3.5  # prior standard deviations, up to which a system is checked to be well formed
_NOISE = 3.0  # standard deviations, by which readings exceed the outputs
_TRAINING_SHARE = 0.8  # of the tolerance, so that fresh draws, which fit less well, still pass


def trained_basis(plan: Plan, ranks: Ranks) -> ReducedBasis | None:
    """Like `find_basis`, for a nonlinear system that the reduction applies to."""
    problem = plan.system, plan.workload, plan.reduction
    basis = cached(
        lambda: basis_path(*problem, plan.digest()), lambda: Trainer(plan, ranks).run(), ranks
    )
    return worthwhile(basis, plan.system, plan.reduction, limits.NONLINEAR_STATES)


class Trainer:
    """It works as the `Reducer` does, on the tangents and trajectories of the full plant.

    A batch of draws first tests the present model. If that fails, its snapshots join the pool, and
    the model becomes the one of the fewest vectors and quadrature points that suits every draw so
    far. The error of the draws that passed in a row at the end is thus an honest one.
    """

    def __init__(self, plan: Plan, ranks: Ranks) -> None:
        self._plan, self._ranks, self._random = plan, ranks, np.random.default_rng(0)
        asked, linearize = plan.reduction.balanced, plan.reduction.linearize
        self._may_balance = asked or (asked is None and linearize and not plan.system.second_order)
        self._drawer = Drawer(plan, sides=bool(self._may_balance))
        self._pool = Pool(plan, self._drawer.centre)
        self._drawn = 0

    def run(self) -> ReducedBasis:
        plan, budget, tolerance = self._plan, self._plan.budget, self._plan.reduction.tolerance
        sizing = Sizing(plan, self._pool, self._ranks, _TRAINING_SHARE * tolerance)
        training: list[Draw] = []
        waiting: list[tuple[Draw, Snapshots]] = []
        choice: Choice | None = None
        errors, tried = list[float](), 0
        while tried < budget.validation:
            batch = self._batch()
            if choice:
                spent = choice.error > tolerance or self._drawn - tried - _BATCH >= budget.training
                found = sizing.errors(choice, [draw for draw, _ in batch])
                if spent or max(found, default=0.0) <= tolerance:
                    waiting, errors, tried = waiting + batch, errors + found, tried + _BATCH
                    continue
            for draw, snapshots in waiting + batch:
                training.append(draw)
                self._pool.add(snapshots)
            waiting, errors, tried = [], [], 0
            choice = self._chosen(sizing, training, choice)
        assert choice is not None
        fresh = [draw for draw, _ in waiting]
        tested = any(draw.run if budget.simulated else draw.rest for draw in training + fresh)
        error = max(errors, default=choice.error) if tested else np.inf
        error = max(error, choice.error) if choice.error > tolerance else error
        return replace(
            choice.basis,
            error=error,
            trained=len(training),
            validated=len(fresh),
            limit=self._limit(choice) if tested else "blow-up",
            reach=self._reach(training + fresh),
        )

    def _batch(self) -> list[tuple[Draw, Snapshots]]:
        parameters, first = self._plan.system.parameters, self._drawn
        latent = parameters.sample_latent(_BATCH, self._random)
        latent = latent if first else (_FIRST_SPREAD * latent).clip(-_FARTHEST, _FARTHEST)
        values, simulated = parameters.from_latent(latent), self._plan.budget.simulated
        runs = first // _BATCH * simulated
        tasks = [(values[k], runs + k, k < simulated) for k in range(_BATCH)]
        if not first:
            tasks.append((parameters.median(), 0, False))
        self._drawn += _BATCH
        return list(filter(None, self._ranks.map(lambda task: self._drawer.draw(*task), tasks)))

    def _chosen(self, sizing: Sizing, training: list[Draw], earlier: Choice | None) -> Choice:
        """Balancing keeps less of the field, and no stability, so it is not the first choice."""
        asked = self._plan.reduction.balanced or (earlier and earlier.basis.tests is not None)
        choices = []
        for balanced in (True, False) if asked else (False, True)[: 1 + bool(self._may_balance)]:
            choices.append(sizing.fewest(training, balanced=balanced))
            if choices[-1].error <= self._plan.reduction.tolerance:
                break
        return min(choices, key=lambda choice: choice.error)

    def _limit(self, choice: Choice) -> str:
        if choice.error <= self._plan.reduction.tolerance:
            return "draws"
        if choice.offered >= USELESS_SHARE * self._plan.system.freedoms:
            return "system"
        if choice.offered + 1 >= self._plan.reduction.max_states:
            return "states"
        return "points" if choice.basis.rules else "unknown"

    def _reach(self, draws: list[Draw]) -> Array | None:
        system, courses = self._plan.system, [draw.run.course for draw in draws if draw.run]
        if not courses:
            return None
        noise = system.measurement_covariance.at(system.parameters.median()).diagonal() ** 0.5
        forcing, z = (np.vstack([getattr(c, name) for c in courses]) for name in ("forcing", "z"))
        return reach_of(forcing, z - _NOISE * noise, reach_of(forcing, z + _NOISE * noise))
