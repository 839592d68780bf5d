"""Our machine code builds for the systems that cannot be run here. It is never loaded."""

import json
import os
import subprocess
import sys

import llvmlite.binding as llvm
import pytest

# Prints the IR of all that a compiled model needs, on a processor with no AVX-512.
RECORD = """
import json
import nested_dask as nd
from nested_dask._simd import native

texts, machine_code = [], native.machine_code
native.machine_code = lambda module: texts.append(str(module)) or machine_code(module)
for sampling in ("random", "sobol"):
    problem = nd.problems.get("option-book")
    nd.estimate(problem, max_cost=3e5, sampling=sampling, seed=1, workers=0, progress=False)
print(json.dumps(texts))
"""
TARGETS = [
    ("x86_64-pc-windows-msvc-elf", "haswell"),  # llvmlite loads ELF on Windows.
    ("x86_64-apple-darwin", "haswell"),
    ("arm64-apple-darwin", "apple-m1"),
    ("aarch64-unknown-linux-gnu", "neoverse-n1"),
]


@pytest.fixture(scope="module")
def modules(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("cache"))
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": folder, "NESTED_DASK_CACHE_DIR": folder}
    return json.loads(subprocess.check_output([sys.executable, "-c", RECORD], env=os.environ | env))


@pytest.mark.parametrize(("triple", "cpu"), TARGETS)
def test_the_kernels_build(modules, triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=2)
    built = b""
    for text in modules:
        assert "@llvm.x86" not in text
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = triple, str(machine.target_data)
        built += machine.emit_object(module)
    assert all(name in built for name in (b"outer", b"inner", b"fill"))
