"""Fields as users write them, turned into the values of a finite element space."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dtwin_pde.arrays import Array, Matrix
from dtwin_pde.errors import InputError, about
from dtwin_pde.systems.coefficients import FieldCoefficient, ScalarCoefficient
from dtwin_pde.systems.coordinates import AXES, parse_in_space
from dtwin_pde.systems.parameters import Parameters
from dtwin_pde.systems.parametric import FieldTerm, ParametricMatrix, ScaledTerm, Term
from dtwin_pde.systems.parts import Part, by_part, each_of


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The element's own interpolation.

    Attributes:
        samples: maps a component to points, shape (K, 3), and to the matrix that turns the
            component's values there into its share of the space's values.
        transfer: maps a dolfinx function or a UFL expression, and the components that it stands
            for, to the space's values.
    """

    parts: Sequence[Part]
    axes: tuple[str, ...]
    samples: Callable[[int], tuple[Array, Matrix]]
    transfer: Callable[[Any, range], Array]

    def column(self, given: Any, parameters: Parameters, rows: Array) -> ParametricMatrix:
        """Return some of the values. Sub-spaces that a mapping leaves out are 0."""
        if not isinstance(given, Mapping):
            terms = self._terms(given, range(self.parts[-1].components.stop), parameters, rows)
            return ParametricMatrix.of((len(rows), 1), terms)
        terms = []
        for part, entry in by_part(self.parts, given).items():
            with about(part.name):
                terms += self._terms(entry, part.components, parameters, rows)
        return ParametricMatrix.of((len(rows), 1), terms)

    def needed(self, component: int, rows: Array) -> tuple[Array, Matrix]:
        """Return `samples` for some values, without the points that they do not use."""
        points, matrix = self.samples(component)
        matrix = matrix[rows]
        used = np.unique(matrix.indices)
        return points[used], matrix[:, used]

    def _terms(
        self, given: Any, components: range, parameters: Parameters, rows: Array
    ) -> list[Term]:
        size = self.parts[0].nodal.shape[1]
        if hasattr(given, "ufl_shape"):
            values = self.transfer(given, components)
        elif hasattr(given, "integrals"):
            raise InputError("give the field itself, as a function or UFL expression, not a form")
        elif callable(given):
            _check_signature(given)
            values = self._called(given, components)
        elif isinstance(given, np.ndarray) and len(components) == self.parts[-1].components.stop:
            values = given
        else:
            entries = zip(components, each_of(given, len(components)), strict=True)
            terms = (self._component(entry, k, parameters, rows) for k, entry in entries)
            return [term for term in terms if term is not None]
        if values.shape != (size,) or np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(f"give {size} finite values, one for each unknown, and real ones")
        return [ScaledTerm(values[rows, None].astype(float))]

    def _called(self, function: Callable[[Array], Any], components: range) -> Array:
        total, tables = np.zeros(self.parts[0].nodal.shape[1]), dict[int, Array]()
        for k, component in enumerate(components):
            points, matrix = self.samples(component)
            if id(points) not in tables:
                table = np.asarray(function(points.T), dtype=float)
                shape = (len(components), len(points))
                if table.shape not in (shape, (shape[0] * shape[1],)):
                    raise InputError(
                        f"for points of shape {points.T.shape}, the function must return "
                        f"{shape[0] * shape[1]} finite values, in shape {shape}, not {table.shape}"
                    )
                tables[id(points)] = table.T.reshape(len(points), -1)
            total += matrix @ tables[id(points)][:, k]
        return total

    def _component(
        self, entry: Any, component: int, parameters: Parameters, rows: Array
    ) -> Term | None:
        expression = parse_in_space(entry, self.axes, parameters.symbols)
        points, matrix = self.needed(component, rows)
        if not len(points):
            return None
        uncertain = not expression.names.isdisjoint(parameters.names)
        if uncertain and expression.names.isdisjoint(AXES):
            ones = matrix @ np.ones((len(points), 1))
            return ScaledTerm(ones, ScalarCoefficient(expression, parameters))
        values = FieldCoefficient(expression, parameters, dict(zip(AXES, points.T, strict=True)))
        typical = values(parameters.median()[None]).T
        if not np.isfinite(typical).all():
            where = points[np.argmin(np.isfinite(typical))][: len(self.axes)]
            raise InputError(f"{entry!r} is not finite at {where.tolist()}")
        if not uncertain:
            return ScaledTerm(matrix @ typical)
        ones = sparse.csr_array(np.ones((len(points), 1)))
        return FieldTerm(values, np.ones((len(points), 1, 1, 1)), sparse.csr_array(matrix.T), ones)


def _check_signature(function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind(None)
    except ValueError:  # a compiled function may have none
        pass
    except TypeError:
        raise InputError(
            "the function must take one array of points, as in lambda x: x[0] * x[1]"
        ) from None
