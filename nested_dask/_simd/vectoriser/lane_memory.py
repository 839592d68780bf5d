"""Loads and stores of a widened function.

Each lane's own arrays are interleaved, word by word, so that ``z[3]`` is one vector load. The
function does its pointer arithmetic as if they were not, and the address is mapped on use.
"""

import math
import re
from collections.abc import Mapping

from nested_dask._simd.ir import LANES, Function, Value, select
from nested_dask._simd.masked import gather, scatter
from nested_dask._simd.vectoriser.analysis import ARGUMENTS
from nested_dask._simd.vectoriser.program import Instruction, NotVectorisableError

_WORD_KINDS = ("double", "i64")
_MOST_WORDS = 4096  # Of each lane: one megabyte of stack in all.


class LaneMemory:
    def __init__(self, code: Function, owners: Mapping[str, str]) -> None:
        self._code = code
        self._owners = owners
        self.starts = dict(zip(ARGUMENTS, code.arguments, strict=True))
        self._words = 0

    def allocate(self, instruction: Instruction) -> Value:
        if instruction.result not in self.starts:
            words = _words(instruction)
            self._words += words
            if self._words > _MOST_WORDS:
                raise NotVectorisableError(f"makes arrays of more than {_MOST_WORDS} numbers")
            self.starts[instruction.result] = self._code.reserve(f"[{words * LANES} x double]")
        return self.starts[instruction.result]

    def load(self, name: str, pointer: Value, kind: str, mask: Value) -> Value:
        """Load through ``pointer``, which the scalar function calls ``name``."""
        own = name in self._owners
        if own:
            pointer = self._interleaved(name, pointer, kind)
        return gather(pointer, kind, mask) if pointer.wide else pointer.load(kind, wide=own)

    def store(self, name: str, pointer: Value, value: Value, mask: Value) -> None:
        if name not in self._owners:
            raise NotVectorisableError("writes to memory that is not its own")
        pointer = self._interleaved(name, pointer, value.kind)
        if pointer.wide:
            scatter(pointer, value, mask)
        else:
            pointer.store(select(mask, value, pointer.load(value.kind)))

    def _interleaved(self, name: str, pointer: Value, kind: str) -> Value:
        if kind not in _WORD_KINDS:
            raise NotVectorisableError("makes an array that is not of float64 or int64")
        start = self.starts[self._owners[name]]
        offset = pointer.cast("ptrtoint", "i64") - start.cast("ptrtoint", "i64")
        words = offset * (LANES // 8)
        return start + (words + self._code.lane_numbers() if pointer.wide else words)


def _words(allocation: Instruction) -> int:
    if allocation.opcode == "call":
        if (size := allocation.operands[0].name).isdigit():
            return math.ceil(int(size) / 8)
        raise NotVectorisableError("makes an array whose length is not a constant")
    found = re.fullmatch(r"(?:\[(\d+) x )?(?:double|i64)\]?", allocation.detail)
    if found is None or allocation.operands:
        raise NotVectorisableError("keeps objects other than numbers and arrays")
    return int(found[1] or 1)
