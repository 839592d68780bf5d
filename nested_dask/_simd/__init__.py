"""Vector machine code for normals, elementary functions and users' scalar models.

A user's function is frozen (``snapshot``), compiled by Numba to scalar LLVM IR (``scalar``),
widened to act on many lanes at once (``widen``), set inside the sampling loops (``loops``), and
turned into machine code (``native``) that later processes find on disk (``cache``).
"""
