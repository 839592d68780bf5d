"""From a user's Python function to scalar LLVM IR, through Numba."""
