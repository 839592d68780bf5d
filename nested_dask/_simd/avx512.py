"""Instructions that only AVX-512 has. Each caller has another way for other CPUs."""

from collections.abc import Iterator, Sequence

from nested_dask._simd.ir import LANES, Value, vector

_WIDTH = 8  # Floats in one register.
_REGISTER = f"<{_WIDTH} x double>"


def look_up(table: Sequence[float], index: Value) -> Value:
    """Return the one of 16 entries that the lowest four bits of ``index`` pick."""
    code = index.code
    entries = [str(code.constant("double", entry)) for entry in table]
    low, high = (
        Value(code, _REGISTER, False, f"<{', '.join(half)}>")
        for half in (entries[:_WIDTH], entries[_WIDTH:])
    )
    return _joined([_call("vpermi2var", low, part, high) for part in _registers(index)])


def scale(x: Value, k: Value) -> Value:
    """Return x 2^floor(k), rounded once."""
    every_lane, usual_rounding = x.code.constant("i8", -1), x.code.constant("i32", 4)
    pairs = zip(_registers(x), _registers(k.spread()), strict=True)
    return _joined([_call("mask.scalef", a, b, a, every_lane, usual_rounding) for a, b in pairs])


def rough_inverse_root(x: Value) -> Value:
    """Return 1 / sqrt(x) to 14 bits."""
    every_lane = x.code.constant("i8", -1)
    return _joined([_call("rsqrt14", part, part, every_lane) for part in _registers(x)])


def _call(name: str, *arguments: Value) -> Value:
    return arguments[0].code.call(f"@llvm.x86.avx512.{name}.pd.512", _REGISTER, False, *arguments)


def _registers(values: Value) -> Iterator[Value]:
    """Split the lanes by way of memory, which LLVM optimises away."""
    slot = values.code.reserve(values.type)
    slot.store(values)
    for start in range(0, LANES, _WIDTH):
        yield (slot + start).load(f"<{_WIDTH} x {values.kind}>", wide=False)


def _joined(registers: Sequence[Value]) -> Value:
    slot = registers[0].code.reserve(vector("double"))
    for index, register in enumerate(registers):
        (slot + index * _WIDTH).store(register)
    return slot.load()
