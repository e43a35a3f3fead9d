"""Compile a step that is written in plain NumPy into a stage.

The step is called with stand-in arrays (`arrays`, `functions`), on a copy of its object and of the
code that it can reach (`mirror`), once for each way through its branches (`explore`). What they
record (`recorder`, `statements`) is fused into loops (`optimise`) and given to LLVM (`emit`).
Whatever this cannot be sure of raises `Untraceable`.
"""
