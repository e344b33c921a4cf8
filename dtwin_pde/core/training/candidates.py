"""Small nonlinear models on a basis or on its first vectors, and their errors at a draw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtwin_pde.arrays import Array
from dtwin_pde.core.filters.extended import filter_of
from dtwin_pde.core.filters.kalman import triangular_root
from dtwin_pde.core.filters.record import Sample
from dtwin_pde.core.training.draws import Draw, Rest
from dtwin_pde.core.training.plan import Plan
from dtwin_pde.core.training.trajectories import Run
from dtwin_pde.discretization.elimination import eliminated, solved
from dtwin_pde.discretization.reduction.basis import Rules, field_terms, with_rules
from dtwin_pde.discretization.reduction.point_fit import Snapshot, point_fit
from dtwin_pde.discretization.reduction.projection import Projection
from dtwin_pde.discretization.reduction.quadrature import GreedyRule, field_fit, trial_states
from dtwin_pde.discretization.reduction.reduced_terms import ReducedTerms
from dtwin_pde.discretization.reduction.reducer import FEW_POINTS
from dtwin_pde.discretization.reduction.responses import respond
from dtwin_pde.discretization.steady_states import small_steady_state
from dtwin_pde.systems.linearisation import linearised
from dtwin_pde.systems.steady import NoSteadyStateError
from dtwin_pde.systems.system import Matrices, System
from dtwin_pde.systems.tangent import Point

_QUADRATURE_DRAWS = 256  # for linear terms, which need no solve
_SUMMED = 1 / 4  # errors that no single sample shows add up in the likelihood, as their norm does
_MOST_MERGED = 16  # samples that a row counts for there; longer runs are checked afterwards


class Candidate:
    """`dual` takes a full state to the differential unknowns of the `projected` system."""

    def __init__(self, plan: Plan, projected: System, dual: Array) -> None:
        self._plan, self._projected, self._dual = plan, projected, dual
        self._small = eliminated(projected)

    def error(self, draw: Draw, enough: float = np.inf) -> float:
        """Return it in noise standard deviations. It stops once that exceeds `enough`."""
        parameters, error = draw.parameters[None], 0.0
        with np.errstate(all="ignore"):
            matrices = self._small.evaluate(parameters)
            if not matrices.finite:
                return np.inf
            jump = solved(self._projected, parameters).from_forcing()[0, : self._small.states]
            if draw.rest:
                error = self._at_rest(matrices, draw.rest, jump)
            if draw.run and error <= enough:
                start = self._state(draw.run.start, jump)
                matrices = replace(matrices, mean=start[None, :, None])
                matrices = _doubtful(matrices) if draw.run.unstable else matrices
                error = max(error, self._along(matrices, draw.run, enough))
        return error

    def _state(self, point: Point, jump: Array) -> Array:
        return self._dual.T @ point.state - jump @ point.forcing

    def _at_rest(self, matrices: Matrices, rest: Rest, jump: Array) -> float:
        """Compare the tangent at its own steady state with the full one, about the full forcing."""
        plan, inputs = self._plan, len(self._plan.system.inputs)
        # With inputs to spare, several steady states may be about as good.
        nearest = replace(plan.operation, guess=None, inputs=rest.at.forcing[:inputs])
        try:
            own = small_steady_state(matrices, nearest, self._state(rest.at, jump))
        except NoSteadyStateError:
            return np.inf
        tangent = linearised(matrices, own.state[None], own.forcing)
        G, D = tangent.G[0].copy(), tangent.D[0]
        H = np.roll(np.pad(D, ((0, 0), (0, G.shape[1] - D.shape[1]))), inputs, axis=1)
        G[:, inputs] = tangent.A[0] @ own.state + G @ rest.at.forcing
        H[:, inputs] = tangent.C[0] @ own.state + H @ rest.at.forcing
        mean = self._state(rest.start, jump) - own.state
        tangent = replace(tangent, G=G[None], mean=mean[None, :, None])
        if not tangent.finite:
            return np.inf
        found = respond(tangent, plan.deviations, rest.responses.discount, direct=H - rest.H)[0]
        return rest.responses.miss(found, plan.deviations)

    def _along(self, matrices: Matrices, run: Run, enough: float) -> float:
        """Return the innovations of a filter that knows the start, and reads without noise.

        An unstable plant could not be followed without its corrections, and the twin has them too.
        """
        observer, width = filter_of(matrices, "exact"), matrices.D.shape[2]
        kicks = None if run.kicks is None else run.kicks @ self._dual
        largest = squares = error = 0.0
        for row, (step, forcing, time, z) in enumerate(zip(*run.course, strict=True)):
            if kicks is not None:
                observer.mean = observer.mean + kicks[row]
            known = np.roll(forcing, -len(self._small.inputs))[:width]
            if not np.isfinite(observer.advance(Sample(step, forcing, known, z, time=time))):
                return np.inf
            largest = max(largest, abs(observer.innovations).max())
            merged = np.clip(step / self._plan.workload.step, 1, _MOST_MERGED)
            squares += float(merged * observer.innovations @ observer.innovations)
            if (error := max(largest, _SUMMED * squares**0.5)) > enough:
                break
        return float(error)


class Family:
    """The models of one projection. Its quadrature also serves those with fewer states."""

    def __init__(
        self, plan: Plan, projection: Projection, mix: Array, draws: Sequence[Draw]
    ) -> None:
        """`mix` is as from `typical_mix`."""
        system = plan.system
        self.size, self._plan, self._projection = len(mix), plan, projection
        self._linear = projection.apply(replace(system, nonlinear=None))
        self._terms = ReducedTerms(system, projection)
        self._fits: dict[str, GreedyRule] = {}
        fields = {k: t for k, t in field_terms(self._linear).items() if t.size > FEW_POINTS}
        if not (fields or self._terms.unsampled):
            return
        tests, trials = trial_states(self._linear, mix)
        samples = system.parameters.sample(_QUADRATURE_DRAWS, np.random.default_rng(0))
        self._fits = {key: field_fit(key, t, samples, tests, trials) for key, t in fields.items()}
        snapshots = [
            Snapshot(projection.dual.T @ at.state, at.forcing, time, draw.parameters)
            for draw in draws
            for at, time in draw.visits
        ]
        noise = system.measurement_covariance.at(system.parameters.median()).diagonal()
        for key, term in self._terms.unsampled.items():
            left = np.diag(noise**-0.5) if key.startswith("readings") else tests
            self._fits[key] = point_fit(term, snapshots, left, trials)

    @property
    def sampled(self) -> bool:
        return bool(self._fits)

    def rules(self, residual: float) -> Rules:
        """Each call refines those of the last."""
        return {key: fit.refine(residual) for key, fit in self._fits.items()}

    def projected(self, rules: Rules) -> System:
        nonlinear = replace(self._terms.under(rules), tolerance=self._plan.tolerance)
        return replace(with_rules(self._linear, rules), nonlinear=nonlinear)

    def candidate(self, projected: System, size: int) -> Candidate:
        """Keep the first `size` of the differential unknowns of a `projected` system."""
        if size < self.size:
            blocks = projected.blocks
            kept = blocks.differential[:, :size], blocks.algebraic, blocks.multipliers
            leading = Projection.of_blocks(*((each, each, each) for each in kept))
            if projected.structure is None:
                leading = replace(leading, structure=None)
            projected = leading.apply(projected)
        return Candidate(self._plan, projected, self._projection.dual[:, :size])


def _doubtful(matrices: Matrices) -> Matrices:
    """Add as much doubt as the sensors' noise hides, so that a filter can hold unstable modes."""
    root, sensors = (
        matrices.root[0],
        np.linalg.solve(np.linalg.cholesky(matrices.R[0]), matrices.C[0]),
    )
    doubt = np.eye(len(root)) / (np.linalg.norm(sensors, 2) or np.inf)
    return replace(matrices, root=triangular_root(np.hstack([root, doubt]))[None])
