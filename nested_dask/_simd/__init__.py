"""Vector machine code for normals, elementary functions and users' scalar models.

A user's function is frozen and compiled by Numba to scalar LLVM IR (``frontend``), widened to act
on many lanes at once (``vectoriser``), set inside the sampling loops (``kernels``), and turned into
machine code (``native``) that later processes find on disk (``cache``). The elementary functions
(``maths``) and the random and Sobol' normals (``random``) are written as vector code, with ``ir``.
"""
