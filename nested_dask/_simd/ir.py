"""Writes LLVM IR from Python expressions, so that vector code reads as formulas."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

# Four AVX-512 registers: enough independent work to hide the latency of a polynomial.
# It is the same on every CPU, because the order of the random stream depends on it.
LANES = 32

Operand: TypeAlias = "Value | float"


def vector(kind: str, lanes: int = LANES) -> str:
    return f"<{lanes} x {kind}>"


@dataclass(frozen=True, eq=False)
class Value:
    """A scalar or, if ``wide``, one value for each lane. Operators emit instructions."""

    code: Function
    kind: str
    wide: bool
    name: str

    @property
    def type(self) -> str:
        return self.code.vector(self.kind) if self.wide else self.kind

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Operand) -> Value:
        """Return ``other`` as a value, of this kind if it is a Python number."""
        return other if isinstance(other, Value) else self.code.constant(self.kind, other)

    def spread(self, wide: bool = True) -> Value:
        """Copy a scalar to every lane."""
        if self.wide or not wide:
            return self
        whole, places = self.code.vector(self.kind), self.code.vector("i32")
        first = self.code.emit(self.kind, True, f"insertelement {whole} poison, {self}, i32 0")
        copies = f"shufflevector {first}, {whole} poison, {places} zeroinitializer"
        return self.code.emit(self.kind, True, copies)

    def apply(self, operation: str, other: Operand, kind: str | None = None) -> Value:
        left, right = aligned(self, other)
        return self.code.emit(kind or self.kind, left.wide, f"{operation} {left}, {right.name}")

    def _either(self, real: str, whole: str, other: Operand, kind: str | None = None) -> Value:
        return self.apply(real if self.kind == "double" else whole, other, kind)

    def __add__(self, other: Operand) -> Value:
        if self.kind != "ptr":
            return self._either("fadd", "add", other)
        # A pointer steps over eight-byte words.
        offset = other if isinstance(other, Value) else self.code.constant("i64", other)
        return self.code.emit(
            "ptr", self.wide or offset.wide, f"getelementptr double, {self}, {offset}"
        )

    def __sub__(self, other: Operand) -> Value:
        return self._either("fsub", "sub", other)

    def __mul__(self, other: Operand) -> Value:
        return self._either("fmul", "mul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self._either("fdiv", "sdiv", other)

    def __neg__(self) -> Value:
        return self.like(-0.0) - self

    def __and__(self, other: Operand) -> Value:
        return self.apply("and", other)

    def __or__(self, other: Operand) -> Value:
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> Value:
        return self.apply("xor", other)

    def __invert__(self) -> Value:
        return self ^ -1

    def __lshift__(self, other: Operand) -> Value:
        return self.apply("shl", other)

    def __rshift__(self, other: Operand) -> Value:
        return self.apply("lshr", other)

    def __lt__(self, other: Operand) -> Value:
        return self._either("fcmp olt", "icmp slt", other, "i1")

    def __gt__(self, other: Operand) -> Value:
        return self._either("fcmp ogt", "icmp sgt", other, "i1")

    def equals(self, other: Operand) -> Value:
        return self._either("fcmp oeq", "icmp eq", other, "i1")

    def __abs__(self) -> Value:
        return intrinsic("fabs", self)

    def cast(self, operation: str, kind: str) -> Value:
        target = self.code.vector(kind) if self.wide else kind
        return self.code.emit(kind, self.wide, f"{operation} {self} to {target}")

    def bits(self) -> Value:
        return self.cast("bitcast", "i64")

    def from_bits(self) -> Value:
        return self.cast("bitcast", "double")

    def lane(self, index: Operand) -> Value:
        place = index if isinstance(index, Value) else self.code.constant("i64", index)
        return self.code.emit(self.kind, False, f"extractelement {self}, {place}")

    def packed(self) -> Value:
        """Return a mask as a whole number with one bit for each lane."""
        word = self.code.emit(f"i{LANES}", False, f"bitcast {self.spread()} to i{LANES}")
        return word.cast("zext", "i64")

    def any(self) -> Value:
        return ~self.packed().equals(0) if self.wide else self

    def element(self, kind: str, index: Value) -> Value:
        """Return the pointer to one element of an array of ``kind``."""
        return self.code.emit("ptr", False, f"getelementptr {kind}, {self}, {index}")

    def load(self, kind: str = "double", wide: bool = True) -> Value:
        whole = self.code.vector(kind) if wide else kind
        return self.code.emit(kind, wide, f"load {whole}, {self}, align 1")

    def store(self, value: Value) -> None:
        self.code.do(f"store {value}, {self}, align 1")


class Variable:
    """A value that can be assigned again. LLVM keeps it in registers."""

    def __init__(self, code: Function, kind: str, wide: bool) -> None:
        self.kind, self.wide = kind, wide
        self._slot = code.reserve(code.vector(kind) if wide else kind)

    def get(self) -> Value:
        return self._slot.load(self.kind, self.wide)

    def set(self, value: Operand) -> None:
        if not isinstance(value, Value):
            value = self._slot.code.constant(self.kind, value)
        self._slot.store(value.spread(self.wide))


class Module:
    """Functions and tables by name, each as its definition or declaration."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}

    def __str__(self) -> str:
        return "\n".join(self.functions.values())


