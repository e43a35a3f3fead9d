"""From statements to machine code. Start at `optimise`, which fuses them into few loops.

`emit` lays out their memory and writes the loops in LLVM, with each operation from `arithmetic`.
"""
