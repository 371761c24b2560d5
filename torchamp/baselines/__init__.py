"""The methods that AMP with built-in parameter estimation is compared with.

Each takes measurements `y` of shape `(..., M)` and a dense matrix `A` of shape `(M, N)` or
`(..., M, N)`, real or complex, and returns an estimate `(..., N)` on `A`'s device and in its
precision. Batch axes broadcast, and each signal stops iterating on its own. Signs may be -1/+1, 0/1
or bool. They say nothing about the signal's norm, so normalise estimates from signs before
comparing them.

`back_projection`, `iht`, `omp`, `cosamp`, `l1` and `amp_awgn` fit the linear model y ≈ Ax, so they
accept unquantised measurements too. `biht`, `aop` and `amp_oracle` model the 1-bit quantiser.
"""

from torchamp.baselines._amp import amp_awgn, amp_oracle
from torchamp.baselines._biht import aop, biht
from torchamp.baselines._greedy import back_projection, cosamp, iht, omp
from torchamp.baselines._l1 import l1, tune_l1

__all__ = [
    "amp_awgn",
    "amp_oracle",
    "aop",
    "back_projection",
    "biht",
    "cosamp",
    "iht",
    "l1",
    "omp",
    "tune_l1",
]
