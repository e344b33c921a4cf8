"""A system made small and discrete: what the twin computes with."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde import limits
from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.core.inference.general_route import GeneralFilters
from dtwin_pde.core.inference.modal_route import ModalFilters
from dtwin_pde.core.inference.record import Record
from dtwin_pde.core.inference.small_route import SmallFilters
from dtwin_pde.core.ranks import Ranks
from dtwin_pde.core.settings import Time
from dtwin_pde.discretization.basis_cache import basis_path, load_basis, save_basis
from dtwin_pde.discretization.lanes import WIDTH
from dtwin_pde.discretization.projection import inner_product
from dtwin_pde.discretization.reduction import ADVICE, ReducedBasis, Reduction, reduce_system
from dtwin_pde.discretization.reference import reference
from dtwin_pde.discretization.responses import Workload
from dtwin_pde.errors import Notes
from dtwin_pde.systems.covariance import Covariance
from dtwin_pde.systems.log import Log, checked_log, table
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import ParametricMatrix
from dtwin_pde.systems.system import System

Filters = SmallFilters | ModalFilters | GeneralFilters
Belief = tuple[Array, Array]
"""Means, shape (N or 1, n, 1), and roots of covariances, shape (N or 1, n, n)."""

_MODAL_FROM, _SMALL_UP_TO, _MODAL_UP_TO = 7, 96, 600
_CHUNK_ENTRIES = 2**16


class Model:
    """The likelihood of a system's parameters, by the cheapest route that its structure allows.

    Get one from `Case.model`. A large system is reduced here, once, over the ranks of `comm`.

    Attributes:
        system: the system at full order.
        small: the system that the filters run: `system` itself, or its projection.
        basis: the reduction and its validated error, if there is one.
    """

    def __init__(
        self,
        system: System,
        time: Time,
        reduction: Reduction,
        workload: Workload,
        basis: ReducedBasis | None,
        comm: Any,
    ) -> None:
        self.system, self.time, self.step = system, time, workload.step
        self.reduction, self.workload, self.notes = reduction, workload, Notes()
        if basis is None and reduction.applies_to(system):
            basis = self._reduced(Ranks(comm))
        self.basis, self.small = basis, basis.apply(system) if basis else system
        if basis and basis.error > reduction.tolerance:
            self.notes.add(
                "reduction",
                f"The reduced model of {self.small.states} states is off by up to "
                f"{basis.error:.2g} noise standard deviations, above reduction.tolerance = "
                f"{reduction.tolerance:g}. {ADVICE[basis.limit]}",
            )

    @property
    def route(self) -> type[Filters]:
        return _route(self.small)

    def log_likelihood(
        self, parameters: Any, z: Any, u: Any = None, *, d: Any = None, time: Any = None
    ) -> Array:
        """Return log p(z | σ, u) for each row σ of `parameters`, with the state integrated out.

        Args:
            parameters: shape (N, p), in the order of the case file.
            z: shape (T, outputs); NaN means missing.
            u, d: shapes (T, inputs) and (T, disturbances); row j acts from sample j on.
            time: shape (T,), if the samples are not `time.step` apart.

        Returns:
            Shape (N,). It is -inf where the system is undefined, as for a negative variance.
        """
        values = table("parameters", parameters, self.system.parameters.names, None)
        record = self.record(checked_log(self.system, self.step, z, u, d, time))
        parts = [absorb(self.filters(values[chunk]), record) for chunk in self.chunks(len(values))]
        return np.concatenate([np.empty(0), *parts])

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that no live sample waits for them."""
        system, median = self.system, self.system.parameters.median()[None]
        shapes = [(2, len(names)) for names in (system.outputs, system.inputs, system.disturbances)]
        record = self.record(Log(np.array([0.0, self.step]), *map(np.zeros, shapes)))
        self.filters(median).absorb(record)
        self.belief(median, record, None)

    def knowing(self, parameters: Array) -> Model:
        """Return the model of one who knows the parameters, on the same reduced basis."""
        model, none = copy.copy(self), Parameters({})
        model.system = replace(self.system.at(parameters), parameters=none)
        model.small = replace(self.small.at(parameters), parameters=none)
        model.time = replace(self.time, update_every=limits.SAMPLES)
        return model

    def record(self, log: Log, *, held: bool = False) -> Record:
        """With `held`, ignore `time.inputs`: a twin always holds its own commands."""
        return Record.of(log, self.step, ramps=self.time.inputs == "linear" and not held)

    def chunks(self, count: int) -> Iterator[slice]:
        """Cut particles into whole vector blocks, few enough that their matrices stay in cache."""
        blocks = min(max(_CHUNK_ENTRIES // self.small.states**2 // WIDTH, 4), 512)
        return (slice(first, first + blocks * WIDTH) for first in range(0, count, blocks * WIDTH))

    def filters(self, parameters: Array, initial: Belief | None = None) -> Filters:
        return _filters(self.small, parameters, self.time.scheme, initial)

    def belief(
        self, parameters: Array, record: Record, initial: Belief | None, scheme: str | None = None
    ) -> Belief:
        """Return the filtered state of `small` after the last row, for each parameter vector."""
        # A lone filter leaves seven lanes of eight idle.
        limit = _SMALL_UP_TO if len(parameters) > 1 else _SMALL_UP_TO // 3
        route = SmallFilters if self.small.states <= limit else GeneralFilters
        matrices = self.small.evaluate(parameters, initial=initial)
        filters = route(matrices, len(parameters), scheme or self.time.scheme)
        filters.absorb(record)
        return filters.mean, filters.root

    @property
    def lifting(self) -> Matrix:
        """Maps a state of `small` to a state of `system`."""
        return self.basis.vectors if self.basis else sparse.eye_array(self.system.states)

    def restrict(self, state: Array) -> Array:
        return self.lifting.T @ (inner_product(self.system) @ state) if self.basis else state

    def full_order_log_likelihood(
        self, parameters: Array, record: Record, initial: Belief | None = None
    ) -> float:
        """Return the log-likelihood of one parameter vector without the reduction's error.

        `initial` is a belief about the state of `small`, in place of the system's own.
        """
        system, workload = self.system, self.workload.covering(record.steps, record.forcing)
        if initial:
            mean, root = (self.lifting @ part[0] for part in initial)
            spread = Covariance(ParametricMatrix.fixed(np.eye(root.shape[1])), root)
            system = replace(
                system, initial_mean=ParametricMatrix.fixed(mean), initial_covariance=spread
            )
        exact = reference(system, parameters, workload, self.reduction.tolerance / 20).small
        return float(absorb(_filters(exact, parameters[None], self.time.scheme, None), record)[0])

    def exact_step_log_likelihood(self, parameters: Array, record: Record) -> Array:
        """Return the log-likelihood of each parameter vector without time.scheme's error."""
        return absorb(_filters(self.small, parameters, "exact", None), record)

    def _reduced(self, ranks: Ranks) -> ReducedBasis | None:
        problem = (self.system, self.workload, self.reduction)
        basis = ranks.from_root(lambda: load_basis(basis_path(*problem)))
        if basis is None:
            built = basis = reduce_system(*problem, ranks.map)
            ranks.from_root(lambda: save_basis(basis_path(*problem), built))
        useless = basis.error > self.reduction.tolerance or (
            basis.vectors.shape[1] > 0.8 * self.system.states
        )
        return None if useless and self.system.states <= 3 * self.reduction.max_states else basis


def absorb(filters: Filters, record: Record) -> Array:
    """Return the log-likelihood of new rows; overflow and undefined systems give -inf."""
    values = filters.absorb(record)
    return np.where(np.isfinite(values), values, -np.inf)


def _route(system: System) -> type[Filters]:
    modal_size = _MODAL_FROM <= system.states <= _MODAL_UP_TO
    if modal_size and system.process_covariance.zero and system.symmetric:
        return ModalFilters
    return SmallFilters if system.states <= _SMALL_UP_TO else GeneralFilters


def _filters(system: System, parameters: Array, scheme: str, initial: Belief | None) -> Filters:
    route = _route(system)
    matrices = system.evaluate(parameters, keep_symmetry=route is ModalFilters, initial=initial)
    return route(matrices, len(parameters), scheme)
