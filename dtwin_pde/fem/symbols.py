"""The UFL symbols of parameters, signals and the field, which refuse to pass for numbers."""

import sys
from numbers import Real
from typing import Any, NoReturn

import ufl
from dolfinx import fem

_OURS = ("ufl", "ffcx", "dolfinx", "dtwin_pde")


class Symbol(ufl.Constant):
    """Of a plain `ufl.Constant`, math.exp never returns."""

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("a parameter has no value yet")

    def __float__(self) -> NoReturn:
        self.evaluate()


class SignalSymbol(Symbol):
    """Unlike an unknown, a signal can be exactly 0, so `if fan == 0` must not pick a branch."""

    def __bool__(self) -> bool:
        if _asked_by_user():
            self.evaluate()
        return True

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real) and _asked_by_user():
            self.evaluate()
        return bool(super().__eq__(other))

    def __ne__(self, other: object) -> bool:
        if isinstance(other, Real) and _asked_by_user():
            self.evaluate()
        return not super().__eq__(other)

    __hash__ = ufl.Constant.__hash__


class UnknownField(fem.Function):
    """Of a plain Function, math.exp never returns either."""

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("the field has no value yet")


def _asked_by_user() -> bool:
    """UFL itself tests its operands, to simplify."""
    return str(sys._getframe(2).f_globals.get("__name__")).partition(".")[0] not in _OURS
