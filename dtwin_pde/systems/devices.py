"""Where actuators and sensors sit on a mesh."""

from dataclasses import dataclass

from dtwin_pde import limits
from dtwin_pde.errors import InputError, check_choice, check_count, check_number
from dtwin_pde.systems.written import (
    Box,
    Entry,
    VectorLike,
)


@dataclass(frozen=True, kw_only=True)
class Device:
    """Give one of `box`, `region` and `boundary`.

    Attributes:
        box: [low, high] for each axis. It may cut through cells.
        region, boundary: a group of the mesh, by name or number.
        smooth: for a box, the width over which its sides fade.
        subspace: of a mixed space, by name or index.
        component: within the subspace, or without one in the flattened value.
    """

    name: str
    box: Box | None = None
    region: str | int | None = None
    boundary: str | int | None = None
    smooth: float = 0.0
    component: int = 0
    subspace: str | int | None = None

    def _check(self, *places: str) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"name must be text, not {self.name!r}")
        if sum(getattr(self, place) is not None for place in places) != 1:
            raise InputError(f"give exactly one of {', '.join(places)}")
        check_number("smooth", self.smooth)
        check_count("component", self.component, least=0)
        if self.smooth < 0 or (self.smooth and self.box is None):
            raise InputError("smooth is the width of the sides of a box, and cannot be negative")


@dataclass(frozen=True, kw_only=True)
class Actuator(Device):
    """A source of gain · u in a box or region or at a point, or that flux through a boundary.

    It acts after `delay`. That and `gain` are numbers or expressions in the parameters.

    Attributes:
        point: as for a sensor. The source there has the total gain · u.
        dirichlet: makes the value on the boundary gain · u · dirichlet, beside any that is given
            there. It is true for 1, an expression in x, y, z and the parameters, or one for each
            component of the subspace.
    """

    gain: Entry = 1.0
    delay: Entry = 0.0
    point: VectorLike | None = None
    dirichlet: bool | VectorLike | None = None

    def __post_init__(self) -> None:
        self._check("box", "region", "boundary", "point")
        if self.prescribes and self.boundary is None:
            raise InputError("dirichlet sets the value on a boundary, so give one")

    @property
    def prescribes(self) -> bool:
        """Whether it sets Dirichlet values."""
        return self.dirichlet is not None and self.dirichlet is not False


@dataclass(frozen=True, kw_only=True)
class Sensor(Device):
    """The value at a `point`, the mean over a box, region or boundary, or `eigenmodes`.

    Attributes:
        point: its coordinates are numbers, or expressions in the parameters.
        eigenmodes: the coefficients of this many Laplacian eigenmodes, as outputs name1, name2, ...
        normalization: of the eigenmodes. "L2" does not depend on the mesh. With "nodal", noise
            and cost are those of measuring the projected field at every node, as the paper does.
        gain: a number or an expression in the parameters, by which the field is multiplied.
        bias: added to that. It may also be linear in the inputs and disturbances, by their names.
        lag: the time constant with which it follows the field, written like `gain`.
        flux: read the total that flows in through the boundary, and not the mean value on it.
    """

    point: VectorLike | None = None
    eigenmodes: int | None = None
    normalization: str = "L2"
    bias: VectorLike = 0.0
    lag: Entry = 0.0
    gain: Entry = 1.0
    flux: bool = False

    def __post_init__(self) -> None:
        self._check("point", "box", "region", "boundary", "eigenmodes")
        if not isinstance(self.flux, bool):
            raise InputError(f"flux must be true or false, not {self.flux!r}")
        if self.flux and self.boundary is None:
            raise InputError("flux is read through a boundary, so give one")
        check_choice("normalization", self.normalization, ("L2", "nodal"))
        if self.eigenmodes is not None:
            check_count("eigenmodes", self.eigenmodes, most=limits.EIGENMODES)
