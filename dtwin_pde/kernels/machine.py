"""Runs the instructions of a `Tape` on `Lanes`, so that a new model needs no compilation."""

import math

from dtwin_pde.arrays import Array
from dtwin_pde.kernels import elementary, lanes
from dtwin_pde.kernels.lanes import Lanes, helper, inlined, where

OPERATIONS = (
    *("+", "*", "negate", "/", "where", "<", "<=", "min", "max", "abs", "sign", "sqrt"),
    *("exp", "sin", "cos", "tanh", "log", "log10", "**"),
    *("tan", "sinh", "cosh", "asin", "acos", "atan", "atan2"),
)
(
    (_ADD, _MULTIPLY, _NEGATE, _DIVIDE, _WHERE, _BELOW, _NOT_ABOVE, _MIN, _MAX, _ABS, _SIGN, _SQRT),
    (_EXP, _SIN, _COS, _TANH, _LOG, _LOG10, _POWER),
    (_TAN, _SINH, _COSH, _ASIN, _ACOS, _ATAN, _ATAN2),
) = range(12), range(12, 19), range(19, 26)


@inlined
def run(code: Array, first: int, end: int, registers: Lanes) -> None:
    """Each row of `code` is (operation, target, three operands)."""
    for row in range(first, end):
        operation = code[row, 0]
        a, b = registers[code[row, 2]], registers[code[row, 3]]
        if operation == _ADD:
            value = a + b
        elif operation == _MULTIPLY:
            value = a * b
        elif operation == _NEGATE:
            value = lanes.negative(a)
        elif operation == _DIVIDE:
            value = a / b
        elif operation == _WHERE:
            value = where(lanes.magnitude(a) > 0.0, b, registers[code[row, 4]])
        elif operation == _BELOW:
            value = where(a < b, 1.0, 0.0)
        elif operation == _NOT_ABOVE:
            value = where(a > b, 0.0, 1.0)
        elif operation == _MIN:
            value = where(b < a, b, where(b > -math.inf, a, b))  # a NaN on either side stays
        elif operation == _MAX:
            value = where(b > a, b, where(b < math.inf, a, b))
        elif operation == _ABS:
            value = lanes.magnitude(a)
        elif operation == _SIGN:
            value = where(a > 0.0, 1.0, where(a < 0.0, -1.0, a))
        elif operation == _SQRT:
            value = lanes.sqrt(a)
        elif operation == _EXP:
            value = elementary.exp(a)
        elif operation == _SIN:
            value = elementary.sin(a)
        elif operation == _COS:
            value = elementary.cos(a)
        elif operation == _TANH:
            value = elementary.tanh(a)
        else:
            _lane_by_lane(operation, registers, code[row, 1], code[row, 2], code[row, 3])
            continue
        registers[code[row, 1]] = value


@helper
def _lane_by_lane(operation: int, registers: Lanes, target: int, first: int, second: int) -> None:
    value = lanes.spread(0.0)
    for k in range(lanes.WIDTH):
        a, b = lanes.lane(registers[first], k), lanes.lane(registers[second], k)
        if operation == _LOG:
            number = math.log(a)
        elif operation == _LOG10:
            number = math.log10(a)
        elif operation == _POWER:
            number = math.pow(a, b)
        elif operation == _TAN:
            number = math.tan(a)
        elif operation == _SINH:
            number = math.sinh(a)
        elif operation == _COSH:
            number = math.cosh(a)
        elif operation == _ASIN:
            number = math.asin(a)
        elif operation == _ACOS:
            number = math.acos(a)
        elif operation == _ATAN:
            number = math.atan(a)
        else:
            number = math.atan2(a, b)
        value = lanes.with_lane(value, k, number)
    registers[target] = value
