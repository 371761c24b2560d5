"""Seeded random problems and the reconstruction SNR, for training, benchmarks and tests."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, get_args

import torch
from torch import Generator, Tensor

from torchamp._numerics.complex import join, split

MatrixKind = Literal[
    "gaussian", "correlated", "ill-conditioned", "offset", "zero-one", "row-gains", "column-gains"
]
Values = Literal["gaussian", "laplace", "cauchy", "binary", "positive"]

_LONGEST_LAG = 256  # columns this far apart are not mixed, as their weight is usually negligible


def seeded(*key: int | str) -> Generator:
    """A CPU generator whose stream depends on `key` alone, such as (seed, "train", index)."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return Generator().manual_seed(int.from_bytes(digest[:8]) >> 1)


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """A context or a decorator in which new tensors are on the CPU, whatever the default device.

    That is where the generators of `seeded` draw, so that every machine gets the same problems.
    """
    with torch.device("cpu"):
        yield


def draw_matrix(
    generator: Generator, m: int, n: int, kind: MatrixKind = "gaussian", level: float = 0.0
) -> Tensor:
    """Draw an (m, n) matrix with squared Frobenius norm n.

    The meaning of `level` depends on `kind`. It is the correlation of neighbouring columns for
    "correlated", the condition number for "ill-conditioned", the entries' mean divided by their
    standard deviation for "offset", and the ratio of the largest gain to the smallest for
    "row-gains" and "column-gains". The other kinds ignore it.
    """
    if kind == "correlated" and not abs(level) < 1:
        raise ValueError(f"A correlated matrix needs a level between -1 and 1, not {level}.")
    if kind in ("ill-conditioned", "row-gains", "column-gains") and not level >= 1:
        raise ValueError(f"A matrix of kind {kind!r} needs a level of 1 or more, not {level}.")
    A = torch.randn(m, n, generator=generator)
    match kind:
        case "gaussian":
            A = A / A.norm(dim=0)
        case "correlated":
            lag = (torch.arange(n)[:, None] - torch.arange(n)).abs()
            A = (
                A
                @ torch.linalg.cholesky(level ** lag.double())
                .T.where(lag < _LONGEST_LAG, 0)
                .float()
            )
        case "ill-conditioned":
            U, _, Vh = torch.linalg.svd(A, full_matrices=False)
            A = U * torch.logspace(0, -math.log10(level), min(m, n)) @ Vh
        case "offset":
            A = A + level
        case "zero-one":
            A = (A > 0).float()
        case "row-gains":
            A = A * torch.logspace(0, math.log10(level), m)[:, None]
        case "column-gains":
            A = A * torch.logspace(0, math.log10(level), n)
        case _:
            raise ValueError(f"Unknown kind of matrix {kind!r}: use one of {get_args(MatrixKind)}.")
    return A * (n / A.square().sum()).sqrt()


def draw_signals(
    generator: Generator, count: int, n: int, fraction: float | Tensor, values: Values = "gaussian"
) -> Tensor:
    """Draw signals (count, n) with `fraction` (a number, or one for each) of entries non-zero."""
    normal = torch.randn(count, n, generator=generator)
    match values:
        case "gaussian":
            x = normal
        case "laplace":
            x = normal * torch.empty(count, n).exponential_(generator=generator).sqrt()
        case "cauchy":
            x = torch.empty(count, n).cauchy_(generator=generator)
        case "binary":
            x = torch.where(normal > 0, 1.0, -1.0)
        case "positive":
            x = 0.5 + torch.rand(count, n, generator=generator)
        case _:
            raise ValueError(f"Unknown non-zero values {values!r}: use one of {get_args(Values)}.")
    nonzeros = (torch.as_tensor(fraction).reshape(-1, 1) * n).round().clamp(min=1)
    return x * (torch.rand(count, n, generator=generator).argsort(-1) < nonzeros)


def add_noise(generator: Generator, z: Tensor, noise_var: float | Tensor) -> Tensor:
    """`z` plus white Gaussian noise, circular where `z` is complex."""
    noise = torch.randn(z.shape, generator=generator, dtype=z.dtype).to(z.device)
    return z + noise_var**0.5 * noise


def add_faults(generator: Generator, y: Tensor, channel: Any, rate: float | Tensor) -> Tensor:
    """`y` with each value replaced, with probability `rate`, by a wrong one from `channel.spoil`.

    Real and imaginary parts are treated separately.
    """
    parts = []
    for part in split(y):
        wrong = torch.rand(y.shape, generator=generator) < rate
        parts.append(torch.where(wrong.to(y.device), channel.spoil(part, generator), part))
    return join(parts)


def quantize(u: Tensor, edges: Tensor | None = None) -> Tensor:
    """The signs of `u`, or its bin numbers among `edges`. Complex parts are treated separately."""
    if u.is_complex():
        parts = (quantize(part.contiguous(), edges).to(part.dtype) for part in (u.real, u.imag))
        return torch.complex(*parts)
    return 2 * (u > 0).to(u.dtype) - 1 if edges is None else torch.bucketize(u, edges.to(u))


def snr_db(estimate: Tensor, x: Tensor, *, unit_norm: bool = True) -> Tensor:
    """The reconstruction SNR of each signal in decibels (minus the NMSE), capped at 60 dB.

    Signs do not determine a signal's norm, so by default both vectors are scaled to unit norm.
    """
    if unit_norm:
        estimate, x = (torch.nn.functional.normalize(v, dim=-1) for v in (estimate, x))
    error = (estimate - x).abs().square().sum(-1) / x.abs().square().sum(-1)
    return -10 * error.clamp(min=1e-6).log10()
