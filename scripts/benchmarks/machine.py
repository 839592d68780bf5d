"""Names the processor and the libraries that the figures belong to."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

from llvmlite import binding


def main():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    features = binding.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "unknown")
    print(f"{names[0] if names else platform.machine()}, {vectors}, {os.cpu_count()} cores")
    libraries = (f"{name} {version(name)}" for name in ("numpy", "numba", "dask", "jax", "qmcpy"))
    print(f"Python {platform.python_version()},", ", ".join(libraries))


if __name__ == "__main__":
    main()
