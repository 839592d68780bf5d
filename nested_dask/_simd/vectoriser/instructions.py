"""The vector form of each scalar instruction."""

import re

from nested_dask._simd.ir import Function, Value, Variable, select
from nested_dask._simd.masked import call_by_lane
from nested_dask._simd.maths import functions
from nested_dask._simd.vectoriser.analysis import ARGUMENTS, Analysis, allocates
from nested_dask._simd.vectoriser.lane_memory import LaneMemory
from nested_dask._simd.vectoriser.program import (
    BINARY,
    CASTS,
    DIVISIONS,
    Instruction,
    NotVectorisableError,
    Operand,
)

_KINDS = ("double", "float", "ptr", "i1", "i8", "i16", "i32", "i64", "void")
_HINTS = ("llvm.assume", "llvm.lifetime.", "llvm.experimental.noalias.", "llvm.dbg.")
_BULK_WRITES = ("llvm.memset.", "llvm.memcpy.")


class Translator:
    """Holds each value of the scalar function in a variable, since a block may be written twice."""

    def __init__(self, code: Function, analysis: Analysis, scalar_module: str) -> None:
        self._code = code
        self._analysis = analysis
        self._scalar_module = scalar_module
        self._memory = LaneMemory(code, analysis.owners)
        self._inline = functions.few_enough_to_inline(each.detail for each in analysis.instructions)
        self._variables = {
            each.result: Variable(code, each.kind, each.result in analysis.varying)
            for each in analysis.instructions
            if each.result
        }
        self.scalar_calls: set[str] = set()
        if any(each.kind not in _KINDS for each in analysis.instructions):
            raise NotVectorisableError("keeps objects other than numbers and arrays")

    def value(self, operand: Operand) -> Value:
        if operand.kind not in _KINDS:
            raise NotVectorisableError("keeps objects other than numbers and arrays")
        if operand.name in ARGUMENTS:
            return self._memory.starts[operand.name]
        if operand.name in self._variables:
            return self._variables[operand.name].get()
        for name in re.findall(r"@([\w.]+)", operand.name):
            self._copy_table(name)
        return Value(self._code, operand.kind, False, operand.name)

    def assign(self, name: str, value: Value) -> None:
        self._variables[name].set(value)

    def translate(self, instruction: Instruction, mask: Value) -> None:
        if instruction.detail.startswith(_HINTS):
            return
        values = [self.value(operand) for operand in instruction.operands]
        if instruction.opcode == "store":
            self._memory.store(instruction.operands[1].name, values[1], values[0], mask)
        elif instruction.detail.startswith(_BULK_WRITES):
            self._write_words(instruction, values, mask)
        else:
            self.assign(instruction.result, self._compute(instruction, values, mask))

    def _compute(self, instruction: Instruction, values: list[Value], mask: Value) -> Value:
        opcode, kind, detail = instruction.opcode, instruction.kind, instruction.detail
        wide = any(value.wide for value in values)
        if allocates(instruction):
            return self._memory.allocate(instruction)
        if opcode == "load":
            return self._memory.load(instruction.operands[0].name, values[0], kind, mask)
        if opcode == "call":
            return self._call(detail, kind, values, mask)
        if opcode == "frem" and wide:
            self.scalar_calls.add("% or // on floats")
        if opcode in DIVISIONS and wide:  # What an idle lane holds must not trap.
            values[1] = select(mask, values[1], 1)
        if opcode in BINARY or opcode in ("icmp", "fcmp"):
            return values[0].apply(f"{opcode} {detail}", values[1], kind)
        if opcode in CASTS:
            return values[0].cast(opcode, kind)
        if opcode == "select":
            return select(*values)
        operands = ", ".join(filter(None, [detail, *map(str, values)]))
        return self._code.emit(kind, wide, f"{opcode} {operands}")

    def _call(self, name: str, kind: str, values: list[Value], mask: Value) -> Value:
        if name == "NRT_Allocate":  # Numba's room for a copy, in case the two arrays overlap.
            raise NotVectorisableError("assigns an array to a slice, as `a[:] = b` does")
        if kind in ("void", "ptr") or any(value.kind == "ptr" for value in values):
            raise NotVectorisableError(f"calls {functions.describe(name)}")
        result = functions.call(name, kind, values, self._inline)
        if result is not None:
            return result
        if any(value.wide for value in values):
            self.scalar_calls.add(functions.describe(name))
        return call_by_lane(f"@{name}", kind, mask, *values)

    def _write_words(self, instruction: Instruction, values: list[Value], mask: Value) -> None:
        target, source, length = values[:3]
        target_name, source_name = (operand.name for operand in instruction.operands[:2])
        if length.wide:
            raise NotVectorisableError("copies a slice whose length is random")
        with self._code.count((length + 7) >> 3) as index:
            if source.kind == "ptr":
                word = self._memory.load(source_name, source + index, "i64", mask)
            else:
                word = source.cast("zext", "i64") * 0x0101010101010101
            self._memory.store(target_name, target + index, word, mask)

    def _copy_table(self, name: str) -> None:
        found = re.search(rf"^@{re.escape(name)} = .*$", self._scalar_module, re.M)
        if found is None or "@" in found[0][1:].partition(' c"')[0]:
            raise NotVectorisableError("keeps objects other than numbers and arrays")
        self._code.module.functions[name] = found[0]
