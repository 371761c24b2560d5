"""Native kernels for the CPU. Each is only a faster way to the numbers that the torch code defines.

`csrc` has the C source, `recipe` says how it is compiled, and `library` loads it. `eligibility`
decides whether a kernel may stand in for the torch code. `passes` and `gamp` call the kernels.
"""
