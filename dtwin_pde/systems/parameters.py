"""The unknown parameters: their order, names and joint prior."""

import keyword
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from dtwin_pde import limits
from dtwin_pde.arrays import Array
from dtwin_pde.errors import InputError, about, check_number, first_few, unknown
from dtwin_pde.systems.priors import Prior
from dtwin_pde.systems.written import (
    Values,
)

Priors = Mapping[str, Prior | float]
"""Each name has a prior, or a plain number if its value is known."""

TIME = "t"
NOMINAL = 1.0
"""The value of a signal where none is given. Unlike 0, it switches no term off."""


class Parameters:
    """Independent priors, flattened to the columns of an (N, p) array in the order given.

    Attributes:
        signals: known functions of time that expressions may use besides the parameters: `t` and
            disturbances. An array of parameters may carry all their values as further columns. A
            parameter hides a signal of its name.
    """

    def __init__(self, priors: Priors, signals: Iterable[str] = ()) -> None:
        self.priors: dict[str, Prior] = {}
        self.known: dict[str, float] = {}
        self.columns: dict[str, slice] = {}
        names: list[str] = []
        for name, prior in priors.items():
            check_identifier("parameters", name)
            if not isinstance(prior, Prior):
                check_number(f"parameters.{name}, if it is not a prior,", prior)
                self.known[name] = float(prior)
                continue
            self.priors[name] = prior
            self.columns[name] = slice(len(names), len(names) + (prior.size or 1))
            names += [f"{name}[{j}]" for j in range(prior.size)] if prior.size else [name]
            if len(names) > limits.PARAMETERS:
                raise InputError(f"parameters: the limit is {limits.PARAMETERS:,} unknowns")
        self.names = tuple(names)
        self.signals = tuple(name for name in dict.fromkeys(signals) if name not in priors)
        self._nominal = dict.fromkeys(self.signals, np.float64(NOMINAL))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def symbols(self) -> tuple[str, ...]:
        """What every expression may refer to. Those of A, B and F may use the signals too."""
        return (*self.names, *self.known)

    @property
    def varying(self) -> tuple[str, ...]:
        """The symbols that have no fixed value."""
        return (*self.names, *self.signals)

    @property
    def bounds(self) -> Array:
        """The ends of each prior's support, shape (p, 2)."""
        return self.from_latent(np.outer([-np.inf, np.inf], np.ones(len(self)))).T

    def by_symbol(self, values: Array) -> dict[str, Array | np.float64]:
        """Return each symbol's values, as a column of shape (N, 1) or a number."""
        known = {name: np.float64(value) for name, value in self.known.items()}
        columns = self.varying if values.shape[1] > len(self) else self.names
        return (
            self._nominal | {name: values[:, j : j + 1] for j, name in enumerate(columns)} | known
        )

    def keep_signals(self, used: Collection[str]) -> None:
        """Drop the others, once a system is built and it is known which ones it uses."""
        self.signals = tuple(name for name in self.signals if name in used)

    def with_signals(self, values: Array, signals: Array | float) -> Array:
        """Append all signals, shape (s,) or (N, s), to parameters of shape (p,) or (N, p)."""
        columns = np.broadcast_to(signals, (*values.shape[:-1], len(self.signals)))
        return np.concatenate([values[..., : len(self)], columns], axis=-1)

    def from_latent(self, latent: Array) -> Array:
        """Map standard normal draws, shape (N, p), to draws from the prior."""
        return self._by_prior(latent, lambda prior, columns: prior.from_latent(columns))

    def to_latent(self, values: Array) -> Array:
        """Invert `from_latent`; the result is not finite off the prior's support."""
        with np.errstate(all="ignore"):
            return self._by_prior(values, lambda prior, columns: prior.to_latent(columns))

    def on_own_scales(self, values: Array) -> Array:
        """Return the values, or their logarithms where the prior is logarithmic."""
        with np.errstate(all="ignore"):
            return self._by_prior(
                values, lambda p, columns: np.log(columns) if p.logarithmic else columns
            )

    def log_slopes(self, latent: Array) -> Array:
        """Return the logarithm of the derivative of each value by its latent variable."""
        return self._by_prior(latent, lambda prior, columns: prior.log_slopes(columns))

    def log_density(self, values: Array) -> Array:
        """Return the prior's log-density up to a constant, shape (N,)."""
        total = np.zeros(len(values))
        with np.errstate(all="ignore"):
            for name, prior in self.priors.items():
                total += prior.log_density(values[:, self.columns[name]]).sum(axis=1)
        return np.where(np.isnan(total), -np.inf, total)

    def expectation(self) -> Array:
        return np.concatenate([[], *(prior.expectation() for prior in self.priors.values())])

    def median(self) -> Array:
        return self.from_latent(np.zeros((1, len(self))))[0]

    def sample_latent(self, count: int, random: np.random.Generator) -> Array:
        """Draw a Latin hypercube: each column has one value in each of `count` equal slices."""
        slices = random.permuted(np.tile(np.arange(count)[:, None], (1, len(self))), axis=0)
        return ndtri((slices + random.uniform(1e-12, 1 - 1e-9, slices.shape)) / count)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        return self.from_latent(self.sample_latent(count, random))

    def probes(self, count: int = 64) -> Array:
        """Return fixed points for checks: the median, each axis far out, and a spread sample."""
        axes = 3.5 * np.eye(len(self))
        spread = self.sample_latent(count, np.random.default_rng(0))
        return self.from_latent(np.vstack([np.zeros(len(self)), axes, -axes, spread]))

    def vector(self, values: Values) -> Array:
        """Flatten one value for each unknown parameter to shape (p,)."""
        if not isinstance(values, Mapping):
            raise InputError("give a table with a value for each parameter")
        for name in values:
            if name not in self.priors:
                raise unknown("parameter", name, self.priors)
        flat: list[float] = []
        for name, prior in self.priors.items():
            if name not in values:
                raise InputError(f"give a value for {name}")
            with about(name):
                value = values[name]
                entries = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
                if len(entries) != (prior.size or 1):
                    raise InputError(f"give {prior.size or 1} value(s), not {len(entries)}")
                for entry in entries:
                    check_number("the value", entry)
            flat += np.ravel(entries).tolist()
        return np.array(flat, dtype=float)

    def vector_with_signals(self, values: Values) -> Array:
        """Like `vector`, followed by a value for each signal."""
        if not isinstance(values, Mapping):
            raise InputError("give a table with a value for each parameter")
        for name in self.signals:
            if name not in values:
                raise InputError(f"the matrices depend on {name}; give a value for it too")
            check_number(name, values[name])
        own = self.vector({name: values[name] for name in values if name not in self.signals})
        return self.with_signals(
            own, np.array([values[name] for name in self.signals], dtype=float)
        )

    def describe(self, values: Array) -> str:
        pairs = [f"{name} = {value:.4g}" for name, value in zip(self.varying, values, strict=False)]
        return first_few(pairs, 6) or "the known values"

    def _by_prior(self, table: Array, function: Callable[[Prior, Array], Array]) -> Array:
        mapped = np.empty_like(table)
        for name, prior in self.priors.items():
            mapped[:, self.columns[name]] = function(prior, table[:, self.columns[name]])
        return mapped


def check_identifier(key: str, name: Any) -> None:
    """Refuse a name that an expression could not refer to."""
    if (
        not isinstance(name, str)
        or not name.isidentifier()
        or (keyword.iskeyword(name) and name != "lambda")
        or unicodedata.normalize("NFKC", name) != name
    ):
        raise InputError(f"{key}: {name!r} cannot be a name; use letters, digits and _")