class Function:
    """A function that is being written. ``parameters`` are types, each with any attributes.

    One that works through the lanes a part at a time has fewer ``lanes`` in its wide values, and
    does only arithmetic on them.
    """

    def __init__(
        self, module: Module, name: str, parameters: Sequence[str], lanes: int = LANES
    ) -> None:
        self.module, self.name, self.lanes = module, name, lanes
        self._parameters = [f"{text} %a.{index}" for index, text in enumerate(parameters)]
        self.arguments = [self._argument(index, text) for index, text in enumerate(parameters)]
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._names = 0

    def _argument(self, index: int, text: str) -> Value:
        wide = text == vector("double")
        return Value(self, "double" if wide else text.split()[0], wide, f"%a.{index}")

    def vector(self, kind: str) -> str:
        return vector(kind, self.lanes)

    def fresh(self) -> str:
        self._names += 1
        return f"t.{self._names}"

    def do(self, instruction: str) -> None:
        self._lines.append(f"  {instruction}")

    def emit(self, kind: str, wide: bool, instruction: str) -> Value:
        value = Value(self, kind, wide, f"%{self.fresh()}")
        self.do(f"{value.name} = {instruction}")
        return value

    def constant(self, kind: str, number: float) -> Value:
        if kind == "double":
            return Value(self, kind, False, "0x" + struct.pack(">d", number).hex())
        return Value(self, kind, False, str(int(number)))

    def table(self, name: str, content: bytes) -> Value:
        """Return a pointer to constant memory, of which the module keeps one copy."""
        if name not in self.module.functions:
            text = "\\" + content.hex("\\")
            self.module.functions[name] = (
                f'@{name} = internal constant [{len(content)} x i8] c"{text}", align 64'
            )
        return Value(self, "ptr", False, f"@{name}")

    def lane_numbers(self) -> Value:
        return Value(self, "i64", True, f"<{', '.join(f'i64 {i}' for i in range(LANES))}>")

    def reserve(self, layout: str) -> Value:
        """Return a pointer to stack memory."""
        slot = Value(self, "ptr", False, f"%{self.fresh()}")
        self._slots.append(f"  {slot.name} = alloca {layout}, align 64")
        return slot

    def variable(self, start: Value) -> Variable:
        variable = Variable(self, start.kind, start.wide)
        variable.set(start)
        return variable

    def call(self, name: str, kind: str, wide: bool, *arguments: Value) -> Value:
        """Call a function by name, and declare it if the module has no such function yet."""
        result = self.vector(kind) if wide else kind
        if name.startswith("@"):
            types = ", ".join(each.type for each in arguments)
            self.module.functions.setdefault(name[1:], f"declare {result} {name}({types})")
        call = f"call {result} {name}({', '.join(map(str, arguments))})"
        if kind != "void":
            return self.emit(kind, wide, call)
        self.do(call)
        return Value(self, kind, False, "")

    def start(self, label: str) -> None:
        self._lines.append(f"{label}:")

    def jump(self, label: str) -> None:
        self.do(f"br label %{label}")

    def branch(self, condition: Value, yes: str, no: str) -> None:
        self.do(f"br {condition}, label %{yes}, label %{no}")

    def leave(self, value: Value) -> None:
        self.do(f"ret {value}")
        self.start(self.fresh())

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        body, after = self.fresh(), self.fresh()
        self.branch(condition, body, after)
        self.start(body)
        yield
        self.jump(after)
        self.start(after)

    @contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        test = self.fresh()
        self.jump(test)
        self.start(test)
        with self.when(condition()):
            yield
            self.jump(test)
            self.start(self.fresh())

    @contextmanager
    def count(self, stop: Operand, step: int = 1) -> Iterator[Value]:
        counter = self.variable(self.constant("i64", 0))
        with self.repeat(lambda: counter.get() < stop):
            index = counter.get()
            yield index
            counter.set(index + step)

    def finish(self, result: Value, *, exported: bool = False, attributes: str = "") -> None:
        """Return ``result``, and add the function to its module."""
        head = (
            f"define {'' if exported else 'internal '}{result.type} "
            f"@{self.name}({', '.join(self._parameters)}) nounwind {attributes} "
            '"min-legal-vector-width"="512" "prefer-vector-width"="512" {'
        )
        lines = [head, "entry:", *self._slots, *self._lines, f"  ret {result}", "}"]
        self.module.functions[self.name] = "\n".join(lines)


def aligned(*operands: Operand) -> list[Value]:
    """Return the operands as values that are all wide or all scalar."""
    values = [each for each in operands if isinstance(each, Value)]
    wide = any(value.wide for value in values)
    return [values[0].like(each).spread(wide) for each in operands]


def select(condition: Value, yes: Operand, no: Operand) -> Value:
    if not isinstance(yes, Value) and not isinstance(no, Value):
        yes = condition.code.constant("double" if isinstance(yes, float) else "i64", yes)
    first, second = (each.spread(condition.wide) for each in aligned(yes, no))
    return condition.code.emit(first.kind, first.wide, f"select {condition}, {first}, {second}")


def shuffle(first: Value, second: Value, order: Sequence[int]) -> Value:
    """Pick from two vectors of floats, of any one length, whose elements are numbered on."""
    places = ", ".join(f"i32 {place}" for place in order)
    instruction = f"shufflevector {first}, {second}, <{len(order)} x i32> <{places}>"
    if len(order) == LANES:
        return first.code.emit("double", True, instruction)
    return first.code.emit(f"<{len(order)} x double>", False, instruction)


def suffix(kind: str, wide: bool, lanes: int = LANES) -> str:
    """Return a type as the names of LLVM's intrinsics spell it."""
    short = {"double": "f64", "float": "f32", "ptr": "p0"}.get(kind, kind)
    return f"v{lanes}{short}" if wide else short


def intrinsic(name: str, *operands: Operand) -> Value:
    first, *rest = aligned(*operands)
    full_name = f"@llvm.{name}.{suffix(first.kind, first.wide, first.code.lanes)}"
    return first.code.call(full_name, first.kind, first.wide, first, *rest)
