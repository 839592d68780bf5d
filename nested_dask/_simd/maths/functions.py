"""Vector stand-ins for the functions that compiled scalar code calls."""

import re
from collections.abc import Callable, Iterable, Sequence

from nested_dask._simd.ir import Function, Value, aligned, intrinsic, suffix
from nested_dask._simd.maths import error_function, exponentials, trigonometry

# By their names in the C library.
_FORMULAS: dict[str, Callable[..., Value]] = {
    "atan": trigonometry.atan,
    "cos": trigonometry.cos,
    "cosh": exponentials.cosh,
    "erf": error_function.erf,
    "erfc": error_function.erfc,
    "exp": exponentials.exp,
    "exp2": exponentials.exp2,
    "exp10": lambda x: exponentials.power(x.like(10.0).spread(x.wide), x),
    "expm1": exponentials.expm1,
    "log": exponentials.log,
    "log10": exponentials.log10,
    "log1p": exponentials.log1p,
    "log2": exponentials.log2,
    "pow": exponentials.power,
    "sin": trigonometry.sin,
    "sinh": exponentials.sinh,
    "tan": trigonometry.tan,
    "tanh": exponentials.tanh,
}
# LLVM has vector forms of these, with every operand of one type.
_INTRINSICS = frozenset(
    {"sqrt", "fabs", "copysign", "floor", "ceil", "trunc", "rint", "nearbyint", "round"}
    | {"roundeven", "fma", "fmuladd", "minnum", "maxnum", "minimum", "maximum", "minimumnum"}
    | {"maximumnum", "smin", "smax", "umin", "umax", "fshl", "fshr", "ctpop", "usub.sat"}
)
_MOST_INLINED = 8  # Beyond this, copies cost more time to compile than they save.


def _stem(name: str) -> str:
    return re.sub(r"^(llvm\.|numba_)|(\.[fip]\d+)+$", "", name)


def describe(name: str) -> str:
    """Return the name of a compiled function in words that its user may know."""
    if name.startswith(("numba_xx", "numba_ez_")):
        return "a linear algebra routine other than a vector or a matrix times a vector"
    if name.lstrip('"').startswith(("_Z", "NRT_", "nested_dask_", "numba_list", "numba_dict")):
        return "itself, or code that keeps lists, dictionaries, text or arrays of varying length"
    return _stem(name)


def few_enough_to_inline(names: Iterable[str]) -> bool:
    return sum(_stem(name) in _FORMULAS for name in names) <= _MOST_INLINED


def call(name: str, kind: str, arguments: Sequence[Value], inline: bool) -> Value | None:
    """Return the function's value in every lane, or None if it has no vector form."""
    stem = _stem(name)
    if stem in _INTRINSICS:
        return intrinsic(stem, *arguments)
    if name.startswith("llvm.abs."):
        return intrinsic("smax", arguments[0], -arguments[0])
    if name.startswith("llvm.is.fpclass.") and arguments[0].wide:
        wide_name = f"@llvm.is.fpclass.{suffix(arguments[0].kind, True)}"
        return arguments[0].code.call(wide_name, kind, True, *arguments)
    if stem in _FORMULAS and kind == "double":
        return _call_formula(stem, aligned(*arguments), inline)
    return None


def _call_formula(stem: str, arguments: list[Value], inline: bool) -> Value:
    code, wide = arguments[0].code, arguments[0].wide
    name = f"{code.name}.{stem}.{suffix('double', wide)}"
    if name not in code.module.functions:
        formula = Function(code.module, name, [argument.type for argument in arguments])
        attributes = "alwaysinline" if inline else "noinline"
        formula.finish(_FORMULAS[stem](*formula.arguments), attributes=attributes)
    return code.call(f"@{name}", "double", wide, *arguments)
