"""Elementary functions of `Lanes`. LLVM would call the C library once for each lane."""

import math

import numpy as np

from dtwin_pde.kernels.lanes import (
    Lanes,
    inlined,
    larger,
    magnitude,
    power_of_two,
    rounded,
    smaller,
    spread,
    where,
)

# Each constant is split, so that a whole multiple of its first part has no rounding error.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201013012384e-10)
_EXPONENTS = (-750.0, 710.0)  # beyond them the result is 0 or infinite
_EXP = tuple(1 / math.factorial(k) for k in range(14))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(12))
_SMALL_TANH = 0.01


@inlined
def exp(x: Lanes) -> Lanes:
    x = smaller(larger(x, spread(_EXPONENTS[0])), spread(_EXPONENTS[1]))
    count = rounded(x * (1 / math.log(2)))
    rest = x - count * _LOG_TWO[0] - count * _LOG_TWO[1]
    half = rounded(0.5 * count)
    return _series(rest, _EXP) * power_of_two(half) * power_of_two(count - half)


@inlined
def sin(x: Lanes) -> Lanes:
    count = rounded(x * (1 / np.pi))
    return _sine(x - count * _PI[0] - count * _PI[1], count)


@inlined
def cos(x: Lanes) -> Lanes:
    count = rounded(x * (1 / np.pi) + 0.5)
    return _sine(x - (count - 0.5) * _PI[0] - (count - 0.5) * _PI[1], count)


@inlined
def tanh(x: Lanes) -> Lanes:
    square = x * x
    series = x * (1.0 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return where(magnitude(x) < _SMALL_TANH, series, 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


@inlined
def _sine(rest: Lanes, half_turns: Lanes) -> Lanes:
    sign = 1.0 - 2.0 * magnitude(half_turns - 2.0 * rounded(0.5 * half_turns))
    return (sign * rest) * _series(rest * rest, _SIN)


@inlined
def _series(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Horner's rule in pairs, which halves the chain of operations that wait for each other."""
    square, last = x * x, len(coefficients) - 1
    total = coefficients[last - 1] + coefficients[last] * x
    for k in range(last - 3, -1, -2):
        total = total * square + (coefficients[k] + coefficients[k + 1] * x)
    return total
