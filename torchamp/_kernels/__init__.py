"""Native kernels for the CPU. Each is a faster way to compute what the torch code defines.

`csrc` has the C source, `recipe` says how it is compiled, and `library` loads it. `eligibility`
decides whether a kernel may replace the torch code. `passes` and `gamp` call the kernels.
"""
