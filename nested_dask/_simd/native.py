"""Turns LLVM IR into machine code for this CPU, and machine code into callable functions."""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from nested_dask._simd.ir import Value

_C_TYPES: dict[str, Any] = {
    "array": ctypes.py_object,
    "i64": ctypes.c_int64,
    "double": ctypes.c_double,
}


@functools.cache
def target_cpu() -> tuple[str, str]:
    """Return the CPU's name and features, within any limits that were set for Numba."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system; the name implies them.
            features = ""
    return name, features


def has_avx512() -> bool:
    features = target_cpu()[1].split(",")
    return "+avx512f" in features and "-avx512f" not in features


def _machine() -> Any:
    name, features = target_cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=name, features=features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def parse(text: str) -> Any:
    machine = _machine()
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return module


def optimise(module: Any, *then: str) -> None:
    """Simplify a module without unrolling or vectorising, ``then`` run the named passes."""
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    machine = _machine()
    builder = llvm.create_pass_builder(machine, options)
    passes = builder.getModulePassManager()
    for name in then:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, builder)


def machine_code(module: Any) -> bytes:
    optimise(module)
    return bytes(_machine().emit_object(module))


def is_linkable(symbol: str) -> bool:
    """Say whether this process has a symbol. LLVM aborts on loading code that needs one more."""
    _open_process()
    return bool(llvm.address_of_symbol(symbol))


@functools.cache
def _open_process() -> "Library":
    # LLVM searches the process's own symbols only once an engine exists.
    return Library(None)


def array_data(array: Value) -> Value:
    """Return the pointer to a NumPy array's values, the first field after the object header.

    Reading it in the kernel spares the microsecond that ``array.ctypes`` costs each argument.
    """
    return (array + object.__basicsize__ // 8).load("ptr", wide=False)


class Library:
    """Machine code loaded into this process, for as long as the object lives."""

    def __init__(self, code: bytes | None) -> None:
        self._engine = llvm.create_mcjit_compiler(parse(""), _machine())
        if code is not None:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))

    def function(self, name: str, *parameters: str) -> Callable[..., int]:
        """Return a function that runs without the GIL. Arrays are passed unchecked."""
        prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *(_C_TYPES[each] for each in parameters))
        function = prototype(self.address(name))
        function.library = self  # type: ignore[attr-defined]
        return function
