"""From scalar LLVM IR to IR that runs every lane at once."""
