"""Numba's compiler, made to stop where it would give another number than Python in silence.

Numba takes ``2 ** -n`` and ``n // 0`` for 0, a variable that was never assigned for 0, and
``int(nan)`` for anything. Each would pass for a result.
"""

# Numba's base classes have no annotations.
# mypy: allow-untyped-calls

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import compiler, errors, ir, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass

from nested_dask._simd.frontend.numba_types import members
from nested_dask._simd.frontend.snapshot import NumberList

# Numba's own machine code is never run, so it need not spend time on it, nor vectorise it.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "boundscheck": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_dbg_optnone": True,
}
_WHOLE = (types.Integer, types.Boolean)
_DIVISIONS = (operator.floordiv, operator.mod, divmod, np.floor_divide, np.mod)
_POWERS = (operator.pow, pow, np.power)
_ROUNDINGS = (int, round, math.floor, math.ceil, math.trunc)


def jit(function: Callable[..., Any]) -> Any:
    return numba.jit(nopython=True, pipeline_class=_Compiler, **_OPTIONS)(function)


class _Lower(lowering.Lower):
    """Writes a check before each such operation. LLVM drops those that cannot fail."""

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        self._check(op, [expr.lhs, expr.rhs])
        return super().lower_binop(resty, expr, op)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        self._check(getattr(self.typeof(expr.func.name), "typing_key", None), expr.args)
        return super().lower_call(resty, expr)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("null", "undef") and isinstance(resty, types.Float):  # Not yet assigned.
            return self.context.get_constant(resty, math.nan)
        return super().lower_expr(resty, expr)

    def _check(self, function: object, operands: list[Any]) -> None:
        match [self.typeof(each.name) for each in operands]:
            case [types.Float()] if function in _ROUNDINGS:
                self._check_fits_whole(operands[0])
            case [types.Integer() | types.Boolean(), types.Integer() | types.Boolean()]:
                if function in _DIVISIONS:
                    self._check_whole(operands[1], "==", ZeroDivisionError)
                elif function in _POWERS:
                    self._check_whole(operands[1], "<", ValueError)

    def _check_whole(self, variable: Any, comparison: str, error: type[Exception]) -> None:
        value = self._load_as(types.int64, variable)
        self._raise_if(self.builder.icmp_signed(comparison, value, value.type(0)), error)

    def _check_fits_whole(self, variable: Any) -> None:
        value, builder = self._load_as(types.float64, variable), self.builder
        size = builder.call(builder.module.declare_intrinsic("llvm.fabs", [value.type]), [value])
        self._raise_if(builder.fcmp_unordered(">=", size, value.type(2.0**63)), OverflowError)

    def _load_as(self, kind: Any, variable: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def _raise_if(self, condition: Any, error: type[Exception]) -> None:
        with self.builder.if_then(condition, likely=False):
            self.call_conv.return_user_exc(self.builder, error, ())


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "nested_dask_lowering"
    lowering_class = _Lower


@register_pass(mutates_CFG=True, analysis_only=False)
class _LocalFunctions(untyped_passes.MakeFunctionToJitFunction):
    """Numba compiles a lambda that is passed to a helper with its defaults, and so unchecked."""

    _name = "nested_dask_local_functions"

    def run_pass(self, state: Any) -> Any:
        made = [each for each in _assignments(state) if _op(each) == "make_function"]
        changed = super().run_pass(state)
        for each in made:
            if isinstance(each.value, ir.Global):
                each.value.value = jit(each.value.value.py_func)
        return changed


@register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    _name = "nested_dask_typing"

    def run_pass(self, state: Any) -> Any:
        changed = super().run_pass(state)
        for assignment in _assignments(state):
            if problem := _problem(state, assignment):
                raise errors.UnsupportedError(problem, loc=assignment.loc)
        return changed


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        ours = {each.__base__: each for each in (_LocalFunctions, _Typing, _Lowering)}
        manager.passes[:] = [(ours.get(step, step), title) for step, title in manager.passes]
        manager.finalize()
        return [manager]


def _assignments(state: Any) -> list[Any]:
    return [each for block in state.func_ir.blocks.values() for each in block.find_insts(ir.Assign)]


def _op(assignment: Any) -> str | None:
    return assignment.value.op if isinstance(assignment.value, ir.Expr) else None


def _problem(state: Any, assignment: Any) -> str | None:
    # Numba would call it through a wrapper that drops exceptions, and that we do not build.
    kinds = members(state.typemap.get(assignment.target.name))
    if any(isinstance(kind, types.FunctionType) for kind in kinds):
        return "it keeps several functions in one variable or tuple; call each by its name"
    # A list of numbers is compiled as an array, on which + and * mean something else.
    if _op(assignment) == "binop":
        step = assignment.value
        lists = [_is_list(state, each) for each in (step.lhs, step.rhs)]
        whole = any(isinstance(state.typemap[each.name], _WHOLE) for each in (step.lhs, step.rhs))
        if (step.fn is operator.add and all(lists)) or (
            step.fn is operator.mul and any(lists) and whole
        ):
            return "it joins or repeats lists, which must be done outside the function"
    return None


def _is_list(state: Any, variable: Any) -> bool:
    try:
        return isinstance(state.func_ir.infer_constant(variable), NumberList)
    except errors.ConstantInferenceError:
        return False
