"""The max and min of compiled code, which keep NaN where Python's may drop it."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer, infer_global, signature
from numba.extending import lower_builtin, overload

from nested_dask._simd.frontend.numba_types import REAL, cast_all, members


def _keeping_nan(builtin: Callable[..., Any], comparison: str) -> Callable[..., Any]:
    """Return a max or min for compiled code that gives NaN if any of its arguments is NaN."""

    def extreme(*values: Any) -> Any:
        return builtin(*values)

    @infer
    class Typing(AbstractTemplate):
        key = staticmethod(extreme)

        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = [types.unliteral(kind) for each in arguments for kind in members(each)]
            tuples = sum(isinstance(each, types.BaseTuple) for each in arguments)
            if keywords or tuples != (len(arguments) == 1):
                return None
            if kinds and all(isinstance(kind, REAL) for kind in kinds):
                return signature(self.context.unify_types(*kinds), *arguments)
            return None

    infer_global(extreme, types.Function(Typing))

    def write(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        kind = call.return_type
        pairs = zip(arguments, call.args, strict=True)
        best, *others = (each for pair in pairs for each in cast_all(kind, context, builder, *pair))
        for other in others:
            if isinstance(kind, types.Float):
                best = builder.select(builder.fcmp_unordered(comparison, best, other), best, other)
                best = builder.select(builder.fcmp_unordered("uno", other, other), other, best)
            else:
                signed = getattr(kind, "signed", False)
                compare = builder.icmp_signed if signed else builder.icmp_unsigned
                best = builder.select(compare(comparison, best, other), best, other)
        return best

    lower_builtin(extreme, types.VarArg(types.Any))(write)

    @overload(extreme)
    def _of_sequence(values):  # type: ignore[no-untyped-def]
        def search(values):  # type: ignore[no-untyped-def]
            if len(values) == 0:
                raise ValueError("an empty sequence has no max or min")
            best = values[0]
            for value in values:
                best = extreme(best, value)
            return best

        return search if isinstance(values, types.Array | types.List) else None

    return extreme


greatest = _keeping_nan(max, ">")
least = _keeping_nan(min, "<")
