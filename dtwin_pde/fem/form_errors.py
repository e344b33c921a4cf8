"""What UFL, FFCx and Python say of a faulty form, turned into what to write instead."""

import inspect
import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ufl import classes
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from dtwin_pde.errors import InputError
from dtwin_pde.fem.symbols import Symbol, UnknownField

COMPLEX = (
    "complex values are not supported: write the real and the imaginary part as the two "
    "components of a mixed element"
)
MEASURE = "multiply each term by one measure, from the right, as in (y * v + ...) * ufl.dx"
_SYMBOLIC = (
    "a parameter is a UFL symbol here, not a number. Put it straight into the form, without "
    "fem.Constant or interpolation. Write ufl.exp, ufl.sqrt, ... for those of math and NumPy, "
    "ufl.max_value for max, and ufl.conditional(k < 1, a, b) for an if"
)
_REMEDIES = {
    "must be restricted": (
        "on dS, say which side each test or trial function, normal, cell size and discontinuous "
        "coefficient is taken from: f('+'), f('-'), ufl.avg(f) or ufl.jump(f)"
    ),
    "restrict an expression twice": "avg and jump choose the sides, so leave ('+') and ('-') out",
    "geometry table name": (
        "FFCx cannot evaluate that measure of size here; use ufl.CellDiameter or ufl.FacetArea"
    ),
    "recursion depth": "write a long sum as ufl.dot(p['a'], ufl.as_vector(modes))",
    "Invalid type conversion": "make vectors and matrices by ufl.as_vector and ufl.as_matrix",
    r"A\^indices": "write a power as a**b, not a^b",
    "attribute 'ufl_function_space'": MEASURE,
    "[Ff]acet.* in cell|cell.* [Ff]acet|Integral of type cell": (
        "the facet normal and the sizes of facets exist on ds and dS only, not on dx"
    ),
    "[Cc]omplex|imag": COMPLEX,
    "missing an integration domain|[Mm]ultiple domains": (
        'name the mesh in the measure, as in ufl.Measure("dx", domain=mesh): a term that is 0, or '
        "has functions of two meshes, does not tell it"
    ),
    "different Arguments|same number and part": (
        "take all test and trial functions from the one space; for a mixed one, write "
        "ufl.TestFunctions(space) and ufl.TrialFunctions(space)"
    ),
    "cannot be evaluated as bool": (
        "write ufl.conditional(a < b, yes, no) for an if, ufl.And and ufl.Or for and and or, and "
        "ufl.max_value for max"
    ),
    "geometric dimension": "a derivative of plain numbers is 0: leave the term out",
    "[Ss]hape|[Rr]ank|scalar|[Dd]imension|[Ii]ndex|indices": (
        "the shapes do not fit. Each term must be a scalar: multiply vectors and tensors by "
        "ufl.inner or ufl.dot, and split a mixed function by ufl.TrialFunctions"
    ),
}
_LIBRARIES = ("ufl", "ffcx", "basix", "dolfinx")
_FAILURES = (Exception, ArityMismatch, ComplexComparisonError)


def called(
    function: Callable[..., Any], symbols: Mapping[str, Any], numbers: Mapping[str, Any]
) -> Any:
    """Return function(symbols). An error that has nothing to do with UFL is left as it is.

    `numbers` stands in for the symbols, to tell whether they are the cause.
    """
    try:
        return function(symbols)
    except InputError:
        raise
    except _FAILURES as error:
        if not _takes_one_argument(function):
            raise InputError(
                "a function that returns a form takes one argument, the parameters by name, as in "
                "lambda p: p['k'] * y * v * ufl.dx"
            ) from None
        if isinstance(error, AttributeError) and error.obj is symbols:
            raise InputError(f"write a parameter as p[{error.name!r}]") from None
        value_read = isinstance(getattr(error, "obj", None), Symbol) and not _is_from_library(error)
        if value_read or _works_with(function, numbers):
            raise _refusal(_SYMBOLIC, error, located=True) from error
        if _is_from_library(error) or _operand_types(error):
            raise _refusal(_remedy(error), error, located=True) from error
        raise


@contextmanager
def explaining_ufl() -> Iterator[None]:
    """Refuse a form that UFL, FFCx or dolfinx cannot process."""
    try:
        yield
    except (InputError, MemoryError, OSError, Warning):
        raise
    except _FAILURES as error:
        if not _is_from_library(error):
            raise
        raise _refusal(_remedy(error), error) from error


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # it has no signature to judge by
    return True


def _works_with(function: Callable[..., Any], numbers: Mapping[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return isinstance(function(numbers), classes.Form)
    except _FAILURES:
        return False


def _packages(error: BaseException) -> list[str]:
    frames = traceback.walk_tb(error.__traceback__)
    return [str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames]


def _is_from_library(error: BaseException) -> bool:
    """NumPy and the like count as part of whoever called them."""
    passive = ("numpy", "functools", "contextlib", "enum")
    return [name for name in _packages(error) if name not in passive][-1] in _LIBRARIES


def _operand_types(error: BaseException) -> set[str]:
    """Return the UFL classes that one of Python's own `TypeError`s names."""
    if not isinstance(error, TypeError):
        return set()
    names = re.findall(r"\b[A-Z]\w+", str(error))
    others = ("Measure", "Function", UnknownField.__name__)
    return {name for name in names if name in others or name in classes.__all__}


def _remedy(error: BaseException) -> str:
    if _operand_types(error) & {"Form", "Measure"}:
        return MEASURE
    if _operand_types(error) and re.search("ufunc|__float__|real number", str(error)):
        return "write ufl.exp, ufl.sin, ... for the functions of math and NumPy"
    for pattern, remedy in _REMEDIES.items():
        if re.search(pattern, str(error)):
            return remedy
    return "FEniCSx cannot use this form; see that fem.form takes it with numbers for parameters"


def _refusal(remedy: str, error: BaseException, *, located: bool = False) -> InputError:
    said = " ".join(str(error).split())
    said = f"{type(error).__name__}: {said if len(said) < 200 else said[:197] + '...'}"
    frames = zip(traceback.extract_tb(error.__traceback__), _packages(error), strict=True)
    theirs = [frame for frame, name in frames if name not in (*_LIBRARIES, "numpy", "dtwin_pde")]
    if located and theirs:
        said = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}: {said}"
    return InputError(f"{remedy} ({said})")
