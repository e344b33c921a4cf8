"""The operations of a `Tape` in a `Routine`. The commonest functions stay in vector registers."""

import math
from collections.abc import Callable, Sequence

from dtwin_pde.kernels.routines import Number, Routine, Value
from dtwin_pde.systems.expressions import OPERATIONS
from dtwin_pde.systems.tape import Instruction

# Each constant is split, so that a whole multiple of its first part has no rounding error.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201013012384e-10)
_LOWEST, _HIGHEST = -750.0, 710.0  # beyond them, exp is 0 or infinite
_EXP = [1 / math.factorial(k) for k in range(14)]
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_TANH, _SMALL_TANH = [1, -1 / 3, 2 / 15, -17 / 315], 0.01
_ARITHMETIC = ("+", "*", "/", "negate")


def run(
    routine: Routine, code: Sequence[Instruction], read: Callable[[int], Value]
) -> dict[int, Value]:
    """Return the registers that the code fills or uses. `read` gives those that it only uses."""
    registers: dict[int, Value] = {}
    for target, operation, operands in code:
        registers |= {k: read(k) for k in operands if k not in registers}
        registers[target] = _operate(routine, operation, *(registers[k] for k in operands))
    return registers


def _operate(routine: Routine, operation: str, *operands: Value) -> Value:
    a, b, choose = operands[0], operands[-1], routine.choose
    if operation in _ARITHMETIC:
        return OPERATIONS[operation](*operands)
    rules: dict[str, Callable[[], Value]] = {
        "where": lambda: choose(a, "une", 0.0, *operands[1:]),
        "<": lambda: choose(a, "olt", b, 1.0, 0.0),
        "<=": lambda: choose(a, "ole", b, 1.0, 0.0),
        # A NaN on either side stays, as in NumPy.
        "min": lambda: choose(b, "uno", b, b, choose(b, "olt", a, b, a)),
        "max": lambda: choose(b, "uno", b, b, choose(b, "ogt", a, b, a)),
        "abs": lambda: abs(a),
        "sign": lambda: choose(a, "ogt", 0.0, 1.0, choose(a, "olt", 0.0, -1.0, a)),
        "sqrt": lambda: routine.sqrt(a),
        "exp": lambda: _exp(a),
        "sin": lambda: _wave(a, odd=True),
        "cos": lambda: _wave(a, odd=False),
        "tanh": lambda: choose(
            abs(a), "olt", _SMALL_TANH, a * _series(a * a, _TANH), 1.0 - 2.0 / (_exp(2.0 * a) + 1.0)
        ),
        "**": lambda: routine.lane_by_lane("pow", a, b),
    }
    return rules[operation]() if operation in rules else routine.lane_by_lane(operation, *operands)


def _exp(x: Value) -> Value:
    routine = x.routine
    x = routine.choose(x, "ogt", _HIGHEST, _HIGHEST, routine.choose(x, "olt", _LOWEST, _LOWEST, x))
    count = _rounded(x * (1 / math.log(2)))
    rest, half = x - count * _LOG_TWO[0] - count * _LOG_TWO[1], _rounded(0.5 * count)
    return _series(rest, _EXP) * routine.power_of_two(half) * routine.power_of_two(count - half)


def _wave(x: Value, *, odd: bool) -> Value:
    """Return the sine or the cosine. LLVM does only once what the two have in common."""
    count = _rounded(x * (1 / math.pi))
    rest = x - count * _PI[0] - count * _PI[1]
    sign = 1.0 - 2.0 * abs(count - 2.0 * _rounded(0.5 * count))
    return (sign * rest if odd else sign) * _series(rest * rest, _SIN if odd else _COS)


def _rounded(x: Value) -> Value:
    return x.routine.intrinsic("rint", x)


def _series(x: Value, coefficients: Sequence[Number]) -> Number:
    """Estrin's scheme, whose operations wait for each other far less than those of Horner's."""
    pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
    halved = [low + high * x for low, high in pairs] + [coefficients[-1]] * (len(coefficients) % 2)
    return halved[0] if len(halved) == 1 else _series(x * x, halved)
