"""Gives Numba's IR a plain entry point, ``name(y, z, out)``, in one of two forms."""

import re

from nested_dask._simd.frontend.numba_types import PAST_END
from nested_dask._simd.frontend.scalar import Scalar
from nested_dask._simd.ir import Function, Module, Value, select
from nested_dask._simd.maths.arithmetic import mul_add
from nested_dask._simd.vectoriser.analysis import ALLOCATOR

_ARGUMENTS = ["ptr noalias"] * 3
_FORGETTABLE = (
    "nounwind willreturn memory(inaccessiblemem: readwrite) allocsize(0) "
    'allockind("alloc,uninitialized") "alloc-family"="nested_dask"'
)


def returning(scalar: Scalar, name: str) -> str:
    """The entry returns whether the function raised. The rest is as Numba wrote it."""
    module = Module()
    code = Function(module, name, _ARGUMENTS)
    code.finish(_call(code, scalar), exported=True)
    return _joined(_without_calls(scalar.text, PAST_END), module)


def for_widening(scalar: Scalar, name: str) -> str:
    """An exception is a dead end, and loops that LLVM can see stand in for Numba's runtime."""
    module = Module()
    code = Function(module, name, _ARGUMENTS)
    with code.when(_call(code, scalar)):
        code.call("@nested_dask_raise", "void", False)
        code.do("unreachable")
        code.start(code.fresh())
    code.finish(code.constant("i1", 0), exported=True)
    for define in (_define_allocation, _define_reshape, _define_dot, _define_matrix_times_vector):
        define(module)
    return _joined(_without_calls(scalar.text, "NRT_(?:in|de)cref"), module)


def _call(code: Function, scalar: Scalar) -> Value:
    """Numba returns a status, and passes its result and exception through two more pointers."""
    arguments = ", ".join(map(str, [code.reserve("ptr"), code.reserve("ptr"), *code.arguments]))
    status = code.emit("i32", False, f'call i32 @"{scalar.symbol}"({arguments})')
    return ~(status.equals(0) | status.equals(-2))


def _without_calls(text: str, pattern: str) -> str:
    return re.sub(rf"^.*call void @{pattern}.*$", "", text, flags=re.M)


def _joined(text: str, module: Module) -> str:
    names = "|".join(map(re.escape, module.functions))
    return re.sub(rf"^declare .*@(?:{names})\(.*$", "", text, flags=re.M) + str(module)


def _define_allocation(module: Module) -> None:
    """LLVM removes the record that Numba reads an array's address from, and leaves the array."""
    for name in (ALLOCATOR, "nested_dask_record"):
        module.functions[name] = f"declare noalias nonnull ptr @{name}(i64) {_FORGETTABLE}"
    code = Function(module, "NRT_MemInfo_alloc_aligned", ["i64", "i32"])
    record = code.call("@nested_dask_record", "ptr", False, code.constant("i64", 48))
    (record + 3).store(code.call(f"@{ALLOCATOR}", "ptr", False, code.arguments[0]))
    code.finish(record)


def _only_if(condition: Value, name: str) -> None:
    """Leave a call that cannot be widened, unless LLVM finds that the condition holds."""
    with condition.code.when(~condition):
        condition.code.call(f"@{name}", "void", False)


def _define_reshape(module: Module) -> None:
    """Numba reshapes a number for ``x[:] = number``, and a flat array for ``np.cumsum``."""
    parameters = ["i64", "ptr", "ptr", "i64", "ptr", "ptr", "i64", "i32"]
    code = Function(module, "numba_attempt_nocopy_reshape", parameters)
    old_axes, _, old_strides, new_axes, _, strides, item_size, _ = code.arguments
    _only_if((old_axes < 2) & new_axes.equals(1), "numba_reshape")
    strides.store(item_size)
    with code.when(old_axes.equals(1)):
        strides.store(old_strides.load("i64", wide=False))
    code.finish(code.constant("i32", 1))


def _dot(count: Value, x: Value, x_stride: Value | int, y: Value) -> Value:
    total = count.code.variable(count.code.constant("double", 0.0))
    with count.code.count(count) as index:
        left, right = (x + index * x_stride).load(wide=False), (y + index).load(wide=False)
        total.set(mul_add(left, right, total.get()))
    return total.get()


def _define_dot(module: Module) -> None:
    code = Function(module, "numba_xxdot", ["i8", "i8", "i64", "ptr", "ptr", "ptr"])
    precision, _, count, x, y, out = code.arguments
    _only_if(precision.equals(ord("d")), "numba_xx")
    out.store(_dot(count, x, 1, y))
    code.finish(code.constant("i32", 0))


def _define_matrix_times_vector(module: Module) -> None:
    """BLAS's gemv on a matrix stored by columns. Numba always passes alpha = 1 and beta = 0."""
    parameters = ["i8", "i8", "i64", "i64", "ptr", "ptr", "i64", "ptr", "ptr", "ptr"]
    code = Function(module, "numba_xxgemv", parameters)
    precision, form, rows, columns, _, matrix, stride, x, _, out = code.arguments
    _only_if(precision.equals(ord("d")), "numba_xx")
    transposed = form.equals(ord("t"))
    with code.count(select(transposed, columns, rows)) as index:
        line = matrix + index * select(transposed, stride, 1)
        total = _dot(select(transposed, rows, columns), line, select(transposed, 1, stride), x)
        (out + index).store(total)
    code.finish(code.constant("i32", 0))
