"""Loads, stores and calls that only some of the lanes take part in."""

from nested_dask._simd.ir import LANES, Value, intrinsic, select, suffix


def gather(pointers: Value, kind: str, mask: Value) -> Value:
    """Load through one pointer for each lane. Lanes outside the mask read nothing."""
    code = pointers.code
    name = f"@llvm.masked.gather.{suffix(kind, True)}.{suffix('ptr', True)}"
    unread = Value(code, kind, True, "zeroinitializer")
    return code.call(name, kind, True, pointers, code.constant("i32", 1), mask.spread(), unread)


def store_first(pointer: Value, values: Value, count: Value, stride: Value | int = 1) -> None:
    """Store the first ``count`` lanes, or all of them, ``stride`` words apart."""
    code = pointer.code
    whole = (count > LANES - 1) & count.like(stride).equals(1)
    with code.when(whole):
        pointer.store(values)
    with code.when(~whole):
        copy = code.reserve(values.type)
        copy.store(values)
        with code.count(intrinsic("smin", count, LANES)) as lane:
            (pointer + lane * stride).store((copy + lane).load(wide=False))


def call_by_lane(name: str, kind: str, mask: Value, *arguments: Value) -> Value:
    """Call a scalar function once for each lane in the mask."""
    code = mask.code
    if not any(each.wide for each in arguments):
        return code.call(name, kind, False, *arguments)
    result = code.variable(Value(code, kind, True, "zeroinitializer"))
    active = mask.packed()
    with code.count(LANES) as lane, code.when(((active >> lane) & 1) > 0):
        own = (each.lane(lane) if each.wide else each for each in arguments)
        value = code.call(name, kind, False, *own)
        result.set(select(code.lane_numbers().equals(lane), value, result.get()))
    return result.get()


def scatter(pointers: Value, values: Value, mask: Value) -> None:
    code = pointers.code
    name = f"@llvm.masked.scatter.{suffix(values.kind, True)}.{suffix('ptr', True)}"
    alignment = code.constant("i32", 1)
    code.call(name, "void", False, values.spread(), pointers, alignment, mask.spread())
