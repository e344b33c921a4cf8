"""A nonlinear system at full order and at one parameter vector, in sparse matrices."""

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.systems.nonlinear_terms import NOW, Symbols
from dtwin_pde.systems.nonlinearity import NonlinearSum
from dtwin_pde.systems.parametric import dense
from dtwin_pde.systems.system import System


class Equation:
    """The map  on_state · y + on_forcing · w + added(y, w, t),  for the forcing w = (u, 1, d)."""

    def __init__(
        self, on_state: Matrix, on_forcing: Array, added: NonlinearSum | None, parameters: Array
    ) -> None:
        self.on_state, self.on_forcing = on_state, on_forcing
        self._terms = added.terms if added else ()
        if added:
            assert added.ports is None, "use the system before its algebraic unknowns are solved"
            self._symbols = added.symbols(parameters[None])
            self._lift = added.lifted(parameters[None], on_forcing.shape[1])[0]

    def __call__(self, state: Array, forcing: Array, time: float = 0.0) -> Array:
        with np.errstate(all="ignore"):
            linear = self.on_state @ state + self.on_forcing @ forcing
            return linear + self.nonlinear_part(state, forcing, time)

    def nonlinear_part(self, state: Array, forcing: Array, time: float = 0.0) -> Array:
        total = np.zeros(self.on_state.shape[0])
        for term in self._terms:
            total += term.loads(self.unknowns(state, forcing)[None], self.symbols(time))[0]
        return total

    def slopes(self, state: Array, forcing: Array, time: float = 0.0) -> tuple[Matrix, Array]:
        """Return its derivatives by the state and by the forcing."""
        by_state, by_forcing = self.on_state, self.on_forcing
        for term in self._terms:
            slope = term.sparse_slope(self.unknowns(state, forcing), self.symbols(time))
            by_state = by_state + slope[:, : len(state)]
            by_forcing = by_forcing + slope[:, len(state) :] @ self._lift
        return sparse.csr_array(by_state), by_forcing

    def unknowns(self, state: Array, forcing: Array) -> Array:
        """Return the q of its nonlinear terms."""
        return np.concatenate([state, self._lift @ forcing])

    def symbols(self, time: float) -> Symbols:
        return {**self._symbols, NOW: np.float64(time)}


class Equations:
    """M y' = rates(y, w, t) + G_rate w',   z = outputs(y, w)."""

    def __init__(self, system: System, parameters: Array) -> None:
        self.system, self.parameters, nonlinear = system, parameters, system.nonlinear
        self.M, G = system.mass(parameters), dense(system.G.at(parameters))
        H = dense(system.H.at(parameters))
        H = np.roll(np.pad(H, ((0, 0), (0, G.shape[1] - H.shape[1]))), len(system.inputs), axis=1)
        loads, readings = (nonlinear.loads, nonlinear.readings) if nonlinear else (None, None)
        self.rates = Equation(system.A.at(parameters), G, loads, parameters)
        self.outputs = Equation(system.C.at(parameters), H, readings, parameters)
