"""Expressions and their exact derivatives as one list of instructions, with nothing done twice."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dtwin_pde import limits
from dtwin_pde.errors import InputError
from dtwin_pde.systems.expressions import OPERATIONS, Expression

_STEPS = ("<", "<=", "sign")
_LARGEST_WHOLE_POWER = 64


class Instruction(NamedTuple):
    target: int
    operation: str
    operands: tuple[int, ...]


class Tape:
    """Each instruction fills one register. The first registers hold the `variables`.

    A root or a fractional power of a negative variable is 0, as for the outflow of an empty tank.

    Attributes:
        named, numbers: the registers that hold a name or a number.
        setup: what depends on neither the variables nor the names that are `moving`.
        code: the rest. Its first `length` instructions give the `values`, and the others the
            `slopes`, which are keyed by (expression, variable) and absent where they are 0.
        steps: the variables in which an expression may jump.
    """

    def __init__(
        self,
        expressions: Sequence[Expression],
        variables: Sequence[str],
        moving: Collection[str],
        known: Mapping[str, float],
    ) -> None:
        self.named = {name: k for k, name in enumerate(variables)}
        self.numbers: dict[int, float] = {}
        self.setup: list[Instruction] = []
        self.code: list[Instruction] = []
        self._moving_names, self._known = moving, known
        self._reads = [frozenset([k]) for k in range(len(variables))]
        self._moving = set(range(len(variables)))
        self._found: dict[object, int] = {}
        self._seen: dict[int, int] = {}
        self.values = [self._register(expression) for expression in expressions]
        self.length = len(self.code)
        self.steps = frozenset().union(
            *(self._reads[target] for target, operation, _ in self.code if operation in _STEPS)
        )
        slopes = {k: {k: self._number(1.0)} for k in range(len(variables))}
        for instruction in self.code[: self.length]:
            slopes[instruction.target] = self._chain_rule(instruction, slopes)
        self.slopes = {
            (j, k): register
            for j, value in enumerate(self.values)
            for k, register in sorted(slopes.get(value, {}).items())
        }

    @property
    def size(self) -> int:
        return len(self._reads)

    def run(self, symbols: Mapping[str, Any], code: Sequence[Instruction] = ()) -> list[Any]:
        """Return all registers after the set-up and `code`, on NumPy numbers and arrays."""
        registers: list[Any] = [0.0] * self.size
        for register, value in self.numbers.items():
            registers[register] = np.float64(value)
        for name, register in self.named.items():
            registers[register] = symbols.get(name, 0.0)
        with np.errstate(all="ignore"):
            for target, operation, operands in (*self.setup, *code):
                registers[target] = OPERATIONS[operation](*(registers[k] for k in operands))
        return registers

    def _register(self, node: Expression) -> int:
        if id(node) not in self._seen:
            self._seen[id(node)] = self._translated(node)
        return self._seen[id(node)]

    def _translated(self, node: Expression) -> int:
        if node.operation == "number":
            return self._number(node.operands[0])
        if node.operation == "name":
            return self._name(node.operands[0])
        first, *others = map(self._register, node.operands)
        if node.operation == "+":
            for other in others:
                first = self._emit("+", first, other)
            return first
        if node.operation == "**":
            return self._power(first, others[0])
        if node.operation == "sqrt":
            return self._emit("sqrt", self._not_negative(first))
        return self._emit(node.operation, first, *others)

    def _power(self, base: int, exponent: int) -> int:
        count = self.numbers.get(exponent, np.nan)
        if not (count.is_integer() and abs(count) <= _LARGEST_WHOLE_POWER):
            return self._emit("**", self._not_negative(base), exponent)
        result = one = self._number(1.0)
        for digit in bin(abs(int(count)))[2:]:
            result = self._emit("*", self._emit("*", result, result), base if digit == "1" else one)
        return result if count >= 0 else self._emit("/", one, result)

    def _not_negative(self, register: int) -> int:
        return self._emit("max", register, self._number(0.0)) if self._reads[register] else register

    def _name(self, name: str) -> int:
        if name in self._known:
            return self._number(self._known[name])
        if name not in self.named:
            self.named[name] = self._new(frozenset(), moving=name in self._moving_names)
        return self.named[name]

    def _number(self, value: float) -> int:
        if value not in self._found:
            self._found[value] = self._new(frozenset(), moving=False)
            self.numbers[self._found[value]] = float(value)
        return self._found[value]

    def _new(self, reads: frozenset[int], *, moving: bool) -> int:
        if self.size == limits.TAPE_REGISTERS:
            raise InputError(
                f"the nonlinear terms and their derivatives take more than "
                f"{limits.TAPE_REGISTERS:,} operations"
            )
        self._reads.append(reads)
        if moving:
            self._moving.add(self.size - 1)
        return self.size - 1

    def _emit(self, operation: str, *operands: int) -> int:
        values = [self.numbers.get(k) for k in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self._number(float(OPERATIONS[operation](*map(np.float64, values))))
        neutral = {"+": 0.0, "*": 1.0}.get(operation, np.nan)
        if neutral in values:
            return operands[1 - values.index(neutral)]
        key = operation, *(sorted(operands) if operation in ("+", "*") else operands)
        if key not in self._found:
            reads = frozenset().union(*(self._reads[k] for k in operands))
            moving = not self._moving.isdisjoint(operands)
            self._found[key] = target = self._new(reads, moving=moving)
            (self.code if moving else self.setup).append(Instruction(target, operation, operands))
        return self._found[key]

    def _chain_rule(
        self, instruction: Instruction, slopes: Mapping[int, dict[int, int]]
    ) -> dict[int, int]:
        _, operation, operands = instruction
        inner, emit = [slopes.get(k, {}) for k in operands], self._emit
        if operation in _STEPS or not any(inner):
            return {}
        if operation in ("where", "min", "max"):
            # A choice, not a product: the slope of the branch that is not taken may be NaN.
            order = -1 if operation == "max" else 1
            test = operands[0] if operation == "where" else emit("<", *operands[::order])
            (yes, no), zero = inner[-2:], self._number(0.0)
            return {k: emit("where", test, yes.get(k, zero), no.get(k, zero)) for k in yes | no}
        total: dict[int, int] = {}
        for place, own in enumerate(inner):
            for k, slope in own.items():
                part = emit("*", self._partial(instruction, place), slope)
                total[k] = emit("+", total[k], part) if k in total else part
        return total

    def _partial(self, instruction: Instruction, place: int) -> int:
        """Return the derivative of an instruction by one of its operands."""
        (value, operation, operands), emit, number = instruction, self._emit, self._number
        x, other, one = operands[place], operands[-1 - place], number(1.0)

        def square(register: int) -> int:
            return emit("*", register, register)

        def complement(register: int) -> int:
            return emit("+", one, emit("negate", square(register)))

        def if_positive(test: int, slope: int) -> int:
            return emit("where", emit("<", number(0.0), test), slope, number(0.0))

        rules = {
            "+": lambda: one,
            "negate": lambda: number(-1.0),
            "*": lambda: other,
            "/": lambda: emit("negate", emit("/", value, x)) if place else emit("/", one, other),
            "**": lambda: (
                if_positive(other, emit("*", value, emit("log", other)))
                if place
                else if_positive(x, emit("/", emit("*", other, value), x))
            ),
            "sqrt": lambda: if_positive(x, emit("/", number(0.5), value)),
            "exp": lambda: value,
            "log": lambda: emit("/", one, x),
            "log10": lambda: emit("/", number(1 / np.log(10)), x),
            "abs": lambda: emit("sign", x),
            "sin": lambda: emit("cos", x),
            "cos": lambda: emit("negate", emit("sin", x)),
            "tan": lambda: emit("+", one, square(value)),
            "sinh": lambda: emit("cosh", x),
            "cosh": lambda: emit("sinh", x),
            "tanh": lambda: complement(value),
            "asin": lambda: emit("/", one, emit("sqrt", complement(x))),
            "acos": lambda: emit("/", number(-1.0), emit("sqrt", complement(x))),
            "atan": lambda: emit("/", one, emit("+", one, square(x))),
            "atan2": lambda: emit(
                "/", emit("negate", other) if place else other, emit("+", square(x), square(other))
            ),
        }
        return rules[operation]()
