"""What Numba must be taught to compile a model: its arguments, its settings and its results."""

import operator
from types import ModuleType
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import signature
from numba.extending import intrinsic, lower_builtin, models, overload, register_model

from nested_dask._checks import column_named

# A call to this, plus the argument's name, marks a constant index past the end of the argument.
# It is only looked for, so any address serves.
PAST_END = "nested_dask_past_"
for _argument in "yz":
    llvm.add_symbol(PAST_END + _argument, 1)

REAL = (types.Float, types.Integer, types.Boolean)
POINTER = types.CPointer(types.float64)


class Row(types.Array):
    """The read-only array that is passed as ``argument``, of a length known when compiling.

    A table's row can also be read by the names of its ``columns``.
    """

    def __init__(self, argument: str, length: int, columns: tuple[str, ...] = ()) -> None:
        self.argument, self.length, self.columns = argument, length, columns
        super().__init__(types.float64, 1, "C", readonly=True, name=f"array of {length} floats")

    @property
    def key(self) -> Any:
        return self.argument, self.length, self.columns


register_model(Row)(models.ArrayModel)


@lower_builtin("static_getitem", Row, types.IntegerLiteral)  # type: ignore[untyped-decorator]
def _item(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    (row, index), row_type = arguments, call.args[0]
    position = context.get_constant(types.int64, index)
    if not -row_type.length <= index < row_type.length:
        shape = ir.FunctionType(ir.VoidType(), [position.type])
        marker = cgutils.get_or_insert_function(builder.module, shape, PAST_END + row_type.argument)
        marker.attributes.add("convergent")
        builder.call(marker, [position])
    usual = signature(types.float64, row_type, types.int64)
    return context.get_function(operator.getitem, usual)(builder, (row, position))


@overload(operator.getitem, prefer_literal=True)
def _column(row, key):  # type: ignore[no-untyped-def]
    if not (isinstance(row, Row) and row.columns and isinstance(key, types.StringLiteral)):
        return None
    try:
        index = row.columns.index(column_named(key.literal_value, row.columns))
    except KeyError as error:
        raise UnknownColumnError(error.args[0]) from None
    return lambda row, key: row[index]


class UnknownColumnError(BaseException):
    """Numba would bury an Exception among its other candidates for ``[]``."""


class Settings(ModuleType):
    """Stands for a user's object or dictionary, since Numba reads constants from a module."""


@overload(operator.getitem, prefer_literal=True)
def _setting(settings, key):  # type: ignore[no-untyped-def]
    module = getattr(settings, "pymod", None)
    if isinstance(module, Settings) and getattr(key, "literal_value", None) in vars(module):
        value = vars(module)[key.literal_value]
        return lambda settings, key: value
    return None


def members(value_type: Any) -> list[Any]:
    is_tuple = isinstance(value_type, types.BaseTuple)
    return list(value_type) if is_tuple else [value_type]


def cast_all(target: Any, context: Any, builder: Any, value: Any, value_type: Any) -> list[Any]:
    """Return a number, or each number of a tuple, as the target type."""
    is_tuple = isinstance(value_type, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, value) if is_tuple else [value]
    pairs = zip(values, members(value_type), strict=True)
    return [context.cast(builder, each, kind, target) for each, kind in pairs]


def reader(value_type: Any) -> Any:
    """Return a compiled function that makes a value of this type from a pointer to floats."""

    def write(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if isinstance(value_type, Row):
            row = context.make_array(value_type)(context, builder)
            length, word = (context.get_constant(types.intp, n) for n in (value_type.length, 8))
            context.populate_array(
                row, data=arguments[0], shape=[length], strides=[word], itemsize=word, meminfo=None
            )
            return row._getvalue()
        values = [
            context.cast(
                builder, builder.load(cgutils.gep(builder, arguments[0], i)), types.float64, kind
            )
            for i, kind in enumerate(members(value_type))
        ]
        is_tuple = isinstance(value_type, types.BaseTuple)
        return context.make_tuple(builder, value_type, values) if is_tuple else values[0]

    return intrinsic(lambda typing, pointer: (value_type(pointer), write))


def _write_floats(typing: Any, pointer: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        for index, each in enumerate(
            cast_all(types.float64, context, builder, arguments[1], value)
        ):
            builder.store(each, cgutils.gep(builder, arguments[0], index))
        return context.get_dummy_value()

    return types.none(pointer, value), write


write_floats: Any = intrinsic(_write_floats)
