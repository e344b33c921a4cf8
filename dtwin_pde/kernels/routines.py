"""Straight-line vector code that is written for one model and compiled in milliseconds.

Numba would take seconds for each model. A kernel reaches such a routine by `lanes.call`. Its text
holds only numbers and the names of instructions.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from functools import cache

import llvmlite.binding as llvm

from dtwin_pde.kernels.lanes import WIDTH

MOST_INSTRUCTIONS = 20_000  # about two seconds of compiling; loops take over from there

_VECTOR, _MASK = f"<{WIDTH} x double>", f"<{WIDTH} x i1>"
_INTEGERS = f"<{WIDTH} x i64>"


class Value:
    """The name of one result. Arithmetic on it appends to the routine."""

    def __init__(self, routine: Routine, name: str) -> None:
        self.routine, self.name = routine, name

    def __add__(self, other: Number) -> Value:
        return self if other == 0 else self._with("fadd", self, other)

    def __sub__(self, other: Number) -> Value:
        return self._with("fsub", self, other)

    def __rsub__(self, other: Number) -> Value:
        return self._with("fsub", other, self)

    def __mul__(self, other: Number) -> Value:
        return self if other == 1 else self._with("fmul", self, other)

    def __truediv__(self, other: Number) -> Value:
        return self._with("fdiv", self, other)

    def __rtruediv__(self, other: Number) -> Value:
        return self._with("fdiv", other, self)

    def __neg__(self) -> Value:
        return self.routine.emit(f"fneg {_VECTOR} {self.name}")

    def __abs__(self) -> Value:
        return self.routine.size(self)

    def __radd__(self, other: Number) -> Value:
        return self + other

    def __rmul__(self, other: Number) -> Value:
        return self * other

    def _with(self, instruction: str, left: Number, right: Number) -> Value:
        return self.routine.emit(f"{instruction} contract {_VECTOR} {_text(left)}, {_text(right)}")


Number = Value | float


class Routine:
    """A function of so many `arrays` of lanes, which it reads and writes by their numbers."""

    def __init__(self, arrays: int) -> None:
        self._arrays = arrays
        self._lines: list[str] = []
        self._declared: dict[str, None] = {}

    def __len__(self) -> int:
        return len(self._lines)

    def emit(self, instruction: str) -> Value:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, name)

    def load(self, array: int, index: int) -> Value:
        return self.emit(f"load {_VECTOR}, {_VECTOR}* {self._place(array, index)}")

    def store(self, array: int, index: int, value: Number) -> None:
        place = self._place(array, index)
        self._lines.append(f"store {_VECTOR} {_text(value)}, {_VECTOR}* {place}")

    def store_all(self, array: int, values: Sequence[Number]) -> None:
        for index, value in enumerate(values):
            self.store(array, index, value)

    def store_where_below(
        self, error: Number, limit: Number, values: Mapping[tuple[int, int], Number]
    ) -> None:
        """End with stores to (array, index) in those lanes.

        Usually that is all of them. With a branch for that, the processor need not wait for it.
        """
        mask = self.emit(f"fcmp olt {_VECTOR} {_text(error)}, {_text(limit)}").name
        bits = self.emit(f"bitcast {_MASK} {mask} to i{WIDTH}").name
        everywhere = self.emit(f"icmp eq i{WIDTH} {bits}, -1").name
        self._lines += [f"br i1 {everywhere}, label %all, label %some", "all:"]
        for place, value in values.items():
            self.store(*place, value)
        self._lines += ["ret void", "some:"]
        for place, value in values.items():
            self.store(*place, self.choose(error, "olt", limit, value, self.load(*place)))

    def sqrt(self, value: Number) -> Value:
        return self.intrinsic("sqrt", value)

    def size(self, value: Number) -> Value:
        return self.intrinsic("fabs", value)

    def constant(self, number: float) -> Value:
        return Value(self, _text(number))

    def choose(self, left: Number, test: str, right: Number, yes: Number, no: Number) -> Value:
        """`test` is a comparison of LLVM's: "olt" is false for NaN, and "ult" true."""
        mask = self.emit(f"fcmp {test} {_VECTOR} {_text(left)}, {_text(right)}").name
        return self.emit(f"select {_MASK} {mask}, {_VECTOR} {_text(yes)}, {_VECTOR} {_text(no)}")

    def intrinsic(self, name: str, value: Number) -> Value:
        function = f"{_VECTOR} @llvm.{name}.v{WIDTH}f64"
        self._declared[f"declare {function}({_VECTOR})"] = None
        return self.emit(f"call {function}({_VECTOR} {_text(value)})")

    def lane_by_lane(self, name: str, *operands: Value) -> Value:
        """Call a function of the C library."""
        self._declared[f"declare double @{name}({', '.join(['double'] * len(operands))})"] = None
        result = self.constant(0.0)
        for k in range(WIDTH):
            own = (self.emit(f"extractelement {_VECTOR} {x.name}, i32 {k}").name for x in operands)
            one = self.emit(f"call double @{name}({', '.join(f'double {x}' for x in own)})")
            result = self.emit(f"insertelement {_VECTOR} {result.name}, double {one.name}, i32 {k}")
        return result

    def power_of_two(self, exponent: Value) -> Value:
        """A whole number plus 2⁵² + 1023 has the biased exponent as its last bits."""
        bits = self.emit(f"bitcast {_VECTOR} {(exponent + (2.0**52 + 1023)).name} to {_INTEGERS}")
        shifted = self.emit(f"shl {_INTEGERS} {bits.name}, <{', '.join(['i64 52'] * WIDTH)}>")
        return self.emit(f"bitcast {_INTEGERS} {shifted.name} to {_VECTOR}")

    def address(self) -> int:
        """Compile it. The code stays for the life of the process."""
        arguments = ", ".join(f"{_VECTOR}* noalias %a{k}" for k in range(self._arrays))
        head = f"define void @routine({arguments}) nounwind {{"
        text = "\n".join([*self._declared, head, *self._lines, "ret void", "}"])
        return int(_compiled(text).get_function_address("routine"))

    def _place(self, array: int, index: int) -> str:
        return self.emit(f"getelementptr {_VECTOR}, {_VECTOR}* %a{array}, i64 {index}").name


def _text(value: Number) -> str:
    if isinstance(value, Value):
        return value.name
    lane = "double 0x" + struct.pack(">d", value).hex()
    return f"<{', '.join([lane] * WIDTH)}>"


@cache
def _compiled(text: str) -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    engine.finalize_object()
    return engine
